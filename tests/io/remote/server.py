"""A file server on the loopback address, which misbehaves on request."""

import re
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import unquote


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def do_GET(self):
        server, (path, _, query) = self.server, self.path.partition("?")
        file, wanted = server.folder / unquote(path[1:]), self.headers.get("Range")
        request = SimpleNamespace(
            name=file.name, query=query, range=wanted, login=self.headers["Authorization"]
        )
        server.requests.append(request)
        fault = server.fault(request)
        if isinstance(fault, tuple) or not file.is_file():
            return self.answer(*(fault if isinstance(fault, tuple) else (404, {})))
        data = file.read_bytes()
        status, headers = 200, {} if fault == "no version" else {"ETag": f'"{hash(data)}"'}
        if wanted and fault != "no ranges":
            first, last = re.fullmatch(r"bytes=(\d+)-(\d*)", wanted).groups()
            part = data[int(first) : int(last or len(data)) + 1]
            headers["Content-Range"] = f"bytes {first}-{int(first) + len(part) - 1}/{len(data)}"
            status, data = 206 if part else 416, part
        self.close_connection = fault == "cut"
        return self.answer(status, headers, data, len(data) // 2 + 500 if fault == "cut" else None)

    do_HEAD = do_GET

    def answer(self, status, headers, data=b"", most=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(data), **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            self.server.sent.append(len(data[:most]))
            with suppress(OSError):
                self.wfile.write(data[:most])


@contextmanager
def serving(folder, tls=None):
    """`fault` may answer a request with a status and headers, "cut", "no ranges" or "no version"."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.folder, server.requests, server.sent, server.fault = folder, [], [], lambda request: None
        server.url = f"http{'s' * bool(tls)}://127.0.0.1:{server.server_port}"
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
