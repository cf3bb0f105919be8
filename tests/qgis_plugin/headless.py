"""Real QGIS without a screen, from a conda prefix or from the system."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


def qgis_program(name, folder, *arguments):
    """Run one of QGIS's programs in `folder`, which also holds its settings. `sylvest` is on its PATH."""
    on_path = shutil.which("qgis_process")
    prefix = os.environ.get("SYLVEST_TEST_QGIS") or (on_path and Path(on_path).resolve().parents[1])
    if not prefix:
        pytest.skip("qgis_process is not on the PATH, and SYLVEST_TEST_QGIS does not name QGIS's prefix")
    share = Path(prefix, "share")
    environment = os.environ | {
        # QGIS takes its packages from the first Python on the PATH.
        "PATH": os.pathsep.join([f"{prefix}/bin", str(Path(sys.executable).parent), os.environ["PATH"]]),
        "PYTHONHOME": str(prefix),  # as on Windows, where it would break any other Python
        "PYTHONPATH": os.pathsep.join(str(share / "qgis" / each) for each in ("python", "python/plugins")),
        "PROJ_DATA": str(share / "proj"),
        "QGIS_PREFIX_PATH": str(prefix),
        "QGIS_CUSTOM_CONFIG_PATH": str(folder / "qgis"),
        "QT_QPA_PLATFORM": "offscreen",
    }
    command = [Path(prefix, "bin", name), *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def in_qgis(script, folder, *arguments):
    """What a script prints last, as JSON."""
    return json.loads(qgis_program("python3", folder, script, *arguments).splitlines()[-1])
