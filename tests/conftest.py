import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from sylvest.cli.main import main
from sylvest.io.remote import transfer
from tests.io.remote.server import serving


@pytest.fixture(scope="session")
def real_data():
    """The folder of public surveys and clouds. The methods' check tables lie beside it."""
    folder = os.environ.get("SYLVEST_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SYLVEST_TEST_DATA does not name a folder")
    return Path(folder).resolve()


@pytest.fixture
def command(capsys):
    """Runs `sylvest` in this process, and gives its status, out and err."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return SimpleNamespace(status=status, out=printed.out, err=printed.err)

    return run


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves the test's folder on the loopback address. Retries do not wait."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(transfer, "WAITS", (0, 0, 0))
    for state in ("_gave_up_at", "_copies"):
        monkeypatch.setattr(transfer, state, {})
    with serving(tmp_path) as running:
        yield running
