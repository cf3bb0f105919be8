from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from sylvest.errors import InputError
from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.inventory import inventory
from sylvest.estimation.registry import ESTIMATORS
from sylvest.models.fit import fit
from sylvest.simulation.design import Design
from sylvest.simulation.papers.hedmark import FORMULA, UNITS
from sylvest.simulation.populations.population import Layout
from sylvest.simulation.study import simulate
from sylvest.simulation.trial import Procedure, Trial


def whole(table):
    return table.query("domain == 'all' and stratum == 'all'").set_index("estimator")


@pytest.mark.parametrize("strips", [None, 10])
def test_a_repeat_gives_what_a_run_gives_from_the_same_sample(square, strips):
    """The run's way: every cell predicted and tallied, and the tables handed to `inventory`."""
    labels = {"stratum": square.layout.zone.astype(str), "domain_side": np.arange(22_500) % 150 // 75}
    layout = Layout.from_mask(np.ones((150, 150), bool), 16.0, labels).with_strips(48)
    population, design = (
        replace(square, layout=layout),
        Design(plots=120, strips=strips),
    )
    cells = pd.DataFrame(population.columns()).join(layout.zones.iloc[layout.zone].reset_index(drop=True))
    analysis = Procedure(
        model=fit("agb ~ lidar + radar", cells[:99], link="log"),
        baseline=None,
        estimators=tuple(ESTIMATORS),
        variance="loo",
        refit=True,
        fit_in=None,
    )
    trial = Trial(population, design, analysis)
    found = trial.figures(np.random.default_rng(5))

    rng = np.random.default_rng(5)
    flown = design.draw_strips(design.strip_probabilities(layout), rng)
    keys = ["stratum", "domain_side", *["strip"] * bool(strips)]
    cells["strip"] = cells.index // 450
    plots, seen = (
        cells.iloc[design.draw_plots(population, flown, rng).cells],
        cells[cells["strip"].isin(flown)],
    )
    model = fit("agb ~ lidar + radar", plots, link="log")
    tally = Tally.from_cells(model.predict(seen), dict(seen[keys]), gradients=model.gradient(dict(seen)))
    rows = plots[keys].assign(observed=plots["agb"], predicted=model.fitted, held_out=model.held_out)
    rows = rows.assign(**{f"gradient_{j}": row for j, row in enumerate(model.gradient(dict(plots)))})
    sizes = cells.value_counts(keys[:2]).reset_index(name="cells")
    flight = StripDesign(flown, population=50, weighting="design") if strips else None
    table = inventory(rows, sizes, tally, strips=flight, covariance=model.covariance).table

    targets = list(zip(*trial.labels, strict=True))
    assert set(table["estimator"]) == set(found.estimators) - {"eblup"}  # no domain has few plots
    for row in table.itertuples():
        at = found.estimators.index(row.estimator), targets.index((row.domain, row.stratum))
        ours = [each[at] for each in (found.mean, found.se, found.low, found.high)]
        np.testing.assert_allclose(ours, [row.mean, row.se_mean, row.ci_low, row.ci_high], rtol=1e-5)
        assert row.recommended == (found.recommended[at[1]] == row.estimator)
    by_side = cells.groupby("domain_side")["agb"].mean()
    assert trial.truth[targets.index(("side=1", "all"))] == pytest.approx(by_side["1"])


def test_simple_random_sampling_has_its_textbook_error(square):
    row = whole(simulate(square, Design(plots=100), estimators=["field"], repeats=400)).loc["field"]
    assert row["truth"] == pytest.approx(square.values.mean())
    assert abs(row["bias"]) < 3 * row["bias_mc"]
    assert abs(row["se_observed"] - square.values.std() / 10) < 3 * row["se_observed_mc"]


@pytest.mark.slow
def test_the_county_has_the_papers_units(county):
    for zone, unit in enumerate(UNITS.itertuples()):
        values = county.values[county.layout.zone == zone]
        assert len(values) * 32**2 == pytest.approx(unit.cells, rel=0.005)
        assert (values.mean(), values.std()) == pytest.approx((unit.mean, unit.sd), rel=0.07)
    assert len(county.layout.strip_starts) == 626


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ({}, {"estimators": ["ratio"], "formula": "agb ~ radar"}, "'ratio' does not apply.*'model_assisted'"),
        ({}, {"estimators": ["feild"]}, "Did you mean 'field'"),
        ({}, {"formula": "agb ~ lidr"}, "Did you mean 'lidar'"),
        ({}, {"formula": "radar ~ lidar"}, "must predict"),
        ({}, {"variance": "gregoire"}, "sample of strips"),
        ({}, {"repeats": 1}, "`repeats` is 1"),
        ({"points": 500}, {}, "need a model"),
        ({"strips": 5}, {"formula": "agb ~ lidar"}, "Give their width"),
    ],
)
def test_impossible_studies_are_explained(square, design, options, message):
    with pytest.raises(InputError, match=message):
        simulate(square, Design(plots=50, **design), **options)


@pytest.mark.slow
def test_one_seed_gives_one_result_for_any_workers(county):
    options = {"formula": FORMULA, "link": "log", "repeats": 30}
    one, two, other = (
        simulate(county, Design(strips=30, plots=200), **options, seed=seed, workers=workers)
        for seed, workers in [(1, 1), (1, 2), (2, 1)]
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert not one["bias"].equals(other["bias"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({"plot_design": "stratified", "allocation": {"0": 1, "1": 3}}, {}),
        ({"plot_design": "systematic"}, {}),
        ({"plot_design": "spread", "spread": ["radar", "x"]}, {}),
        ({"tract": [(0, 0), (32, 0), (0, 32)]}, {}),
        ({"points": 600}, {"baseline": "agb ~ radar"}),
        ({"strips": 20, "strip_design": "pps"}, {"baseline": "agb ~ radar"}),
        ({"strips": 25, "plots_everywhere": True}, {}),
    ],
)
def test_each_design_is_analysed_as_it_was_drawn(square, design, options):
    table = simulate(
        square.with_strips(48), Design(plots=200, **design), formula="agb ~ lidar", **options, repeats=200
    )
    for _, row in whole(table).loc[["field", "recommended"]].iterrows():
        assert abs(row["bias"]) < 3.5 * row["bias_mc"]
        assert row["se_estimated"] / row["se_observed"] == pytest.approx(1, abs=0.16)
        assert row["coverage"] > 0.9
