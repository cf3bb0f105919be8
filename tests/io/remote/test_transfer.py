import logging
import shutil
import ssl
import subprocess
import sys

import numpy as np
import pytest

from sylvest.errors import InputError
from sylvest.io.remote import transfer
from sylvest.io.remote.address import Address, redacted
from sylvest.io.remote.stream import open_remote
from sylvest.io.remote.traffic import metered
from sylvest.io.remote.transfer import fetch
from tests.io.remote.server import serving

DATA = np.random.default_rng(0).bytes(100_000)


@pytest.fixture
def address(server, tmp_path):
    (tmp_path / "a.laz").write_bytes(DATA)
    return Address(f"{server.url.replace('//', '//me:SECRET@')}/a.laz?sig=SECRET")


@pytest.mark.parametrize("fault", [None, "cut", "no ranges", "no version"])
def test_any_read_gives_the_files_bytes(server, address, fault, caplog):
    server.fault, random = lambda _: fault, np.random.default_rng(1)
    with caplog.at_level(logging.DEBUG), open_remote(address) as file:
        for start, size in zip(random.integers(0, 101_000, 40), 2 ** random.integers(0, 17, 40), strict=True):
            file.seek(start)
            assert file.read(int(size)) == DATA[start : start + size]
    assert "SECRET" not in caplog.text
    assert {(each.query, each.login) for each in server.requests} == {("sig=SECRET", "Basic bWU6U0VDUkVU")}
    assert fault != "no ranges" or len(server.requests) == 1


def test_a_reply_that_is_cut_short_is_resumed(server, address):
    server.fault = lambda _: "cut"
    assert fetch(address).data == DATA
    assert sum(server.sent) == len(DATA) and len(server.requests) > 4


def test_a_file_without_ranges_is_fetched_once_until_it_changes(server, address, tmp_path):
    server.fault, file = lambda _: "no ranges", tmp_path / address.name
    for content in (file.read_bytes(), file.read_bytes()[::-1]):
        file.write_bytes(content)
        with metered() as traffic:
            assert [fetch(address, 5, 50).data for _ in range(3)] == [content[5:50]] * 3
        assert traffic.read == len(content)


def test_a_busy_server_is_waited_for(server, address, monkeypatch):
    answers, waits = [(503, {}), (503, {}), (429, {"Retry-After": 9})], []
    server.fault = lambda _: answers.pop(0) if answers else None
    monkeypatch.setattr(transfer, "WAITS", (1, 2, 4))
    monkeypatch.setattr(transfer.time, "sleep", waits.append)
    assert fetch(address, 10, 20).data == DATA[10:20]
    assert [int(each) for each in waits] == [1, 2, 9]


@pytest.mark.parametrize(
    ("status", "said"), [(404, "no such file"), (403, "denied"), (429, "4 attempts"), (503, "4 attempts")]
)
def test_a_refusal_is_named_without_secrets(server, address, status, said):
    server.fault = lambda _: (status, {})
    with pytest.raises(InputError, match=f"{server.url}/a.laz: .*{said}") as raised:
        fetch(address, 0, 10)
    assert "SECRET" not in str(raised.value)


def test_a_changed_file_is_noticed(address, tmp_path):
    with pytest.raises(InputError, match="changed on the server"), open_remote(address) as file:
        (tmp_path / "a.laz").write_bytes(DATA[::-1])
        file.read(50_000)


def test_a_redirect_stays_on_the_server(server, address, tmp_path):
    server.fault = lambda request: (302, {"Location": "/a.laz"}) if request.name == "b.laz" else None
    assert fetch(address.joined("b.laz")).data == DATA
    with serving(tmp_path) as other:
        server.fault = lambda _: (302, {"Location": f"{other.url}/a.laz?sig=SECRET"})
        with pytest.raises(InputError, match=f"to {other.url}, which was not named"):
            fetch(address)
        assert not other.requests
        assert address.joined(f"{other.url}/a.laz").url == f"{other.url}/a.laz"


def test_an_address_keeps_its_secrets_and_its_identity(server, address):
    assert "SECRET" not in f"{address} {address!r} {address.identity} {redacted(address.url)}"
    assert address.identity == Address(f"{server.url}/a.laz?sig=NEW").identity
    assert address.identity != Address(f"{server.url}/a.laz?tile=2").identity
    with pytest.raises(InputError, match="no valid address") as raised:
        Address("https://me:SEC/RET@127.0.0.1/a.laz")
    assert "SEC" not in str(raised.value)


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl for a certificate")
def test_https_needs_a_trusted_certificate(address, tmp_path, monkeypatch):
    making = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(making.split(), cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "cert", tmp_path / "key")
    with serving(tmp_path, tls) as secure:
        with pytest.raises(InputError, match="not trusted"):
            fetch(Address(f"{secure.url}/a.laz"))
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "cert"))
        assert fetch(Address(f"{secure.url}/a.laz"), 5, 9).data == DATA[5:9]


def test_s3_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    with pytest.raises(InputError, match=r"sylvest\[s3\]"):
        fetch(Address("s3://bucket/a.laz"))


def test_s3(server, tmp_path, monkeypatch):
    pytest.importorskip("s3fs")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
        monkeypatch.setenv(name, str(tmp_path / "none"))
    for name in ("AWS_NO_SIGN_REQUEST", "AWS_EC2_METADATA_DISABLED"):
        monkeypatch.setenv(name, "true")
    for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.setenv(name, server.url)
    (tmp_path / "bucket").mkdir()
    (tmp_path / "bucket" / "a.laz").write_bytes(DATA)
    address = Address("s3://bucket/lists/a.vpc").joined("../a.laz")
    span = fetch(address, 10, 30_000)
    assert span.data == DATA[10:30_000] and fetch(address).data == DATA
    (tmp_path / "bucket" / "a.laz").write_bytes(DATA[::-1])
    with pytest.raises(InputError, match="changed on the server"):
        fetch(address, 0, 10, span.stamp)
