"""The demo of carbon: a crew's tree list, and a truth from which the equation and the factors are off."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import shapely

from sylvest.estimation.results import CO2_PER_CARBON
from sylvest.models.allometry.tables import load_equations
from sylvest.simulation.demo.landscape import Landscape

FLOWN = date(2024, 7, 15)
_SPECIES = {"pine": "Pinus sylvestris", "spruce": "Picea abies", "birch": "Betula pubescens"}
_EQUATION, _ERROR, _SCATTER = "marklund1988", 0.04, 0.15
_FRACTION, _ROOTS, _LITTER = (0.47, 0.013), (0.24, 0.05), (6.0, 1.2)
_FIRST_DAY, _PLOTS_A_DAY, _HEIGHT_EVERY = date(2024, 6, 3), 4, 5

TREES_TOML = f"""
[plots.trees]
file = "trees.csv"           # every {_HEIGHT_EVERY}th tree has a height, and a curve gives the rest
keep = "status == 'live'"
# The equation comes with no errors, so these are stated: that of its level, and a single tree's.
equations.agb = {{ equation = "{_EQUATION}", error = {_ERROR}, scatter = {_SCATTER} }}

[carbon]
variable = "biomass"
fraction = {{ value = {_FRACTION[0]}, se = {_FRACTION[1]}, source = "made up for the demo" }}
root_to_shoot = {{ value = {_ROOTS[0]}, se = {_ROOTS[1]}, source = "made up for the demo" }}
litter = {{ value = {_LITTER[0]}, se = {_LITTER[1]}, source = "made up for the demo" }}
"""


def carbon_survey(landscape: Landscape, plots: pd.DataFrame, seed: int) -> dict[str, pd.DataFrame]:
    """By file: the plots, their trees, and the truth. Each stated error is drawn once for the landscape."""
    rng, (trees,) = np.random.default_rng([seed, 2]), landscape.dates
    level, fraction, roots, litter = (rng.normal(*each) for each in ((1, _ERROR), _FRACTION, _ROOTS, _LITTER))
    species, is_live = _species(landscape, rng), rng.random(trees.height.shape) > 0.02
    mass = np.zeros(trees.height.shape)
    for code, name in enumerate(_SPECIES.values()):
        rows = load_equations(_EQUATION).of("aboveground")
        equation = next(row for row in rows if name in row.species and "height" in row.reads)
        own = (species == code) & is_live & (trees.height > 0)
        mass[own] = equation.expression.evaluate({"dbh": trees.diameter[own], "height": trees.height[own]})
    mass *= level * rng.lognormal(-(_SCATTER**2) / 2, _SCATTER, mass.shape) / 1000
    biomass = landscape.truth({"biomass": mass})
    above = biomass["mean"] * fraction
    total = above * (1 + roots) + litter
    means = {"aboveground_carbon": above, "belowground_carbon": above * roots, "litter_carbon": litter}
    means |= {"total_carbon": total, "total_co2e": total * CO2_PER_CARBON}
    days = [_FIRST_DAY + timedelta(number // _PLOTS_A_DAY) for number in range(len(plots))]
    return {
        "plots.csv": plots[["plot_id", "x", "y"]].assign(date=days),
        "trees.csv": _tree_list(landscape, plots, species, is_live),
        "truth.csv": pd.concat(
            [biomass, *(biomass.assign(variable=k, mean=each) for k, each in means.items())]
        ),
    }


def _species(landscape: Landscape, rng: np.random.Generator) -> np.ndarray:
    """Three trees in four are of the cover map's species."""
    codes = rng.integers(len(_SPECIES), size=landscape.x.shape)
    is_typical = rng.random(codes.shape) < 0.75
    for code, name in enumerate(_SPECIES):
        if name in landscape.cover:
            codes[is_typical & shapely.contains_xy(landscape.cover[name], landscape.x, landscape.y)] = code
    return codes


def _tree_list(
    landscape: Landscape, plots: pd.DataFrame, species: np.ndarray, is_live: np.ndarray
) -> pd.DataFrame:
    """A plot with no live tree has a row with its id alone."""
    (trees,) = landscape.dates
    near, inside = landscape.in_plots(plots["x"].to_numpy(), plots["y"].to_numpy())
    inside &= trees.height.flat[near] > 0
    inside &= (inside & is_live.flat[near]).any(axis=1)[:, None]
    plot, slot = np.nonzero(inside)[0], near[inside]
    has_height = np.arange(len(slot)) % _HEIGHT_EVERY == 0
    columns = {
        "plot_id": plots["plot_id"].to_numpy()[plot],
        "species": np.array(list(_SPECIES.values()))[species.flat[slot]],
        "status": np.where(is_live.flat[slot], "live", "dead"),
        "dbh": trees.diameter.flat[slot].astype(float).round(1),
        "height": np.where(has_height, trees.height.flat[slot].astype(float).round(1), np.nan),
    }
    return plots[["plot_id"]].merge(pd.DataFrame(columns), how="left")
