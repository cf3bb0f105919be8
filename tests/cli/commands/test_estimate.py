import numpy as np
import pandas as pd
import pytest

from sylvest.cli.printing import format_table
from sylvest.errors import InputError, SylvestWarning
from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.rows import COLUMNS
from sylvest.workflow.tables.phases import estimate_phases
from tests.estimation.surveys import of_strips, row, strip_survey

GRISONS = "tvol ~ mean + stddev + max + q75"
ZBERG = "basal ~ C(stade) + C(couver) + C(melange)"
MEANS = "mean=11.39,stddev=8.84,max=32.68,q75=18.03"


@pytest.fixture
def estimate(command, tmp_path):
    """Runs `sylvest estimate`, and gives the table that it wrote."""

    def run(*arguments):
        done = command("estimate", *arguments, "--out", tmp_path / "out.csv")
        assert done.status == 0, done.err
        table = pd.read_csv(tmp_path / "out.csv")
        assert tuple(table.columns) == COLUMNS and table.estimator[0] in done.out
        return table

    return run


def strips_in(folder, *survey):
    for name, table in zip(("tally", "plots", "strata"), survey, strict=False):
        table.to_csv(folder / f"{name}.csv", index=False)
    return ["strips", *(f"--{name}={folder / name}.csv" for name in ("tally", "plots", "strata"))]


@pytest.mark.parametrize("example", ["dense", "sparse"])
def test_the_strip_examples(estimate, real_data, example):
    folder = real_data.parent / "methods" / "examples" / "strips" / example
    if not folder.is_dir():
        pytest.skip("the examples do not lie beside the test data")
    expected = pd.read_csv(folder / "expected.csv", index_col=["estimator", "stratum"])
    found = estimate(*strips_in(folder), "--population-strips", 624).set_index(["estimator", "stratum"])
    pd.testing.assert_frame_equal(found.loc[expected.index, expected.columns], expected, rtol=0, atol=1e-9)


def test_a_stored_tally_carries_its_design_and_its_variables(estimate, command, tmp_path):
    tally, plots, sizes = strip_survey()
    design = StripDesign(Tally(tally).strips, population=120, kind="systematic")
    forest = (
        tally.assign(prediction_sum=0.8 * tally.cells),
        plots.assign(observed=(plots.observed > 60) * 1, predicted=0.8),
    )
    tallies = [
        Tally(each[::-1]).to_table(name, design) for name, each in (("agb", tally), ("forest", forest[0]))
    ]
    both = pd.concat([plots.assign(variable="agb"), forest[1].assign(variable="forest")])
    arguments = strips_in(tmp_path, pd.concat(tallies), both, sizes)
    found = estimate(*arguments, "--variable=agb", "--per=forest", "--carbon-fraction=0.5", "--cell-area=250")
    agb, area = (of_strips(*each, sizes, kind="systematic") for each in ((tally, plots), forest))
    for name, result in {"agb": agb, "agb_per_forest": agb.per(area), "co2e": agb.co2e(fraction=0.5)}.items():
        assert found.se_mean[found.variable == name].tolist() == pytest.approx(
            result.table.se_mean.tolist(), nan_ok=True
        )
    assert "Name the variable" in command("estimate", *arguments).err


def test_headers_and_labels_match_in_any_case(estimate, tmp_path):
    tally, plots, sizes = strip_survey()
    shouted = plots.assign(stratum=plots.stratum.str.upper(), strip=plots.strip.str.upper()).rename(
        columns=str.title
    )
    found = estimate(
        *strips_in(tmp_path, tally, shouted.rename(columns={"Domain_Town": "Domain_town"}), sizes),
        "--population-strips=120",
    )
    assert found["mean"].tolist() == pytest.approx(of_strips(tally, plots, sizes).table["mean"].tolist())


def test_hybrid_from_tables(estimate, tmp_path):
    tally, plots, sizes = strip_survey()
    tally = tally.assign(gradient_0=tally.cells, gradient_1=tally.prediction_sum)
    covariance = pd.DataFrame([[4, -0.01], [-0.01, 0.001]], index=["a", "b"], columns=["a", "b"])
    covariance.to_csv(tmp_path / "cov.csv", index_label="term")
    found = estimate(
        *strips_in(tmp_path, tally, plots, sizes),
        "--population-strips=120",
        "--covariance",
        tmp_path / "cov.csv",
    )
    expected = row(of_strips(tally, plots, sizes, covariance=covariance), "hybrid").se_mean
    assert found.se_mean[found.estimator == "hybrid"].iloc[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda t: t.rename(columns={"observed": "obsrved"}),
            ["--population-strips=120"],
            "Did you mean 'obsrved'",
        ),
        (
            lambda t: t.assign(observed=np.nan),
            ["--population-strips=120"],
            "plots.csv: 'observed' must be a number",
        ),
        (lambda t: t.assign(strip="x"), ["--population-strips=120"], "plots.csv has the strip 'x'"),
        (lambda t: t, ["--population-strips=5"], "12 strips were flown"),
        (lambda t: t, [], "number of strips in the population"),
        (lambda t: t, ["--population-strips=120", "--per=forest"], "--per needs two variables"),
    ],
)
def test_bad_input_gets_one_message_and_no_output(command, tmp_path, change, options, message):
    tally, plots, sizes = strip_survey()
    done = command(
        "estimate", *strips_in(tmp_path, tally, change(plots), sizes), *options, "--out", tmp_path / "out.csv"
    )
    assert (done.status, done.out) == (2, "") and message in done.err
    assert not (tmp_path / "out.csv").exists()


def test_the_output_never_replaces_an_input(command, tmp_path):
    arguments = strips_in(tmp_path, *strip_survey())
    assert (
        command("estimate", *arguments, "--population-strips=120", "--out", tmp_path / "plots.csv").status
        == 2
    )
    assert "observed" in pd.read_csv(tmp_path / "plots.csv")


@pytest.mark.parametrize(
    ("data", "options", "estimator", "mean", "variances"),
    [
        ("grisons", [GRISONS], "field", 399.43209, (567.20008, 567.20008)),
        ("grisons", [GRISONS], "two_phase", 382.20386, (279.95398, 271.03341)),
        ("grisons", [GRISONS, "--means", MEANS], "model_assisted", 376.74264, (202.56016, 187.27867)),
        ("zberg", ["basal ~ 1", "--cluster=cluster"], "field", 31.898054, (1.1643485, 1.1643485)),
        ("zberg", [ZBERG, "--cluster=cluster"], "two_phase", 31.341672, (0.8269046, 0.8753043)),
    ],
)
def test_the_figures_of_forestinventory(estimate, real_data, data, options, estimator, mean, variances):
    for name, variance in zip(("residual", "g"), variances, strict=True):
        table = estimate("phases", real_data / data / "points.csv", "--formula", *options, "--variance", name)
        found = table.set_index("estimator").loc[estimator]
        assert (found["mean"], found.se_mean**2) == pytest.approx((mean, variance), rel=1e-7)


def test_the_small_areas_of_forestinventory(estimate, real_data):
    table = estimate(
        "phases", real_data / "grisons" / "points.csv", "--formula", GRISONS, "--domain=smallarea"
    )
    found = table[table.recommended].set_index("domain")["mean"][[f"smallarea={each}" for each in "ABCD"]]
    assert found.tolist() == pytest.approx([393.14051, 419.59250, 328.05075, 367.42853], abs=1e-5)


def test_norways_thin_domains_look_no_surer_than_the_others(estimate, real_data):
    folder = real_data / "norway-nfi"
    options = "--formula=biomass ~ canopy_height", "--domain=domain", "--means", folder / "domains.csv"
    table = estimate("phases", folder / "plots.csv", *options).query("estimator == 'model_assisted'")
    thin = table.n_plots <= 2
    assert table.n_plots[thin].tolist() == [1, 2, 1, 1]
    assert table.se_mean[thin].min() > table.se_mean[~thin].max()
    assert table.notes[thin].str.contains("variance of all plots").all()


@pytest.fixture
def points():
    rng = np.random.default_rng(0)
    height = rng.gamma(4, 3, 400)
    table = pd.DataFrame(
        {"height": height, "radar": height + rng.normal(0, 4, 400), "zone": rng.choice(["a", "b"], 400)}
    )
    return table.assign(agb=np.where(table.index < 50, 8 * height * rng.gamma(16, 1 / 16, 400), np.nan))


def test_a_wall_to_wall_table_equals_its_means(points):
    means = points.groupby("zone", as_index=False).agg(height=("height", "mean"), cells=("height", "size"))
    options = {"domains": "zone", "cell_area": 400}
    whole = estimate_phases(points, "agb ~ height", wall_to_wall=True, **options).table
    pd.testing.assert_frame_equal(
        estimate_phases(points[:50], "agb ~ height", means=means, **options).table, whole
    )
    assert whole.area_ha[0] == 16


def test_two_sources_from_one_table(points):
    points.loc[150:, "height"] = np.nan
    result = estimate_phases(points, "agb ~ height", baseline="agb ~ radar", wall_to_wall=True)
    plots, first = points[:50], points[:150]
    high, low = (np.poly1d(np.polyfit(plots[name], plots.agb, 1)) for name in ("height", "radar"))
    mean = low(points.radar).mean() + (high(first.height) - low(first.radar)).mean()
    assert row(result, "two_phase")["mean"] == pytest.approx(mean)
    carried = np.poly1d(np.polyfit(first.radar, high(first.height), 1))
    assert row(result, "hierarchical")["mean"] == pytest.approx(carried(points.radar.mean()))


def test_stratified_plots_from_sizes_or_probabilities(points):
    sizes, strata = pd.DataFrame({"zone": ["A", "B"], "area_ha": [900, 100]}), points.groupby("zone").agb
    points["p"] = strata.transform("count") / np.where(points.zone == "a", 900, 100)
    for options in ({"sizes": sizes}, {"probability": "p"}):
        found = row(
            estimate_phases(points, "agb ~ 1", strata="zone", design="stratified", **options), "field"
        )
        expected = strata.mean() @ [0.9, 0.1], np.linalg.norm(strata.sem() * [0.9, 0.1])
        assert (found["mean"], found.se_mean) == pytest.approx(expected)


def test_a_point_without_predictors_stays_in_the_sample(points):
    plots = points[:50]
    points.loc[390:, "height"] = np.nan
    with pytest.warns(SylvestWarning, match="10 of 400 rows lack"):
        result = estimate_phases(points, "agb ~ height")
    predictions = pd.Series(np.polyval(np.polyfit(plots.height, plots.agb, 1), points.height))
    assert row(result, "two_phase")["mean"] == pytest.approx(predictions.fillna(plots.agb.mean()).mean())


def test_points_that_the_plots_cannot_speak_for_are_refused_or_reported(points):
    with pytest.raises(InputError, match=r"88% of the rows lack one of 'height', but only 0% of the field"):
        estimate_phases(points.assign(height=points.height[:50]), "agb ~ height")
    points.loc[399, "height"] = 2_000
    with pytest.warns(SylvestWarning, match="far beyond every plot"):
        estimate_phases(points, "agb ~ height")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--formula=agb ~ hieght"], "Did you mean 'height'"),
        (["--formula=agb ~ log(height)", "--means=height=12"], "only a linear model"),
        (["--formula=agb ~ height", "--means=height=12", "--link=log"], "only a linear model"),
        (["--formula=agb ~ height + radar", "--means=height=12"], "radar"),
        (["--formula=agb ~ height", "--means=height=12", "--domain=zone"], "has no column 'zone'"),
        (["--formula=agb ~ height", "--means=height=tall"], "neither a file nor a list"),
        (["--formula=agb ~ height", "--baseline=agb ~ radar"], "known everywhere"),
        (["--formula=agb ~ height", "--design=stratified", "--strata=zone"], "sizes of the strata"),
        (["--formula=agb ~ height", "--design=systematic"], "has no column 'x'"),
        (["--formula=agb ~ height", "--variance=lo"], "Did you mean 'loo'"),
    ],
)
def test_phases_refuses_what_it_cannot_do(command, tmp_path, points, options, message):
    points.to_csv(tmp_path / "points.csv", index=False)
    done = command("estimate", "phases", tmp_path / "points.csv", *options)
    assert done.status == 2 and message in done.err


def test_tables_print_aligned_with_notes_below():
    table = pd.DataFrame(
        {"name": ["a\x1b[2J", "b"], "best": [True, False], "mean": [12345.6, 0.01234], "n": [3, 1200]}
    )
    assert format_table(table.assign(notes=["few; odd", "odd"])).splitlines() == [
        "name   best    mean      n  notes",
        "a [2J  *     12,346      3  [1][2]",
        "b            0.0123  1,200  [2]",
        "",
        "[1] few",
        "[2] odd",
    ]
