"""Small surveys for the estimators' tests."""

import numpy as np
import pandas as pd

from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.inventory import inventory


def strip_survey(seed=0, *, strips=12, plots=150, domains=3):
    """A tally, plots and sizes, in which strips miss some strata and domains."""
    rng = np.random.default_rng(seed)
    keys = [[f"s{i}" for i in range(strips)], ["poor", "rich", "young"], [f"d{i}" for i in range(domains)]]
    tally = pd.MultiIndex.from_product(keys, names=["strip", "stratum", "domain_town"]).to_frame(index=False)
    sizes = tally[["stratum", "domain_town"]].drop_duplicates().reset_index(drop=True)
    sizes["cells"] = rng.uniform(700, 1100, len(sizes)) * strips
    tally = tally[(rng.random(len(tally)) < 0.8) | ~tally["strip"].duplicated()].reset_index(drop=True)
    tally["cells"] = rng.uniform(20, 200, len(tally))
    tally["prediction_sum"] = tally["cells"] * rng.gamma(9, 10, len(tally))
    field = tally.sample(plots, replace=True, random_state=seed).iloc[:, :3].reset_index(drop=True)
    field["predicted"] = rng.gamma(9, 10, plots)
    field["observed"] = field["predicted"] * rng.gamma(20, 0.055, plots)
    return tally, field, sizes


def of_strips(
    tally, plots, sizes, *, kind="random", probabilities=None, population=None, weighting=None, **options
):
    counted = Tally(tally)
    population = population or 10 * len(counted.strips)
    design = StripDesign(
        counted.strips, population=population, kind=kind, probabilities=probabilities, weighting=weighting
    )
    return inventory(plots, sizes, counted, strips=design, **{"cell_area": 250, **options})


def row(result, estimator, stratum="all", domain="all"):
    table = result.details
    found = table[(table.estimator == estimator) & (table.stratum == stratum) & (table.domain == domain)]
    assert len(found) == 1
    return found.iloc[0]


def recommended(result, stratum="all", domain="all"):
    table = result.table
    (name,) = table.estimator[table.recommended & (table.stratum == stratum) & (table.domain == domain)]
    return name


def linear(x, y):
    """The plots' columns of a least-squares fit, with each plot really left out, and the coefficients."""
    beta = np.linalg.lstsq(x, y)[0]
    held_out = [x[i] @ np.linalg.lstsq(np.delete(x, i, 0), np.delete(y, i))[0] for i in range(len(y))]
    gradients = {f"gradient_{j}": column for j, column in enumerate(x.T)}
    return pd.DataFrame({"observed": y, "predicted": x @ beta, "held_out": held_out, **gradients}), beta
