"""The carbon fraction applies once."""

import pandas as pd
import pytest

import sylvest as sv

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")

PLOTS = pd.DataFrame({"observed": [60.0, 120, 180]})
BIOMASS = sv.inventory(PLOTS, variable="biomass")


@pytest.mark.parametrize("options", [{}, {"fraction": 0.5}])
def test_co2e_of_carbon_adds_only_the_oxygen(options):
    yearly = BIOMASS.carbon(fraction=0.5).scaled(0.1, variable="yearly")
    assert yearly.co2e(**options).estimate().values == pytest.approx([22])


@pytest.mark.parametrize(
    "twice",
    [
        lambda: BIOMASS.carbon().carbon(),
        lambda: BIOMASS.co2e().co2e(),
        lambda: BIOMASS.co2e().carbon(),
        lambda: BIOMASS.carbon().co2e().co2e(),
        lambda: BIOMASS.carbon().co2e(fraction=0.5),
        lambda: BIOMASS.carbon().per(BIOMASS).carbon(),
    ],
)
def test_any_other_repeat_is_refused(twice):
    with pytest.raises(sv.InputError, match="applied twice"):
        twice()


def test_a_variable_that_was_measured_as_carbon_is_warned_of():
    carbon = sv.inventory(PLOTS, variable="tree_carbon")
    with pytest.warns(sv.SylvestWarning, match="give a fraction of 1"):
        carbon.co2e()
    assert carbon.co2e(fraction=1).estimate().values == pytest.approx([440])
