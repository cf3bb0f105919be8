import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sylvest.errors import InputError
from sylvest.io.outputs import whole_file
from sylvest.io.raster import lazy
from tests.io.raster.test_rasters import GRID, UTM, write

VALUES = np.random.default_rng(1).normal(size=(2, 7, 9)).astype("float32")


def written(out, values):
    with whole_file(out) as path:
        write(path, values)
        lazy.keep_earlier_results(out)
    return lazy.open_lazily(out, ["a", "b"])


@pytest.mark.parametrize(
    "key", [np.s_[:, :], np.s_[2, 3], np.s_[1:6:2, -1], np.s_[::-2, 4:4], np.s_[[5, 1], ::-1]]
)
def test_any_part_reads_back_in_its_place(tmp_path, key):
    result = written(tmp_path / "a.tif", VALUES)
    assert_array_equal(result["b"][key], VALUES[1][key])
    assert (result.rio.crs, result.rio.transform()) == (UTM, GRID)


def test_a_result_in_use_neither_blocks_its_file_nor_takes_the_new_values(tmp_path):
    first = written(tmp_path / "a.tif", VALUES)
    assert first["a"][0, 0] == VALUES[0, 0, 0]
    second = written(tmp_path / "a.tif", 2 * VALUES)
    assert_array_equal(first["a"], VALUES[0])
    assert_array_equal(second["a"], 2 * VALUES[0])


def test_a_result_too_large_to_keep_says_that_its_file_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(lazy, "_MOST_KEPT", 10)
    first = written(tmp_path / "a.tif", VALUES)
    written(tmp_path / "a.tif", 2 * VALUES)
    with pytest.raises(InputError, match=r"a\.tif: has changed"):
        first["a"].to_numpy()
