import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from sylvest.cli.main import main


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
