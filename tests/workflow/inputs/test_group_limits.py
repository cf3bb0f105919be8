"""The limit on strata × domains counts the pairs that occur."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from sylvest.errors import InputError
from sylvest.io import limits
from sylvest.workflow.inputs.area import check_group_count
from tests.workflow.surveys import SIDE, County, box


def test_nested_zones_count_once_and_crossed_ones_in_full():
    districts = np.arange(2500)
    nested = pd.DataFrame({"stratum": districts % 10, "domain_a": districts})
    check_group_count(pd.concat([nested] * 10))
    crossed = pd.DataFrame({"stratum": np.repeat(np.arange(10), 2500), "domain_a": np.tile(districts, 10)})
    with pytest.raises(InputError, match="25,000 strata × domains that occur"):
        check_group_count(crossed)
    with pytest.raises(InputError, match="20,008 strata × domains that occur"):
        check_group_count(crossed[:20_000].assign(domain_b="one"))
    with pytest.raises(InputError, match="6,250,000 strata × domains is past"):
        check_group_count(nested.assign(stratum=districts))


@pytest.mark.parametrize("strata", [{"file": "cover.gpkg", "field": "cover"}, {"file": "cover.tif"}])
def test_a_run_counts_the_pairs_that_share_land(tmp_path, monkeypatch, strata):
    county = County(tmp_path)
    county.raster("cover.tif", 1 + (county.rows >= 25))
    county.layer("towns.gpkg", name={name: box(0, 20 * n, SIDE, 20) for n, name in enumerate("abc")})
    unlimited = county.findings(strata=strata).table
    monkeypatch.setattr(limits, "GROUPS", replace(limits.GROUPS, most=4))
    pd.testing.assert_frame_equal(county.findings(strata=strata).table, unlimited)
    monkeypatch.setattr(limits, "GROUPS", replace(limits.GROUPS, most=3))
    with pytest.raises(InputError, match="4 strata × domains that occur"):
        county.findings(strata=strata)
