"""Lists as crews deliver them, and what is filled in."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from shapely import box

import sylvest as sv
from sylvest.errors import InputError, SylvestWarning
from sylvest.io.tables import read_table
from sylvest.models.allometry.heights import HeightCurve

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")

PLOT = pd.DataFrame({"plot": ["a"]})
TREES = pd.DataFrame({"plot": "a", "species": ["x", "y", "y"], "dbh": [10, 20, 40], "height": [10, 16, 30]})


def test_the_values_of_a_stand():
    found = sv.plot_values(TREES, PLOT, equations=None, area=1 / 60).iloc[0, 1:]
    lorey, dominant = (1000 + 6400 + 48_000) / 2100, 0.6 * 30 + 0.4 * 16
    assert found.tolist() == pytest.approx(
        [180, 60 * np.pi * 0.0525, 70 / 3, 700**0.5, 56 / 3, lorey, dominant]
    )


def test_groups_classes_means_and_missing_values():
    equations = {
        "n": {"equation": "stems", "by": {"firs": ["X"]}, "classes": [20, 30]},
        "h": {"equation": "height", "mean": "stems", "by": "species"},
        "marked": "not missing(note)",
    }
    found = sv.plot_values(TREES.assign(note=["fork", None, None]), PLOT, equations=equations, area=1)
    counts = {"n": 3, "n_firs": 1, "n_other": 2, "n_dbh_under_20": 1, "n_dbh_20_30": 1, "n_dbh_30_up": 1}
    assert found.iloc[0, 1:].to_dict() == pytest.approx(
        counts | {"h": 56 / 3, "h_x": 10, "h_y": 23, "marked": 1}
    )


def test_an_angle_count_in_inches_and_feet():
    # With 10 ft²/acre, a tree counts to 2.75 ft for each inch.
    trees = TREES.assign(feet=[27.4, 55.1, 100])
    with pytest.warns(SylvestWarning, match="1 of 3 trees stand beyond"):
        found = sv.plot_values(
            trees, PLOT, equations={"g": "basal_area"}, baf=10, units="us", distance="feet"
        )
    assert found.g[0] == pytest.approx(2 * 2.29568, rel=1e-5)


def test_wrong_units_do_not_pass():
    with pytest.warns(SylvestWarning, match="set `units`"):
        sv.plot_values(TREES.assign(dbh=TREES.dbh * 10), PLOT, equations=None, area=1)
    with pytest.raises(InputError, match='dbh = "in"'):
        sv.plot_values(TREES.rename(columns={"dbh": "DBH (in)"}), PLOT, equations=None, area=1)
    with pytest.raises(InputError, match="kg/m3"):
        sv.plot_values(TREES.assign(wood_density=600), PLOT, equations="chave2014", area=1)


@pytest.mark.parametrize("crs", [25832, 4326, 3857])
def test_polygons_have_their_own_area(crs):
    plots = gpd.GeoDataFrame(PLOT, geometry=[box(5e5, 6.7e6, 500_050, 6_700_050)], crs=25832).to_crs(crs)
    assert sv.plot_values(TREES, plots, equations={"n": "stems"}).n[0] == pytest.approx(12, rel=2e-3)


def test_a_file_for_each_plot(tmp_path):
    files = {
        "P1_trees": "dbh,height\n10,9\n",
        "P1-1_trees": "Height;DBH\n9;20,5\n9;30\n",
        "P11": "dbh,height\n",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text)
    plots = pd.DataFrame({"plot": ["P11", "P1", "P1-1"]})
    assert sv.plot_values(
        tmp_path / "*.csv", plots, equations={"d": "dbh"}, area=1
    ).d.tolist() == pytest.approx([0, 10, 50.5])
    (tmp_path / "P1_copy.csv").write_text(files["P1_trees"])
    with pytest.raises(InputError, match="both named after the plot 'P1'"):
        sv.plot_values(tmp_path / "*.csv", plots, equations={"d": "dbh"}, area=1)


@pytest.mark.parametrize("last", ["1", '"a; b"', '"two\nlines"', "é"])
def test_some_columns_of_a_wide_file_are_as_in_the_whole(tmp_path, last):
    head = ";".join(f"c{at}" for at in range(60))
    rows = [f"p{row};{row % 50},5;" + "12345;" * 57 + (last if row == 900 else "1") for row in range(1000)]
    (tmp_path / "t.csv").write_text("\r\n".join([head, *rows]), encoding="cp1252", newline="")
    for chosen in (["c0", "c1"], ["c0", "c59"]):
        found = read_table(tmp_path / "t.csv", columns=lambda _, chosen=chosen: chosen)
        pd.testing.assert_frame_equal(found, read_table(tmp_path / "t.csv")[chosen])


def test_species_and_plot_effects_bring_heights_nearer_and_leave_no_bias():
    random = np.random.default_rng(0)
    dbh, plot, species = (
        random.uniform(8, 60, 4000),
        random.integers(0, 50, 4000),
        random.integers(0, 6, 4000),
    )
    shifts = random.normal(0, 0.15, 50)[plot] + random.normal(0, 0.15, 6)[species]
    height = 30 * (1 - np.exp(-0.04 * dbh)) * np.exp(shifts + random.normal(0, 0.1, 4000))
    groups = {"plot": (plot[:600], 50), "species": (species[:600], 6), "chance": (np.arange(600) % 7, 7)}
    curve = HeightCurve.fit(dbh[:600], height[:600], groups)
    found = curve.heights(dbh, {"plot": plot, "species": species})
    assert list(curve.effects) == ["plot", "species"] and curve.sd == pytest.approx(0.1, rel=0.1)
    assert np.log(found / height)[600:].std() < 0.11 and found.sum() == pytest.approx(height.sum(), rel=0.01)


def test_an_expression_gets_heights_only_where_it_needs_them():
    dbh = np.arange(10.0, 30)
    trees = pd.DataFrame({"plot": "a", "dbh": dbh, "height": np.where(dbh < 25, 0.8 * dbh, np.nan)})
    found = sv.plot_values(
        trees, PLOT, equations={"h": "height", "own": "where(missing(height), 0, 1)"}, area=1
    )
    assert [found.h[0], found.own[0]] == pytest.approx([0.8 * dbh.sum(), 15])
    assert found.attrs["trees"]["heights"][0]["routes"] == {"measured": 15, "curve": 5}


def test_nouragues_gives_the_published_total_and_error(real_data):
    folder, plots = real_data / "nouragues", pd.DataFrame({"plot": [201, 204, 213, 223]})
    options = {"area": 1, "dbh": "D", "genus": "GenusCorrected", "species": "SpeciesCorrected"}
    curve = {"file": folder / "height_diameter.csv", "height": "H"}
    plain, weighted = (
        sv.plot_values(
            folder / "trees.csv", plots, equations="chave2014", height_curve=curve | each, **options
        )
        for each in ({}, {"weighted": True})
    )
    assert [plain.agb.sum(), weighted.agb.sum()] == pytest.approx([1638.2693, 1701.3295], abs=1e-3)
    record = weighted.attrs["trees"]
    assert record["wood_density"][0]["routes"] == {"species": 1291, "genus": 586, "plot": 173}
    se = record["equations"]["agb"]["se_of_plot_mean"]
    # BIOMASS holds the height curve's coefficients fixed.
    assert 4 * np.sqrt(se["total"] ** 2 - se["height_curve"] ** 2) == pytest.approx(47.2, rel=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")
def test_the_96_files_of_quatre_montagnes(real_data, command, tmp_path):
    folder = real_data / "quatre-montagnes"
    keep = "not missing(Dia_cm + Etat + DistS_m + Pen_gr) and Dia_cm >= 7.5 and (Etat == 1 or Etat == 2)"
    options = [
        "--dbh",
        "Dia_cm",
        "--keep",
        keep,
        "--distance",
        "DistS_m * cos(Pen_gr * pi / 200) + Dia_cm / 200",
    ]
    given = [folder / "field" / "*_Arbres*.csv", "--plots", folder / "plots.csv", "--radius", 15]
    assert command("trees", *given, *options, "--out", tmp_path / "v.csv").status == 0
    found = pd.read_csv(tmp_path / "v.csv")
    assert np.isclose(found.basal_area, found.G_m2_ha, atol=0.01).sum() == 92
    assert np.isclose(found.stems, found.N_ha, atol=0.01).sum() == 93


def test_an_area_in_square_metres_is_warned_of():
    sv.plot_values(TREES, PLOT, equations=None, area=50)
    with pytest.warns(SylvestWarning, match="is 400 hectares. If that is m², give 0.04"):
        sv.plot_values(TREES, PLOT, equations=None, area=400)


@pytest.mark.parametrize("size", ["dbh", "height"])
def test_a_size_under_another_name_gets_its_cure(size):
    trees = TREES.assign(wood_density=0.6).rename(columns={size: "Q"})
    with pytest.raises(InputError, match=f"'Q'.* Name the column as `{size}`"):
        sv.plot_values(trees, PLOT, equations="chave2014", area=1)


def test_unknown_species_codes_are_all_listed_and_not_taken_for_misspellings():
    codes = ["TABA", "SOAR", "SOAU", "ACPL", "PIAB", "FASY", "ABAL"]
    with pytest.raises(InputError, match=", ".join(map(repr, codes))) as refused:
        sv.plot_values(
            pd.DataFrame({"plot": "a", "species": codes, "dbh": 20}), PLOT, equations="forrester2017", area=1
        )
    assert "Did you mean" not in str(refused.value)
