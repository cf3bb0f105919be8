"""The examples in the docstrings of public names run as a user would type them, after `import sylvest as sv`.

One whose docstring says "In the demo's folder" or "In a folder" gets files to read, and is slow. Other examples have
their module's names, `sv` and `pd`.
"""

import re
import shutil

import pandas as pd
import pytest

import sylvest as sv

PUBLIC = {f"sylvest.{module}.{name}" for name, module in sv._HOMES.items()}


def docstring_of(item):
    """Empty but for the example of a public name."""
    return item.dtest.docstring if isinstance(item, pytest.DoctestItem) and item.name in PUBLIC else ""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if re.search(r"In (the demo's|a) folder", docstring_of(item)):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def example_files(tmp_path_factory):
    """A small demo, and beside it made-up national data under the names that the examples use."""
    import numpy as np

    from sylvest.simulation.demo.files import write_demo
    from tests.workflow.national.fia_state import sample_state, write_state
    from tests.workflow.national.test_gedi import HALVES, shots_of, write_granule

    folder, random = tmp_path_factory.mktemp("examples"), np.random.default_rng(1)
    write_demo(folder / "demo", size=0.25)
    (folder / "national" / "granules").mkdir(parents=True)
    tables = {name: rows.assign(EVALID=441801) for name, rows in sample_state(random).items()}
    write_state(folder / "national" / "tables", tables)
    for orbit in (1, 2):
        write_granule(folder / "national" / "granules" / f"{orbit}.h5", shots_of(random, orbit))
    HALVES.rename(columns={"side": "name"}).to_file(folder / "national" / "districts.gpkg")
    return folder


@pytest.fixture(autouse=True)
def as_a_user(request):
    if not (docstring := docstring_of(request.node)):
        if isinstance(request.node, pytest.DoctestItem):
            request.node.dtest.globs.update(pd=pd, sv=sv)
        return
    request.node.dtest.globs.clear()
    request.node.dtest.globs["sv"] = sv
    folder = request.getfixturevalue("tmp_path")
    if request.node.get_closest_marker("slow"):
        files = request.getfixturevalue("example_files") / ("demo" if "demo's" in docstring else "national")
        shutil.copytree(files, folder, dirs_exist_ok=True)
    request.getfixturevalue("monkeypatch").chdir(folder)
