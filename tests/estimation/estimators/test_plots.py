import numpy as np
import pandas as pd
import pytest

from sylvest.errors import InputError
from sylvest.estimation.core import scores
from sylvest.estimation.core.design import PlotDesign, StripDesign
from sylvest.estimation.core.predictions import Moments
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.estimators.hierarchical import regressed_mean
from sylvest.estimation.inventory import Baseline, inventory
from tests.estimation.surveys import linear, recommended, row

N = 60


@pytest.fixture
def cells():
    """3,000 cells, of which the first N are plots."""
    rng = np.random.default_rng(3)
    height = rng.gamma(4, 3, 3000)
    table = pd.DataFrame({"one": 1.0, "height": height, "radar": height + rng.normal(0, 6, 3000)})
    table["observed"] = 8 * height * rng.gamma(16, 1 / 16, 3000)
    return table.assign(
        stratum=np.where(table.radar > 14, "rich", "poor"), domain=rng.choice(["a", "b"], 3000)
    )


def modelled(cells, names):
    x, keys = cells[names].to_numpy(), cells[["stratum", "domain"]]
    plots, beta = linear(x[:N], cells.observed[:N].to_numpy())
    return plots.join(keys), Tally.from_cells(x @ beta, dict(keys), gradients=x.T), x, beta


def test_poststratified_plots_follow_cochran(cells):
    plots, sizes = cells[:N], cells.groupby("stratum", as_index=False).agg(cells=("one", "sum"))
    result = inventory(plots, sizes)
    shares, strata = sizes.cells.to_numpy() / 3000, plots.groupby("stratum")["observed"]
    variance = shares @ strata.var() / N + (1 - shares) @ strata.var() / N**2
    found = row(result, "poststratified")
    assert (found["mean"], found.se_mean**2) == pytest.approx((shares @ strata.mean(), variance))
    assert row(result, "field", "rich").se_mean == pytest.approx(strata.sem()["rich"])
    assert row(result, "field").df == N - 1
    assert recommended(result) == "poststratified"


@pytest.mark.parametrize("variance", ["residual", "g", "loo"])
def test_the_regression_estimators_variances(cells, variance):
    plots, tally, x, beta = modelled(cells, ["one", "height"])
    errors = (plots.observed - plots["held_out" if variance == "loo" else "predicted"]).to_numpy()
    weighted = x.mean(axis=0) @ np.linalg.solve(x[:N].T @ x[:N], x[:N].T) * errors
    expected = errors.var(ddof=1) / N if variance == "residual" else weighted @ weighted
    result = inventory(plots, tally=tally, variance=variance)
    assert row(result, "model_assisted")["mean"] == pytest.approx(x.mean(axis=0) @ beta)
    assert row(result, "model_assisted").se_mean ** 2 == pytest.approx(
        expected, rel=1e-3 if variance == "loo" else 1e-9
    )
    assert recommended(result) == "model_assisted"


def test_a_domains_g_weighted_error_is_that_of_its_linear_weights(cells):
    """The estimate is linear in the plots' values, so moving each plot by 1 and refitting gives its weight."""
    plots, tally, x, _ = modelled(cells, ["one", "height"])
    own, inside = (plots.domain == "a").to_numpy(), (cells.domain == "a").to_numpy()
    moved = np.linalg.lstsq(x[:N], np.eye(N))[0]
    weights = x[inside].mean(axis=0) @ moved + (np.eye(N) - x[:N] @ moved)[own].mean(axis=0)
    errors = (plots.observed - plots.predicted).to_numpy()
    expected = np.linalg.norm(weights * errors - own * errors[own].mean() / own.sum())
    found = row(inventory(plots, tally=tally, variance="g"), "model_assisted", domain="domain=a")
    assert found["mean"] == pytest.approx(weights @ plots.observed)
    assert found.se_mean == pytest.approx(expected, rel=0.02)


def test_many_plots_take_the_sparse_path_to_the_same_figures(cells, monkeypatch):
    plots, tally, x, _ = modelled(cells, ["one", "height"])
    plots, design = plots.assign(x=x[:N, 1], y=cells.radar), PlotDesign(kind="spread")
    table = inventory(plots, tally=tally, design=design).details
    monkeypatch.setattr(scores, "DENSE_LIMIT", 40)
    pd.testing.assert_frame_equal(inventory(plots, tally=tally, design=design).details, table, rtol=1e-9)


def test_spreading_gains_nothing_over_the_candidates_themselves(cells):
    plots = cells[:N].assign(x=cells.height, y=cells.radar)
    designs = (PlotDesign(kind="spread", candidates=count) for count in (None, 4 * N, N))
    local, mixed, random = (row(inventory(plots, design=each), "field").se_mean ** 2 for each in designs)
    assert (mixed, random) == pytest.approx((0.75 * local + 0.25 * random, plots.observed.sem() ** 2))
    assert local < random / 2


def test_a_model_that_repeats_its_plots_cannot_shrink_the_error(cells):
    plots, tally, *_ = modelled(cells, ["one", "height"])
    plots = plots.drop(columns=["gradient_0", "gradient_1"]).assign(predicted=plots.observed)
    for variance in ("loo", "residual"):
        found = row(inventory(plots, tally=tally, variance=variance), "model_assisted")
        assert found.se_mean == pytest.approx((plots.observed - plots.held_out).sem())


def test_two_sources_follow_andersen(cells):
    plots, _, x, beta = modelled(cells, ["one", "height", "radar"])
    low, wall, z, alpha = modelled(cells, ["one", "radar"])
    points = cells[:500].assign(predicted=x[:500] @ beta, baseline=z[:500] @ alpha)
    plots = plots.assign(baseline=low.predicted)
    result = inventory(plots, points=points, baseline=Baseline(wall=wall), variance="residual")
    first, second = (((plots.observed - each) ** 2).sum() for each in (plots.baseline, plots.predicted))
    mean = (z @ alpha).mean() + (points.predicted - points.baseline).mean()
    found = row(result, "two_phase")
    expected = mean, first / (500 * N) + (1 - N / 500) * second / N**2, N - 6
    assert (found["mean"], found.se_mean**2, found.df) == pytest.approx(expected)


def test_model_based_is_recommended_only_for_purposive_plots_and_says_its_bias_is_unknown(cells):
    plots, tally, x, _ = modelled(cells, ["one", "height"])
    covariance = np.array([[30, -2], [-2, 0.2]])
    result = inventory(plots, tally=tally, covariance=covariance, design=PlotDesign(kind="purposive"))
    found = row(result, "model_based")
    assert found.se_mean**2 == pytest.approx(x.mean(axis=0) @ covariance @ x.mean(axis=0))
    assert found.recommended and "bias is unknown" in found.notes
    assert not row(inventory(plots, tally=tally, covariance=covariance), "model_based").recommended


def test_hierarchical_gives_the_figures_of_the_hmb_package(real_data):
    cells = pd.read_csv(real_data / "hmb" / "population.csv.gz").assign(one=1.0)
    x, z = (
        cells[["one", "hMAX", "h80", "CRR", "pVeg"]].to_numpy(),
        cells[["one", "B20", "B30", "B50"]].to_numpy(),
    )
    plots, beta = linear(x[:100], cells.GSV[:100].to_numpy())
    covariance = ((plots.observed - plots.predicted) ** 2).sum() / 95 * np.linalg.inv(x[:100].T @ x[:100])
    parts = [Moments.from_cells(z[at].T, x[at].T, x[at] @ beta) for at in (slice(100, 900), slice(900, 2100))]
    baseline = Baseline(wall=Tally.from_cells(z[:, 0], gradients=z.T), moments=parts[0] + parts[1])
    points = pd.DataFrame({"predicted": x[100:2100] @ beta, "baseline": 1.0})
    found = row(
        inventory(plots.assign(baseline=1.0), points=points, baseline=baseline, covariance=covariance),
        "hierarchical",
    )
    assert (found["mean"], found.se_mean**2) == pytest.approx((101.763877, 13.043117), abs=1e-6)


def test_hierarchical_does_not_take_the_cells_of_a_strip_for_independent():
    rng = np.random.default_rng(0)
    levels, strip = rng.normal(size=10), np.repeat(np.arange(10), 500)
    moments = Moments.from_cells(np.ones((1, 5000)), np.ones((1, 5000)), levels[strip], strip=strip)
    found = regressed_mean(
        np.ones((1, 1)), moments, np.zeros((1, 1)), 30, StripDesign(range(10), population=100)
    )
    assert found.variances == pytest.approx([0.9 * levels.var(ddof=1) / 10])


def test_one_plot_or_two_that_agree_take_the_variance_of_all():
    values = [*np.linspace(20, 180, 30), 95, 100, 100.5, 40, 150]
    result = inventory(
        pd.DataFrame({"observed": values, "domain": ["many"] * 30 + ["one", "luck", "luck", "two", "two"]})
    )
    one, luck, two = (row(result, "field", domain=f"domain={name}") for name in ("one", "luck", "two"))
    spread = np.std(values, ddof=1)
    assert (one.se_mean, luck.se_mean, two.se_mean, two.df) == pytest.approx((spread, spread / 2**0.5, 55, 1))
    assert (
        "variance of all plots" in one.notes
        and "agree too well" in luck.notes
        and "only 2 plots" in two.notes
    )


def test_a_class_that_every_plot_has_gets_an_interval_of_some_width():
    found = row(inventory(pd.DataFrame({"observed": np.ones(20)})), "field")
    assert (found.se_mean, found.ci_high) == (0, 1)
    assert found.ci_low == pytest.approx(0.8316, abs=0.005)  # Clopper and Pearson's, for 20 of 20
    assert "no variation" in found.notes


def test_carbon_and_co2e_state_their_factors(cells):
    result = inventory(cells[:N], variable="biomass")
    biomass, carbon, co2e = (
        row(each, "field") for each in (result, result.carbon(fraction=0.5), result.co2e())
    )
    assert (carbon["mean"], carbon.se_mean) == pytest.approx((biomass["mean"] / 2, biomass.se_mean / 2))
    assert co2e.ci_high == pytest.approx(biomass.ci_high * 0.47 * 44 / 12)
    assert "× 0.5" in carbon.notes and "0.47 × 44/12" in co2e.notes
    with pytest.raises(InputError, match="carbon fraction"):
        result.carbon(fraction=47)


def test_a_ratio_needs_the_same_plots_and_a_denominator(cells):
    biomass = inventory(cells[:N])
    ratio = biomass.per(
        inventory(cells[:N].assign(observed=(cells.stratum == "rich") * 1.0), variable="forest")
    )
    assert row(ratio, "field", "rich")["mean"] == pytest.approx(row(biomass, "field", "rich")["mean"])
    assert (
        np.isnan(row(ratio, "field", "poor")["mean"]) and "forest is 0" in row(ratio, "field", "poor").notes
    )
    with pytest.raises(InputError, match="same plots"):
        biomass.per(inventory(cells[1 : N + 1]))


def test_inputs_that_would_give_a_wrong_number_are_refused(cells):
    plots, tally, *_ = modelled(cells, ["one", "height"])
    sizes, drawn = tally.table, plots.assign(pre_stratum=plots.stratum)
    cases = {
        "must cover it all": lambda: inventory(plots, sizes.assign(cells=sizes.cells * 9), tally),
        "Say how they were chosen": lambda: inventory(plots, sizes, Tally(sizes.assign(strip="a"))),
        "weight of a plot is unknown": lambda: inventory(drawn),
        "no plot was drawn in 'bog'": lambda: inventory(
            drawn, design=PlotDesign(pre_strata={"poor": 1, "rich": 1, "bog": 1})
        ),
        "'probability' must be a number above 0": lambda: inventory(plots.assign(probability=0)),
        "has no column 'x'": lambda: inventory(plots, design=PlotDesign(kind="systematic")),
        "of one model": lambda: inventory(plots, tally=tally, covariance=np.eye(3)),
        "for a sample of strips": lambda: inventory(plots, variance="gregoire"),
        "has no rows": lambda: inventory(plots[:0]),
    }
    for message, call in cases.items():
        with pytest.raises(InputError, match=message):
            call()
