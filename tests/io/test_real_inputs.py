"""The Quatre Montagnes survey (J.-M. Monnet and colleagues, INRAE), read as it was published."""

import numpy as np
import pytest

from sylvest.errors import SylvestWarning
from sylvest.io.plots import plot_ids, read_plots
from sylvest.io.tables import read_table
from sylvest.io.vectors import read_polygons


@pytest.fixture
def survey(real_data):
    return real_data / "quatre-montagnes"


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_tree_lists_give_the_published_basal_areas(survey):
    plots = read_plots(survey / "plots.csv", assume_crs=2154)
    rows, basal_areas = 0, []
    for plot in plot_ids(plots):
        trees = read_table(survey / "field" / f"{plot}_ArbresTerrain.csv")
        rows += len(trees)
        reach = trees["DistS_m"] * np.cos(trees["Pen_gr"] * np.pi / 200) + trees["Dia_cm"] / 200
        counted = trees[(trees["Dia_cm"] >= 7.5) & trees["Etat"].isin([1, 2]) & (reach <= 15)]
        basal_areas.append(((counted["Dia_cm"] / 200) ** 2).sum() / 15**2 * 10_000)
    assert rows == 5753
    # The publishers' own table departs from their lists on four plots.
    assert np.isclose(basal_areas, plots["G_m2_ha"], atol=0.005).sum() == 92


@pytest.mark.filterwarnings("error")
def test_the_other_field_tables_keep_every_line(survey):
    for path in [*survey.glob("field/*Piquets*"), *survey.glob("field/plot.*")]:
        assert len(read_table(path)) == len(path.read_bytes().splitlines()) - 1


def test_the_forest_layers(survey):
    mask = read_polygons(survey / "forest_mask.gpkg")
    with pytest.warns(SylvestWarning, match="repaired"):
        public = read_polygons(survey / "public_forest.gpkg")
    assert (len(mask), round(mask.area.sum() / 10_000), round(public.area.sum() / 10_000)) == (85, 5214, 8327)
    plots = read_plots(survey / "plots.csv", assume_crs=2154)
    assert (plots.within(public.union_all()) == (plots["stratum"] == "public")).all()
