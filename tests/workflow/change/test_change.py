import json
import shutil

import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pytest
import rasterio
from pyproj import CRS, Transformer

from sylvest.errors import InputError, recorded_warnings
from sylvest.frame.strips import tile_strips
from sylvest.simulation.demo.files import write_demo
from sylvest.workflow.analyse import analyse
from sylvest.workflow.change.flights import compare_canopies
from sylvest.workflow.inputs.opening import load_inputs
from sylvest.workflow.inputs.reading import Machine
from sylvest.workflow.outputs.result import Result
from sylvest.workflow.run import run
from sylvest.workflow.survey import load_survey
from tests.workflow.surveys import County

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")]

CLASSES = ["deforestation", "degradation", "untouched"]
COLUMN = 'column = "change_class"'
SECOND = 'files = "laz/2025/*.laz"'


class Demo:
    """A small change demo, of which each test runs its own variant."""

    def __init__(self, folder):
        self.folder = folder
        self.truth = whole(write_demo(folder, change=True, size=0.2, n_plots=150))["mean"]
        self.plots = pd.read_csv(folder / "plots.csv")

    def run(self, *edits, more="", plots=None, outputs=False):
        text = (self.folder / "survey.toml").read_text(encoding="utf-8") + more
        for old, new in edits:
            assert old in text
            text = text.replace(old, new)
        (self.plots if plots is None else plots).to_csv(self.folder / "plots.csv", index=False)
        (self.folder / "variant.toml").write_text(text, encoding="utf-8")
        if outputs:
            return run(self.folder / "variant.toml", workers=1)
        survey = load_survey(self.folder / "variant.toml").model_copy(update={"domains": {}})
        with recorded_warnings() as warnings:
            findings = analyse(load_inputs(survey), Machine(1, cache=self.folder / ".sylvest-cache"))
        return Result(findings, warnings)

    def second_flight(self, name, change):
        """The edit of survey.toml that takes a changed copy of the second flight."""
        (self.folder / name).mkdir(exist_ok=True)
        for tile in (self.folder / "laz" / "2025").iterdir():
            change(laspy.read(tile)).write(self.folder / name / tile.name)
        return SECOND, f'files = "{name}/*.laz"'

    def assert_near_truth(self, result, errors=3):
        found = whole(result.table.query("recommended"))
        for name in found.index.intersection(self.truth.index):
            assert abs(found["mean"][name] - self.truth[name]) < errors * found.se_mean[name], name


def whole(table):
    return table.query("domain == 'all' and stratum == 'all'").set_index("variable")


def said(result, text):
    return any(text in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    return Demo(tmp_path_factory.mktemp("change"))


@pytest.fixture(scope="module")
def plain(demo):
    result = demo.run(
        more='\n[variables.biomass_2]\nformula = "agb_2 ~ h_p70_first_2 * d0_first_2"\n', outputs=True
    )
    shutil.copytree(demo.folder / "results", demo.folder / "plain")
    return result


def test_estimates_are_near_the_truth_and_add_up(demo, plain):
    demo.assert_near_truth(plain)
    assert not said(plain, "disagree")
    table = plain.table
    assert (table.groupby(["variable", "domain", "stratum"]).recommended.sum() == 1).all()
    areas = table[table.variable.isin(CLASSES)].groupby(["domain", "stratum", "estimator"])
    np.testing.assert_allclose(areas["mean"].sum(min_count=1).dropna(), 1)
    totals = whole(table.query("estimator == 'model_assisted'")).total
    assert totals[[f"biomass_change_{name}" for name in CLASSES]].sum() == pytest.approx(
        totals.biomass_change
    )
    assert totals.biomass_change_co2e_per_year == pytest.approx(totals.biomass_change * 0.47 * 44 / 12 / 10)
    cleared = totals.biomass_change_deforestation * 0.47 * 44 / 12 / 10
    assert totals.biomass_change_deforestation_co2e_per_year == pytest.approx(cleared)
    mapped = plain["biomass_change_by_mapped_class"]
    by_class = mapped.estimate("model_assisted", by="stratum", total=True)
    assert by_class.sum().values == pytest.approx(mapped.estimate(total=True).values)
    field = whole(table.query("estimator == 'field'"))
    assert field["mean"].biomass_change == pytest.approx((demo.plots.agb_2 - demo.plots.agb_1).mean())


def test_change_within_a_class_is_not_called_exact_in_a_zone_with_no_such_plot(demo, plain):
    degraded = demo.plots.query("change_class == 'degradation'")
    usual = np.sqrt(np.mean((degraded.agb_2 - degraded.agb_1) ** 2))
    rows = plain.table.query("variable == 'biomass_change_degradation' and estimator == 'model_assisted'")
    rows = rows.dropna(subset="se_mean")
    assert (rows.se_mean >= 0.999 * usual * np.sqrt(2) / (rows.n_plots + 2)).all() and len(rows) > 4


def test_maps_hold_what_was_tallied(demo, plain):
    folder, synthetic = demo.folder / "plain", whole(plain.table.query("estimator == 'synthetic'"))["mean"]
    with (
        rasterio.open(folder / "change_class.tif") as classes,
        rasterio.open(folder / "biomass_change.tif") as change,
    ):
        codes, values = classes.read(1, masked=True), change.read(1, masked=True)
    record = json.loads((folder / "run.json").read_text(encoding="utf-8"))["change"]
    for name, code in record["classes"]["codes"].items():
        assert (codes == code).mean() == pytest.approx(synthetic[name], abs=0.02)
    assert values.mean() == pytest.approx(synthetic.biomass_change, abs=2)
    with rasterio.open(folder / "metrics.tif") as metrics:
        bands = dict(zip(metrics.descriptions, metrics.read(), strict=True))
    np.testing.assert_array_equal(bands["d0_first_diff"], bands["d0_first_2"] - bands["d0_first_1"])
    right = (plain.plots.held_out_class == demo.plots.change_class).mean()
    assert pd.read_csv(folder / "change_accuracy.csv").accuracy[0] == pytest.approx(right)
    assert pd.read_csv(folder / "change_matrix.csv").n_plots.sum() == 150


def test_the_papers_choice_of_predictors_and_equations_reaches_the_report(demo):
    choose = 'choose = [["h_p70_first_diff", "h_p90_first_diff"], ["d0_first_diff", "d2_first_diff"]]'
    result = demo.run(
        ('predictors = "h_p70_first_diff + d0_first_diff + d0_first_1"', choose),
        ('approach = "direct"', 'by_class = "mapped"\nby = { untouched = "stratum" }'),
        outputs=True,
    )
    demo.assert_near_truth(result)
    models = pd.read_csv(demo.folder / "results" / "class_models.csv")
    assert len(models) == 4 and models.query("chosen").accuracy.item() == models.accuracy.max()
    own = result.plots.query("mapped_class == 'untouched' and stratum == 'pine'")
    terms = [own[f"h_p70_first_{n}"] * own[f"d0_first_{n}"] for n in (1, 2)]
    x = np.c_[np.ones(len(own)), own.h_p70_first_diff, own.d0_first_diff, terms[1] - terms[0]]
    fitted = x @ np.linalg.lstsq(x, own.agb_2 - own.agb_1)[0]
    np.testing.assert_allclose(own.biomass_change_predicted, fitted, atol=1e-3)
    page = (demo.folder / "results" / "report.html").read_text(encoding="utf-8")
    for words in ("of 4 candidates", "Its deviance was", "mapped class and within untouched by stratum"):
        assert words in page


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (('approach = "direct"', 'by = "owner"'), "names 'owner', which is no metric"),
        (("predictors =", 'choose = [["d0_frist_diff"]]\npredictors ='), "names 'd0_frist_diff'"),
        (("predictors =", "# predictors ="), "needs `predictors`, or lists"),
    ],
)
def test_unknown_candidates_and_divisions_are_refused(demo, edit, message):
    with pytest.raises(InputError, match=message):
        demo.run(edit)


def test_rules_other_approaches_and_a_class_with_no_plots(demo):
    rules = 'rules = { cleared = "agb_2 < 0.1 * agb_1", burnt = "agb_2 < -1", thinned = "stems_2 < 0.7 * stems_1" }'
    more = '\n[change.variables.b]\nformula = "agb ~ h_p70_first + d0_first"\napproach = "{}"\n'
    more = (
        more.format("ratio") + "max_ratio = { cleared = 1 }" + more.format("difference").replace(".b]", ".c]")
    )
    result = demo.run((COLUMN, rules), more=more)
    best = whole(result.table.query("recommended"))
    for name in ("b_change", "c_change"):
        assert abs(best["mean"][name] - demo.truth.biomass_change) < 3 * best.se_mean[name]
    cleared = (demo.plots.agb_2 < 0.1 * demo.plots.agb_1).mean()
    assert result["cleared"].estimate("field").values == pytest.approx(cleared)
    assert said(result, "no plot is of the class 'burnt'")
    assert best["mean"].burnt == 0 and best.ci_high.burnt > 0.01 and best.notes.burnt


def test_plots_measured_once_count_for_their_date(demo):
    plots = demo.plots.copy()
    plots.loc[:19, ["agb_1", "change_class"]] = plots.loc[130:, ["agb_2", "change_class"]] = np.nan
    result = demo.run(plots=plots)
    demo.assert_near_truth(result)
    assert said(result, "40 of 150 plots have biomass at one date only")
    field = whole(result.table.query("estimator == 'field'"))
    assert field["mean"].biomass_change == pytest.approx(plots.agb_2.mean() - plots.agb_1.mean())
    assert (field.n_plots.biomass_change, field.n_plots.untouched) == (150, 110)


def test_unmeasured_plots_leave_their_weight_to_their_stratum(tmp_path):
    county, rng = County(tmp_path), np.random.default_rng(0)
    cleared = rng.random(county.rows.shape) < np.where(county.rows < 25, 0.6, 0.1)
    county.raster("later.tif", np.where(cleared, 0.5, 1) * county.height + rng.normal(0, 2, cleared.shape))
    plots = county.plots.rename(columns={"agb": "agb_1"}).assign(cleared=county.on_plots(cleared))
    plots = plots.assign(agb_2=plots.agb_1 * (1.1 - plots.cleared), north=county.on_plots(county.rows) < 25)
    plots["fate"] = np.where(plots.cleared, "cleared", "kept")
    plots.loc[plots.index[plots.north][:30], ["agb_1", "agb_2", "fate", "cleared"]] = np.nan
    plots.loc[plots.index[~plots.north][0], "agb_1"] = np.nan
    county.write_plots(plots)
    change = {
        "classes": {"column": "fate", "predictors": "h_diff"},
        "variables": {"b": {"formula": "agb ~ h"}},
    }
    found = county.findings(
        rasters={"h_1": "height.tif", "h_2": "later.tif"},
        plots={"design": "stratified"},
        variables={},
        change=change,
    )
    by_stratum = plots.assign(paired=plots.agb_2 - plots.agb_1).groupby("north").mean(numeric_only=True)
    expected = np.array([35, 25]) / 60 @ by_stratum
    field = whole(found.table.query("estimator == 'field'"))["mean"]
    assert field.b_change == pytest.approx(expected.agb_2 - expected.agb_1)
    assert field.b_change_by_mapped_class == pytest.approx(expected.paired)
    shares = found.tables["change_matrix.csv"].groupby("observed").area_share.sum()
    assert shares.cleared == pytest.approx(expected.cleared)


def test_strips(demo):
    boundary = gpd.read_file(demo.folder / "boundary.gpkg")
    strips = tile_strips(boundary.geometry[0], azimuth=0, width=32)
    strips[::2].set_crs(boundary.crs).to_file(demo.folder / "flown.gpkg")
    result = demo.run(
        more=f'\n[strips]\nfile = "flown.gpkg"\ndesign = "systematic"\npopulation = {len(strips)}\n'
    )
    demo.assert_near_truth(result)
    best = whole(result.table.query("recommended"))
    assert best.estimator.biomass_change == "poststratified"
    assert best["mean"][CLASSES].sum() == pytest.approx(1)


def raised(cloud, by):
    cloud.z = cloud.z + by
    return cloud


def test_flights_that_disagree_in_height_and_density(demo, plain):
    edit = demo.second_flight("raised", lambda cloud: raised(cloud[np.arange(0, len(cloud), 2)], 0.6))
    result = demo.run(edit)
    assert said(result, "the second lies 0.60 m above") and said(result, "disagree in density")
    demo.assert_near_truth(result)


def test_an_offset_is_found_without_classified_ground(demo):
    def unclassified(cloud):
        cloud.classification = np.ones(len(cloud), np.uint8)
        return raised(cloud, -1)

    assert said(demo.run(demo.second_flight("unclassified", unclassified)), "m below the first")


def test_a_canopy_that_thins_where_nothing_was_lost_is_reported():
    plots = pd.DataFrame({"cover_first_1": [0.8] * 6, "cover_first_2": 0.6, "cover_first_diff": -0.2})
    plots = plots.assign(n_first_ratio=1.0, pulse_density_1=2, pulse_density_2=2, h_p90_first_diff=1.0)
    with recorded_warnings() as warnings:
        compare_canopies(plots, np.zeros(6, bool))
        compare_canopies(plots, np.ones(6, bool))
    assert len(warnings) == 1 and "canopy density by -0.20" in warnings[0]


def test_an_explosive_ratio_is_reported_and_can_be_capped(demo):
    plots = demo.plots.copy()
    plots.loc[plots.agb_1.between(1, 15), "agb_1"] = 0.05
    edits = [('approach = "direct"', 'approach = "ratio"'), ("h_p70_first * d0_first", "h_p70_first")]
    assert said(demo.run(*edits, plots=plots), "Set `max_ratio`")
    assert not said(demo.run(*edits, more="max_ratio = 1.5", plots=plots), "Set `max_ratio`")


def test_another_datum_is_refused_until_each_flight_has_its_own_terrain(demo, plain):
    edit = demo.second_flight("ellipsoid", lambda cloud: raised(cloud, 40))
    with pytest.raises(InputError, match=r'about 40 m above.*terrain = "own"'):
        demo.run(edit)
    result = demo.run((edit[0], edit[1] + '\nterrain = "own"'))
    np.testing.assert_allclose(result.plots.h_p70_first_2, plain.plots.h_p70_first_2, atol=0.25)


def test_another_crs_gives_the_same_estimates(demo, plain):
    def reprojected(cloud):
        x, y = Transformer.from_crs(25832, 25833, always_xy=True).transform(cloud.x, cloud.y)
        header = laspy.LasHeader(version="1.4", point_format=6)
        header.scales, header.offsets = np.full(3, 0.001), np.array([x[0], y[0], 0]).round()
        header.add_crs(CRS(25833))
        moved = laspy.LasData(header)
        moved.x, moved.y, moved.z = x, y, cloud.z
        for name in ("return_number", "number_of_returns", "classification"):
            moved[name] = np.asarray(cloud[name])
        return moved

    result = demo.run(demo.second_flight("zone_33", reprojected))
    assert said(result, "the second in EPSG:25833") and not said(result, "disagree")
    found, expected = (each["biomass_change"].estimate() for each in (result, plain))
    assert found.values == pytest.approx(expected.values, abs=0.1 * expected.se[0])


def test_a_smaller_second_flight_is_refused_or_leaves_its_area_in(demo, plain):
    edge = demo.plots.x.quantile(0.8)
    edit = demo.second_flight("west", lambda cloud: cloud[np.flatnonzero(cloud.x < edge)])
    with pytest.raises(InputError, match=r"have no predictors.*max_missing"):
        demo.run(edit)
    result = demo.run(edit, ("[area]", "[area]\nmax_missing = 0.5"))
    demo.assert_near_truth(result, errors=4)
    best = whole(result.table.query("estimator == 'model_assisted'"))
    assert best.total[CLASSES].sum() == pytest.approx(whole(plain.table).area_ha.iloc[0])
    parts = best.total[[f"biomass_change_{name}" for name in CLASSES]]
    assert parts.sum() == pytest.approx(best.total.biomass_change)


def test_rasters_of_two_dates_need_no_lidar(demo, plain):
    bands = "".join(
        f'{name}_{date} = "plain/metrics.tif|layername={name}_{date}"\n'
        for name in ("h_p70_first", "d0_first")
        for date in (1, 2)
    )
    result = demo.run(("[lidar]", "[rasters]"), ('files = "laz/2015/*.laz"', bands), (SECOND, ""))
    demo.assert_near_truth(result)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ((SECOND, 'files = "laz/**/*.laz"'), "belong to both dates"),
        ((SECOND, ""), "two flights need"),
        (("d0_first_diff", "d0_first"), "'d0_first' without a date"),
        (("d0_first_diff", "d0_frist_diff"), "Did you mean 'd0_first_diff'"),
        ((COLUMN, 'column = "fate"'), "no column 'fate'"),
        ((COLUMN, ""), "either `rules`"),
        ((COLUMN, 'rules = { metrics = "agb_2 < 1" }'), "taken by another output"),
        (('"agb ~', '"volume ~'), "no column 'volume_1'"),
        (('approach = "direct"', 'approach = "drect"'), "Did you mean 'direct'"),
    ],
)
def test_refusals(demo, edit, cause):
    with pytest.raises(InputError, match=cause):
        demo.run(edit)


def test_repeats_of_the_demo_are_unbiased_and_cover():
    from benchmarks.change import measure

    table = measure(400, ["direct"])
    assisted = table.xs("model_assisted", level="estimator")
    # Three Monte Carlo standard errors are 0.15 for the bias and 0.033 for the coverage.
    assert (assisted.bias_in_se.abs() < 0.2).all() and assisted.coverage.between(0.917, 0.983).all()
    assert assisted.se.direct_change < 0.5 * table.se["direct_change", "field"]
