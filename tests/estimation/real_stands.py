"""Square stands whose every cell is known, on Bonanza Creek and made up, and their estimates in many samples."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sylvest.estimation.builder import StandRows, survey_data
from sylvest.estimation.core.patches import Patches
from sylvest.estimation.core.predictions import PlotPredictions, PredictionSums
from sylvest.estimation.core.reporting_units import Location, ReportingUnits
from sylvest.estimation.core.sample import SampleRows
from sylvest.estimation.core.stand_layout import StandLayout
from sylvest.estimation.limits import FieldValues
from sylvest.estimation.stands import StandEstimates
from sylvest.models.fit import fit
from sylvest.models.plot_predictions import predict_plots

PREDICTORS = ("neighbour", "tree_cover")
CELL_AREA, OWNER_SIDE = 169.0, 3000


@cache
def cells_of(data):
    """Biomass is 0.3 height². The nearest cell's biomass is a strong predictor, and Landsat's tree cover a weak one."""
    cells = pd.read_csv(data / "bonanza-creek" / "cells.csv.gz")
    places, biomass = cells[["x", "y"]].to_numpy(), 0.3 * cells["canopy_height"].to_numpy() ** 2
    return cells.assign(biomass=biomass, neighbour=biomass[KDTree(places).query(places, 2)[1][:, 1]])


def squares(cells, side):
    return cells.groupby([cells.x // side, cells.y // side]).ngroup().to_numpy()


def estimated(name, observed, at_plots, stands):
    whole, plots = ReportingUnits.of(pd.DataFrame(), ""), SampleRows(Location(np.zeros(len(observed), int)))
    survey = survey_data(whole, None, plots, observed, model=at_plots, predictions=stands)
    return StandEstimates.of(survey, name, FieldValues.of(survey.sample, observed), 0.95)


def covered_where_stands_stray(share, name, repeats):
    """Per cent, of 900 stands of 4 ha with 150 plots, where a `share` of the residual variance is each stand's own."""
    rng, covered = np.random.default_rng(0), []
    centres, steps = np.indices((30, 30)).reshape(2, -1).T * 200.0, np.indices((3, 3)).reshape(2, -1).T - 1
    places = (centres[:, None] + 66 * steps).reshape(-1, 2)
    patches = Patches.of_squares(np.arange(8100) // 9, places, np.full(8100, 4e4 / 9))
    for _ in range(repeats):
        mapped, stand = rng.uniform(80, 200, 900), rng.integers(900, size=150)
        effects, noise = rng.normal(0, 25 * share**0.5, 900), 25 * (1 - share) ** 0.5
        predicted = rng.normal(mapped[stand], 20)
        observed, truth = (
            rng.normal(predicted + effects[stand], noise),
            rng.normal(mapped + effects, noise / 10),
        )
        at = centres[stand] + rng.uniform(-100, 100, (150, 2))
        layout = StandLayout(np.full(900, 4e4), 400.0, patches, np.full(900, -1), at, np.arange(150), stand)
        stands = StandRows(layout, PredictionSums(np.full(900, 100.0), 100 * mapped))
        found = estimated(name, observed, PlotPredictions(predicted), stands)
        covered.append((found.low < truth) & (truth < found.high))
    return 100 * np.mean(covered)


def judged(data, predictor, side, *, repeats=40, plots=300, estimators=("kriged", "eblup")):
    """Per cent covered, of all stands, by fifth of prediction and of owners; and the root mean square errors."""
    cells, rng = cells_of(data), np.random.default_rng(0)
    stand = squares(cells, side)
    means, counts = cells.groupby(stand).mean(), np.bincount(stand).astype(float)
    owner = squares(cells, OWNER_SIDE)[np.unique(stand, return_index=True)[1]]
    truth = np.append(means.biomass, np.bincount(owner, counts * means.biomass) / np.bincount(owner, counts))
    by_patch = cells.assign(stand=stand).groupby([stand, squares(cells, max(side / 8, 50))])
    centres = by_patch.mean()
    patches = Patches.of_squares(
        centres.stand.to_numpy(int), centres[["x", "y"]].to_numpy(), by_patch.size().to_numpy() * CELL_AREA
    )
    found = []
    for _ in range(repeats):
        at = rng.choice(len(cells), plots, replace=False)
        sample = cells.iloc[at]
        model = fit(f"biomass ~ {predictor}", sample)
        layout = StandLayout(
            counts * CELL_AREA,
            CELL_AREA,
            patches,
            owner,
            sample[["x", "y"]].to_numpy(),
            np.arange(plots),
            stand[at],
        )
        plain, gradient = model.linearise({predictor: means[predictor].to_numpy()})
        at_plots = predict_plots(model, {predictor: sample[predictor].to_numpy()}, model.held_out)[0]
        sums = PredictionSums(counts, plain * counts, np.array(gradient) * counts)
        low, high = np.quantile(plain, [0.2, 0.8])
        for name in estimators:
            own = estimated(name, sample.biomass.to_numpy(), at_plots, StandRows(layout, sums))
            covered, of_owners = np.split(100 * ((own.low <= truth) & (truth <= own.high)), [len(counts)])
            found.append(
                {
                    "estimator": name,
                    "covered": covered.mean(),
                    "lowest_fifth": covered[plain <= low].mean(),
                    "highest_fifth": covered[plain >= high].mean(),
                    "owners": of_owners.mean(),
                    "rmse": np.mean((own.mean - truth)[: len(counts)] ** 2),
                    "rmse_of_model": np.mean((plain - means.biomass) ** 2),
                    "rms_se": np.mean(own.se[: len(counts)] ** 2),
                }
            )
    table = pd.DataFrame(found).groupby("estimator", sort=False).mean()
    return table.assign(**table.filter(like="rms") ** 0.5)
