"""Groups of strata and of domains."""

import numpy as np
import pandas as pd
import pytest

import sylvest as sv
from sylvest.errors import InputError
from sylvest.workflow.simulate.audit import audit_survey
from tests.workflow.surveys import SIDE, County, box, row

STRIPS = {"file": "flown.gpkg", "design": "random"}
GROUPS = {"forest": ["Pine", "spruce"], "poor": ["open", "pine"]}
STRATA = {"file": "cover.gpkg", "field": "cover", "groups": GROUPS}
TOWNS = {"town": {"file": "towns.gpkg", "field": "name", "groups": {"coast": ["a", "c"]}}}
FIGURES = ["mean", "se_mean", "total", "ci_low", "ci_high", "df", "n_plots", "area_ha"]


@pytest.fixture
def county(tmp_path):
    county = County(tmp_path)
    bands = {name: box(0, 20 * n, SIDE, 20) for n, name in enumerate(("spruce", "pine", "open"))}
    towns = {name: box(20 * n, 0, 20, SIDE) for n, name in enumerate("abc")}
    county.layer("cover.gpkg", cover=bands)
    county.layer("towns.gpkg", name=towns)
    county.layer("merged.gpkg", cover={"forest": bands["spruce"] | bands["pine"], "open": bands["open"]})
    county.layer("coast.gpkg", name={"coast": towns["a"] | towns["c"], "b": towns["b"]})
    return county


@pytest.mark.parametrize("strips", [None, STRIPS])
def test_a_group_is_estimated_as_the_merged_zone_and_changes_no_other_row(county, strips):
    keys = ["domain", "stratum", "estimator"]
    table = county.findings(strips=strips, strata=STRATA, domains=TOWNS).table.set_index(keys)
    plain = county.findings(strips=strips).table.set_index(keys)
    pd.testing.assert_frame_equal(table.loc[plain.index], plain)

    coast = {"town_group": {"file": "coast.gpkg", "field": "name"}}
    merged = county.findings(strips=strips, domains=coast).table.query("domain == 'town_group=coast'")
    merged = merged.set_index(keys)
    np.testing.assert_allclose(table.loc[merged.index, FIGURES], merged[FIGURES])

    merged = county.findings(
        strips=strips, strata={"file": "merged.gpkg", "field": "cover"}, domains=coast
    ).table
    merged = merged.query("stratum == 'forest' and domain != 'town_group=b'").assign(stratum="group=forest")
    merged = merged.set_index(keys)
    np.testing.assert_allclose(table.loc[merged.index, FIGURES], merged[FIGURES])
    assert (table.groupby(keys[:2])["recommended"].sum() == 1).all()


def test_a_poststratified_group_is_the_sum_of_its_strata_with_their_covariance(county):
    result = county.run(strips=STRIPS, strata=STRATA, domains=TOWNS)
    strata, groups = (result["biomass"].estimate(by=by, total=True) for by in ("stratum", "stratum_group"))
    summed = strata.combine([[0, 1, 1], [1, 1, 0]], labels=["group=forest", "group=poor"])
    assert strata.labels == ("open", "pine", "spruce") and groups.labels == summed.labels
    np.testing.assert_allclose(groups.values, summed.values)
    np.testing.assert_allclose(groups.covariance, summed.covariance)
    assert row(result.table, "poststratified", stratum="group=forest")["recommended"]
    both = result["biomass"].estimate(by=["town", "town_group"])
    assert both.labels == ("town=a", "town=b", "town=c", "town_group=coast")

    pairs = pd.read_csv(county.folder / "out" / "group_covariance.csv").set_index(["first", "second"])
    assert pairs["covariance"]["group=forest", "group=poor"] == pytest.approx(groups.covariance[0, 1] / 96**2)
    page = (county.folder / "out" / "report.html").read_text(encoding="utf-8")
    assert "Groups of strata" in page and "Groups: town" in page and "“coast” (a and c)" in page


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (["pine", "sprcue"], "survey.toml: The group 'forest' of the strata names 'sprcue'.*'spruce'"),
        (["pine", "Pine"], "names a zone twice"),
        ([], "at least 1"),
        ("pine", "valid list"),
    ],
)
def test_bad_groups_are_refused(county, members, message):
    with pytest.raises(InputError, match=message):
        county.findings(strata=STRATA | {"groups": {"forest": members}})


def test_the_codes_of_a_raster_can_be_grouped(county):
    county.raster("codes.tif", 1 + county.rows // 20)
    table = county.findings(strata={"file": "codes.tif", "groups": {"forest": [1, 2]}}).table
    assert row(table, "field", stratum="group=forest")["area_ha"] == pytest.approx(96)
    with pytest.raises(InputError, match="names '7', which is no zone"):
        county.findings(strata={"file": "codes.tif", "groups": {"forest": [1, 7]}})


@pytest.mark.slow
def test_groups_are_audited(county):
    found = county.findings(strata=STRATA, domains=TOWNS)
    audit = audit_survey(found.analysis, found.table, repeats=50, workers=1)
    assert audit.query("stratum == 'group=forest'")["coverage"].notna().all()


def repeat_groups(county, repeats, seed=0):
    """Twelve of 60 strips at random, across strata that share a trend, with a fixed and biased model."""
    rng, rows = np.random.default_rng(seed), []
    cells = pd.DataFrame(
        {
            "strip": county.cols.ravel().astype(str),
            "stratum": np.array(["spruce", "pine", "open"])[county.rows.ravel() // 20],
            "domain_town": np.array(list("abc"))[(county.rows + county.cols).ravel() // 40],
            "observed": county.biomass.ravel(),
            "predicted": 5.0 * county.height.ravel(),
        }
    )
    sizes = cells.groupby(["stratum", "domain_town"], as_index=False).agg(cells=("strip", "size"))
    groups = {"stratum": {"forest": ["pine", "spruce"]}, "domain_town": {"coast": ["a", "b"]}}
    truth = {
        ("all", "group=forest"): cells.query("stratum != 'open'")["observed"].mean(),
        ("town_group=coast", "all"): cells.query("domain_town != 'c'")["observed"].mean(),
    }
    for _ in range(repeats):
        strips = np.sort(rng.choice(SIDE, 12, replace=False)).astype(str)
        flown = cells[cells["strip"].isin(strips)]
        tally = sv.Tally.from_cells(flown["predicted"], dict(flown[["strip", "stratum", "domain_town"]]))
        design = sv.StripDesign(list(strips), population=SIDE, weighting="design")
        table = sv.inventory(
            flown.sample(120, random_state=rng), sizes, tally, strips=design, groups=groups
        ).table
        rows.append(table[table["recommended"]])
    table = pd.concat(rows).join(pd.Series(truth, name="truth"), on=["domain", "stratum"], how="inner")
    return table.assign(covered=table["truth"].between(table["ci_low"], table["ci_high"]))


@pytest.mark.slow
def test_groups_are_unbiased_and_their_intervals_cover(county):
    for _, rows in repeat_groups(county, 200).groupby("domain"):
        assert abs((rows["mean"] - rows["truth"]).mean()) < 3 * rows["mean"].sem()
        assert 0.91 <= rows["covered"].mean() <= 0.99
