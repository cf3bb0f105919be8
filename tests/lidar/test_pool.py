import warnings
from functools import partial

import pytest

from sylvest.errors import SylvestWarning, recorded_warnings, warn
from sylvest.lidar.pool import open_pool


def test_warnings_come_back_from_a_workers_process_each_time(tmp_path):
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        open_pool(None, client, tmp_path) as pool,
    ):
        for _ in range(2):
            ours = pool.submit(partial(warn, "ours"))
            theirs = pool.submit(partial(warnings.warn, "a custom metric's", RuntimeWarning))
            with recorded_warnings() as kept, pytest.warns(SylvestWarning, match="ours"):
                pool.finish(ours)
            with pytest.warns(RuntimeWarning, match="custom metric's"):
                pool.finish(theirs)
            assert kept == ["ours"]


def test_a_warning_on_a_thread_is_given_once(tmp_path):
    with pytest.warns(SylvestWarning) as said, open_pool(1, None, tmp_path) as pool:
        pool.finish(pool.submit(partial(warn, "ours")))
    assert len(said) == 1
