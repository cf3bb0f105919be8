import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from shapely import box

import sylvest as sv
from sylvest.estimation.rows import COLUMNS
from tests.workflow.national.fia_state import ACRES, EVALID, sample_state, truth, write_state

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")
ACRE = 0.40468564224
ASSIGNED = "POP_PLOT_STRATUM_ASSGN"


@pytest.fixture
def tables():
    return sample_state(np.random.default_rng(1))


def estimate(folder, tables, **options):
    return sv.estimate_fia(write_state(folder, tables), EVALID, **options)


def whole(result):
    return result.summary.set_index("variable")


def green_book(tables, values):
    """The total and its standard error, written out (Bechtold and Patterson 2005)."""
    plots = tables[ASSIGNED].merge(tables["POP_STRATUM"])
    plots["y"] = plots["PLT_CN"].map(values).fillna(0) * plots["ADJ_FACTOR_SUBP"]
    total = variance = 0
    for unit, rows in plots.groupby("ESTN_UNIT"):
        for _, own in rows.groupby("STRATUMCD"):
            share, n = own["P1POINTCNT"].iloc[0] / 1000, len(rows)
            total += ACRES[unit] * share * own["y"].mean()
            variance += ACRES[unit] ** 2 * (share / n + (1 - share) / n**2) * own["y"].var()
    return total, np.sqrt(variance)


@pytest.mark.parametrize("evalid", range(441301, 441802, 100))
def test_rhode_island(real_data, evalid):
    folder = real_data / "fia-rhode-island"
    found = whole(sv.estimate_fia(folder, evalid, units="us"))
    expected = pd.read_csv(folder / "expected.csv").query(f"EVALID == {evalid}")
    names = ["forest", "stems", "basal_area", "agb", "carbon"]
    ratios = [f"{name}_per_forest" for name in names[1:]]
    np.testing.assert_allclose(
        found.loc[names, ["total", "se_percent", "n_plots"]],
        expected[["total", "total_se_pct", "plots"]],
        1e-8,
    )
    np.testing.assert_allclose(found.loc[ratios, ["mean", "se_percent"]], expected.iloc[1:, -2:], 1e-8)


def test_wyoming(real_data, tmp_path):
    """These tables have other names than FIA's, and no adjustment factors."""
    names = ("plots", "conditions", "trees", "assignments", "strata", "units")
    plots, conditions, trees, assigned, strata, units = (
        pd.read_csv(real_data / "fia-wyoming" / f"{name}.csv") for name in names
    )
    assigned = assigned.rename(columns={"CN": "PLT_CN"}).assign(EVALID=561301)
    seen = conditions.query("COND_STATUS_CD != 5").merge(assigned).groupby(["ESTN_UNIT", "STRATUMCD"]).sum()
    strata = strata.set_index(["ESTN_UNIT", "STRATUMCD"])
    for size in ("SUBP", "MICR"):
        strata[f"ADJ_FACTOR_{size}"] = strata["P2POINTCNT"] / seen[f"{size}PROP_UNADJ"]
    pixels = units["ESTN_UNIT"].map(strata.groupby("ESTN_UNIT")["P1POINTCNT"].sum())
    units = units.assign(EVALID=561301, AREA_USED=units["ACRES"], P1PNTCNT_EU=pixels)
    own = {"PLOT": plots, "COND": conditions, "TREE": trees, ASSIGNED: assigned}
    write_state(tmp_path, own | {"POP_STRATUM": strata.reset_index(), "POP_ESTN_UNIT": units})
    result = sv.estimate_fia(tmp_path, 561301, units="us")
    forest, county = (result["forest"].estimate(total=True, by=by) for by in ((), "unit"))
    assert [forest.values[0], forest.se[0] ** 2] == pytest.approx([10_455_771.5, 61_379_281_561], 1e-8)
    assert [county.values[0], county.se[0] ** 2] == pytest.approx([574_816.56, 3_214_028_956], 1e-8)
    pine = whole(sv.estimate_fia(tmp_path, 561301, units="us", where={"FORTYPCD": 281})).loc["forest"]
    volume = whole(result).loc["volume"]
    assert [pine["total"], volume["total"]] == pytest.approx([2_483_772.2, 13_516_579_068], 1e-7)
    assert [pine["se_percent"], volume["se_percent"]] == pytest.approx([7.79, 4.70], abs=0.005)


@pytest.mark.parametrize("thin", [False, True])
def test_the_formula_holds_even_in_a_stratum_of_three_plots(tmp_path, tables, thin):
    if thin:
        assigned = tables[ASSIGNED]
        assigned.loc[assigned.query("ESTN_UNIT == 1 and STRATUMCD == 2").index[3:], "STRATUMCD"] = 1
        del tables["POP_STRATUM"]["P2POINTCNT"]
    tons = tables["TREE"].eval("TPA_UNADJ * DRYBIO_AG / 2000").groupby(tables["TREE"]["PLT_CN"]).sum()
    found = whole(estimate(tmp_path, tables, units="us")).loc["agb"]
    assert (found["total"], found["se_total"]) == pytest.approx(green_book(tables, tons))


def test_each_size_of_tree_takes_the_factor_of_its_own_plot(tmp_path, tables):
    plot = tables["TREE"]["PLT_CN"][0]
    tables["TREE"] = pd.DataFrame(
        {"PLT_CN": plot, "DIA": [0.5, 4.9, 5, 23.9, 24, 30], "STATUSCD": [1, 1, 1, 1, 1, 2]}
    ).assign(CONDID=1, TPA_UNADJ=1, DRYBIO_AG=1)
    tables["PLOT"]["MACRO_BREAKPOINT_DIA"], tables["COND"]["PROP_BASIS"] = 24, "MACR"
    factors = {"ADJ_FACTOR_MICR": 100, "ADJ_FACTOR_SUBP": 10, "ADJ_FACTOR_MACR": 1}
    tables["POP_STRATUM"] = tables["POP_STRATUM"].assign(**factors)
    plots = tables[ASSIGNED].merge(tables["POP_STRATUM"]).set_index("PLT_CN")
    acres = plots["ESTN_UNIT"].map(ACRES) * plots["P1POINTCNT"] / 1000 / plots["P2POINTCNT"]
    with pytest.warns(sv.SylvestWarning, match="has no tree of"):
        totals = whole(estimate(tmp_path, tables, units="us"))["total"]
    forest = tables["COND"].query("COND_STATUS_CD == 1").set_index("PLT_CN")["CONDPROP_UNADJ"]
    assert (totals["stems"], totals["forest"]) == pytest.approx((121 * acres[plot], (forest * acres).sum()))


def test_units(tmp_path, tables):
    metric, us = (estimate(tmp_path, tables, units=each).table for each in ("metric", "us"))
    factors = {"forest": ACRE, "stems": 1, "basal_area": 0.09290304, "agb": 0.90718474}
    factor = us["variable"].str.removesuffix("_per_forest").map(factors)
    for column, per in (("total", 1), ("se_total", 1), ("mean", ACRE), ("ci_high", ACRE)):
        np.testing.assert_allclose(metric[column], us[column] * factor / per)
    assert metric["area_ha"][0] == us["area_ha"][0] == pytest.approx(800_000 * ACRE)


def test_the_command(tmp_path, tables, command):
    tables["TREE"]["SPCD"] = np.arange(len(tables["TREE"])) % 3
    folder, out = write_state(tmp_path, tables), tmp_path / "out.csv"
    start, totals = ("estimate", "fia", folder, "--evalid", EVALID, "--confidence", 0.9), []
    for where in ((), ("--where", "spcd=0,1"), ("--where", "SPCD=2")):
        done, table = command(*start, *where, "--out", out), pd.read_csv(out)
        assert (done.status, done.err, tuple(table), set(table["confidence"])) == (0, "", COLUMNS, {0.9})
        totals.append(table.query("recommended and variable == 'agb'")["total"].iloc[0])
    assert "Mg per hectare of forest" in done.out and totals[0] == pytest.approx(totals[1] + totals[2])
    for wrong, message in (
        (("--out", folder / "TREE.csv"), "is an input"),
        (("--evalid", 5), f"has no evaluation 5. Choose one of current area and volume:\n  {EVALID}"),
        (("--units", "feet"), "Choose from 'metric', 'us'"),
        (("--where", "SPCD"), "like FORTYPCD=281"),
        (("--where", "SPCDE=1"), "Did you mean 'SPCD'"),
    ):
        done = command(*start, *wrong)
        assert done.status == 2 and message in done.err


def test_files_as_they_come_give_the_same(tmp_path, tables):
    expected = estimate(tmp_path / "plain", tables).table
    other = {
        name: table.assign(EVALID=12001) for name, table in sample_state(np.random.default_rng(2)).items()
    }
    write_state(tmp_path, other, "AL_")
    mixed = {
        name: table.sample(frac=1, random_state=0).rename(columns=str.lower) for name, table in tables.items()
    }
    write_state(tmp_path, mixed, "ri_", sep=";", decimal=",", encoding="utf-8-sig", lineterminator="\r\n")
    pd.testing.assert_frame_equal(sv.estimate_fia(tmp_path, EVALID).table, expected)


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("TREE", lambda t: t.drop(columns="DIA"), "TREE.csv: has no column 'DIA'"),
        ("TREE", lambda t: t.assign(PLT_CN="9.0072E+15"), "spreadsheet rounds"),
        ("TREE", lambda t: t.assign(DIA="big"), "'big' in column 'DIA'"),
        ("TREE", lambda t: t.assign(DRYBIO_AG=-9999), "'DRYBIO_AG' is empty or negative"),
        ("TREE", lambda t: t.assign(CONDID=7), "in no condition"),
        ("TREE", lambda t: t.assign(CN=1), "come twice"),
        ("COND", lambda t: t[t["PLT_CN"] != t["PLT_CN"][0]], "COND.csv: lacks 1 row"),
        ("COND", lambda t: t.assign(COND_STATUS_CD=5), "not sampled at all"),
        ("COND", lambda t: t.assign(PROP_BASIS="MACR"), "has macroplots"),
        ("PLOT", lambda t: t[1:], "PLOT.csv: lacks 1 row .first: PLT_CN 9007199254740993"),
        (ASSIGNED, lambda t: pd.concat([t, t[:1]]), "come twice"),
        (ASSIGNED, lambda t: t.assign(STRATUMCD=1), "no plot in the strata 'u1_s2', 'u2_s2'"),
        ("POP_STRATUM", lambda t: t[1:], "have 700 pixels, but the unit has 1,000"),
        ("POP_STRATUM", lambda t: t[2:], "POP_STRATUM.csv: lacks 1 row .first: ESTN_UNIT 1"),
        ("POP_ESTN_UNIT", lambda t: t.assign(AREA_USED=None), "'AREA_USED' is empty"),
    ],
)
def test_bad_tables_are_refused(tmp_path, tables, name, spoil, message):
    with pytest.raises(sv.InputError, match=message):
        estimate(tmp_path, tables | {name: spoil(tables[name])})


def test_missing_and_cut_files_are_refused(tmp_path, tables):
    trees = write_state(tmp_path, tables) / "TREE.csv"
    trees.write_bytes(trees.read_bytes()[:-12])
    with pytest.raises(sv.InputError, match=r"TREE\.csv: is damaged or cut short"):
        sv.estimate_fia(tmp_path, EVALID)
    trees.unlink()
    with pytest.raises(sv.InputError, match=r"has no 'TREE\.csv'"):
        sv.estimate_fia(tmp_path, EVALID)


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        (ASSIGNED, lambda t: t[1:], "P2POINTCNT"),
        ("TREE", lambda t: t.assign(TPA_UNADJ=t["TPA_UNADJ"][1:]), "1 row .* without 'TPA_UNADJ'"),
        ("POP_EVAL", lambda _: pd.DataFrame({"EVALID": [EVALID], "EVAL_DESCR": "GROWTH"}), "only some"),
    ],
)
def test_doubtful_tables_are_warned_of(tmp_path, tables, name, spoil, message):
    with pytest.warns(sv.SylvestWarning, match=message):
        estimate(tmp_path, tables | {name: spoil(tables.get(name))})


def write_survey(folder, bounds, plots=f'file = "fia"\nevalid = {EVALID}'):
    gpd.GeoDataFrame(geometry=[box(*bounds)], crs=4269).to_file(folder / "area.gpkg")
    text = f'[area]\nboundary = "area.gpkg"\ncell_size = 500\n[plots]\n{plots}\n[variables.agb]\nformula = "agb"\n'
    (folder / "survey.toml").write_text(text)
    return folder / "survey.toml"


def test_the_plots_of_a_run_give_the_same_mean(tmp_path, tables, command):
    expected = estimate(tmp_path / "fia", tables)["agb"].estimate()
    done = command("run", write_survey(tmp_path, (-100.005, 39.995, -99.345, 40.535)))
    assert done.status == 0 and done.err.count("Warning") == 1 and "coordinates are blurred" in done.err
    found = pd.read_csv(tmp_path / "results" / "estimates.csv").iloc[0]
    assert found["mean"] == pytest.approx(expected.values[0]) and found["se_mean"] > expected.se[0]
    assert "TREE.csv" in json.dumps(json.loads((tmp_path / "results" / "run.json").read_text())["inputs"])


def test_a_boundary_and_its_plots_must_agree(tmp_path, tables, command):
    write_state(tmp_path / "fia", tables)
    tables["PLOT"].assign(agb=np.arange(160)).to_csv(tmp_path / "own.csv", index=False)
    state = (-100.1, 39.9, -99.3, 40.6)
    for arguments, message in (
        (((-101, 40, -99.3, 40.6),), "reaches into another state"),
        (((-90, 40, -89, 41),), "none of the 160 plots"),
        ((state, 'file = "own.csv"'), "coordinates are blurred"),
        ((state, 'file = "fia"'), "add `evalid`"),
        ((state, f'file = "fia"\nevalid = {EVALID}\ncluster = "x"'), "settle `cluster`"),
    ):
        done = command("check", write_survey(tmp_path, *arguments))
        assert message in done.out + done.err


@pytest.mark.slow
def test_bias_and_coverage(tmp_path):
    random, true, found = np.random.default_rng(0), pd.Series(truth()), []
    for _ in range(120):
        result = estimate(tmp_path, sample_state(random), units="us")
        each = [result[name].estimate() for name in true.index]
        found.append([[one.values[0], one.se[0], *np.ravel(one.interval())] for one in each])
    mean, se, low, high = np.transpose(found, (2, 0, 1))
    true, spread = true.to_numpy(), mean.std(axis=0)
    assert (np.abs(mean.mean(axis=0) - true) < 3 * spread / np.sqrt(len(mean))).all()
    np.testing.assert_allclose(np.sqrt((se**2).mean(axis=0)), spread, rtol=0.2)
    assert (((low <= true) & (true <= high)).mean(axis=0) > 0.91).all()
