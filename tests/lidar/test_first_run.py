import os
import subprocess
import sys

import pytest

from tests.lidar.clouds import forest, hills, write

RUN = """
import sys
from sylvest.lidar import api, first_run
from sylvest.lidar.metrics import statistics
from sylvest.lidar.terrain import delaunay
assert not first_run._is_first()
api.grid_metrics(sys.argv[1], cell_size=10)
print([sum(each.stats.cache_misses.values()) for each in (delaunay._insert, delaunay._interpolate, statistics._compute)])
"""


@pytest.mark.slow
def test_a_run_finds_the_kernels_that_the_second_process_compiled(tmp_path):
    def python(*arguments):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, *arguments], env=environment, text=True).strip()

    assert python("-c", "from sylvest.lidar.first_run import _is_first; print(_is_first())") == "True"
    python("-m", "sylvest.lidar.first_run")
    assert python("-c", RUN, write(tmp_path / "a.laz", forest(terrain=hills))) == "[0, 0, 0]"
