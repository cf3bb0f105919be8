import geopandas as gpd
import numpy as np
import pytest
import shapely

from sylvest.errors import InputError, SylvestWarning
from sylvest.sampling.plots import sample
from sylvest.sampling.saved.stored import stored_design
from sylvest.sampling.undercoverage import check_undercoverage
from tests.sampling.conftest import CRS, placed, write_raster

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")
SQUARE = placed(shapely.box(0, 0, 1000, 1000))
ROW, COLUMN = np.indices((50, 50))


def drawn_from(cells, folder):
    raster = write_raster(folder / "mask.tif", np.where(cells, 1, np.nan))
    sample(raster, 10, design="random", seed=1).save(folder / "sample.gpkg")
    return stored_design(folder / "sample.gpkg")


@pytest.mark.parametrize("cells", [COLUMN < 25, (ROW + COLUMN) % 2 == 0], ids=["one side", "scattered"])
def test_a_raster_that_covers_half_of_the_boundary_is_refused(tmp_path, cells):
    with pytest.raises(InputError, match=r"leaves out at least 50.0 ha \(50%\)"):
        check_undercoverage(drawn_from(cells, tmp_path), SQUARE, CRS, CRS)


def test_a_small_gap_is_warned_of_and_a_part_of_the_frame_passes(tmp_path):
    design = drawn_from(COLUMN != 20, tmp_path)
    assert design.hectares == pytest.approx(98)
    part = gpd.GeoSeries([placed(shapely.box(500, 0, 1000, 1000))], crs=CRS).to_crs(3035)
    check_undercoverage(design, part.union_all(), 3035, 3035)
    with pytest.warns(SylvestWarning, match=r"at least 7.0 ha"):
        check_undercoverage(design, placed(shapely.box(0, 0, 1050, 1000)), CRS, CRS)


def test_a_table_is_judged_by_its_outline(stands):
    design = sample(stands, 5, seed=1).design
    check_undercoverage(design, SQUARE, CRS, CRS)
    with pytest.warns(SylvestWarning, match="drawn from a table that leaves out"):
        check_undercoverage(design, placed(shapely.box(0, 0, 2000, 1000)), CRS, CRS)


def test_rows_of_unequal_area_are_warned_of_and_noted_for_the_run(stands):
    assert sample(stands.assign(Area_ha=2), 5, seed=1).design.notes == ()
    with pytest.warns(SylvestWarning, match="differ in 'Area_ha'"):
        notes = sample(stands.assign(Area_ha=range(1, 25)), 5, seed=1).design.notes
    assert "mean over rows" in notes[0]


def test_degrees_without_a_crs_are_not_taken_for_metres(forest, tmp_path):
    bare = forest.to_crs(4326).set_crs(None, allow_override=True)
    raster = write_raster(tmp_path / "a.tif", np.ones((9, 9)), size=0.0003, crs=None, corner=(10.8, 60.4))
    for frame in (bare, raster):
        with pytest.raises(InputError, match="look like degrees"):
            sample(frame, 5, design="random")
    assert sample(bare, 5, design="random", crs=4326).layer["weight"].sum() == pytest.approx(74, rel=1e-3)
