import pytest

from tests.report import runs

collect_ignore = ["open_project.py"]  # a script for the Python of QGIS


@pytest.fixture(scope="session")
def strip_survey(tmp_path_factory):
    return runs.strip_survey(tmp_path_factory.mktemp("strips"))


@pytest.fixture(scope="session")
def awkward_names(tmp_path_factory):
    return runs.awkward_names(tmp_path_factory.mktemp("names"))
