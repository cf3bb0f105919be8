import numpy as np
import pandas as pd
import pytest

from sylvest.errors import InputError, SylvestWarning
from sylvest.models.allometry.plots import plot_values

pytestmark = pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")

PLOTS = pd.DataFrame({"plot_id": ["2", "1", "3"]})
TREES = pd.DataFrame(
    {
        "plot_id": [1, 1, 1, 2],
        "species": ["pine", "birch", "pine", "oak"],
        "dbh": [10, 20, 4, 30],
        "m": [1, 9, 1, 11],
    }
)
CIRCLES = {5: (100 / np.pi) ** 0.5, 20: (500 / np.pi) ** 0.5}


def test_species_and_concentric_circles():
    equations = {"stems": "1", "agb": {"*": "2 * dbh", "pine": "dbh^2"}}
    with pytest.warns(SylvestWarning, match="1 of 3 plots have no trees"):
        values = plot_values(TREES, PLOTS, equations=equations, radius=CIRCLES)
    np.testing.assert_allclose(values.stems, [20, 100 + 20, 0])
    np.testing.assert_allclose(values.agb, [60 * 20, 100 * 100 + 40 * 20, 0])


def test_distance_condition_and_factors():
    options = {"distance": "m", "keep": "species != 'birch'", "factors": [2, 1, 1, 1]}
    values = plot_values(TREES, PLOTS.assign(r=10), equations={"stems": "1"}, radius="r", **options)
    np.testing.assert_allclose(values.stems, [0, 3 * 100 / np.pi, 0])


@pytest.mark.parametrize(
    ("trees", "options", "cause"),
    [
        (TREES, {"equations": {"agb": {"pine": "dbh"}}}, "'birch', 'oak'"),
        (TREES.assign(m=[1, np.nan, 1, 1]), {"equations": {"agb": "m"}}, r"1 trees \(row 2\)"),
        (TREES.assign(plot_id=9), {}, "does not have"),
        (TREES, {"radius": 0}, "positive"),
        (TREES, {"radius": {5: 10, 20: 4}}, "smaller circles"),
        (TREES, {"equations": {"plot_id": "1"}}, "already have"),
    ],
)
def test_refusals(trees, options, cause):
    with pytest.raises(InputError, match=cause):
        plot_values(trees, PLOTS, **{"equations": {"stems": "1"}, "radius": 10} | options)


def test_species_match_in_any_case_and_plot_ids_as_text(tmp_path):
    (tmp_path / "trees.csv").write_text("plot,species\n1.1,Spruce\n1.10,spruce\n1.10,pine\n")
    (tmp_path / "plots.csv").write_text("plot,slope\n1.1,0\n1.10,0\n")
    equations, hectare = {"agb": {"spruce": "100", "*": "1"}}, (1e4 / np.pi) ** 0.5
    values = plot_values(tmp_path / "trees.csv", tmp_path / "plots.csv", equations=equations, radius=hectare)
    assert values["agb"].tolist() == pytest.approx([100, 101])


def test_basal_area_of_quatre_montagnes_equals_the_published(real_data):
    folder = real_data / "quatre-montagnes"
    plots = pd.read_csv(folder / "plots.csv")
    lists = {
        plot: pd.read_csv(folder / "field" / f"{plot}_ArbresTerrain.csv", sep=";", encoding="latin-1")
        for plot in plots.plot_id
    }
    values = plot_values(
        pd.concat(lists, names=["plot_id"])
        .reset_index()
        .dropna(subset=["Dia_cm", "Etat", "DistS_m", "Pen_gr"]),
        plots,
        equations={"basal": "pi * (Dia_cm / 200)^2"},
        radius=15,
        keep="Dia_cm >= 7.5 and (Etat == 1 or Etat == 2)",
        distance="DistS_m * cos(Pen_gr * pi / 200) + Dia_cm / 200",
    )
    assert np.isclose(values.basal, plots.G_m2_ha, atol=0.01).sum() == 92
