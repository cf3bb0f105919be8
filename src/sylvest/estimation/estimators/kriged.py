"""The model's mean in a stand, moved by the residuals of the plots in and around it (Cressie 1993)."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.core.scores import quotient
from sylvest.estimation.data import InStands
from sylvest.estimation.estimator import Estimator
from sylvest.estimation.mixed.averaging import AreaMeans
from sylvest.estimation.mixed.nested import effects_of
from sylvest.estimation.mixed.regression import AreaRegression
from sylvest.estimation.mixed.spatial import RANGES, Kriging, OwnEffects
from sylvest.estimation.mixed.stands import of_groups, stand_result

BLIND = "few plots lie close together, so they cannot show how much stands differ, and the intervals are wide"


def kriged(data: InStands) -> EstimatorResult:
    """X̄'β + c' V⁻¹ (y − Xβ), averaged by likelihood over how much is correlated in V, and whether by distance or by stand.

    c is the stand's mean correlation with each plot. A group's error holds the covariance of its stands.

    >>> from sylvest.estimation.core.patches import Patches
    >>> places = np.column_stack([np.arange(8) * 100.0, np.zeros(8)])
    >>> residuals, one = np.array([9.0, 11, 8, 3, -4, -8, -10, -9]), np.ones((2, 1))
    >>> model = AreaRegression(residuals, np.ones((8, 1)), np.full(2, 100.0), one, one[:, 0], np.full(2, 25))
    >>> ends = Patches.of_squares(np.arange(2), places[[0, -1]], np.full(2, 1e4))
    >>> own = OwnEffects(sparse.csr_array(np.eye(8)[[0, -1]]), np.ones(2))
    >>> Kriging(model, places, RANGES, np.arange(8)).means(model, ends, own).mean.round()
    array([106.,  94.])
    """
    stands, model = data.stands, AreaRegression.of(data.observed, data.model, data.sums)
    plots, count, side = len(model.y), len(stands.areas), np.sqrt(np.median(stands.areas[stands.areas > 0]))
    effect = effects_of(plots, stands.plot, stands.stand, stands.areas)
    # A stand that holds smaller ones shares in their effects by their areas.
    shares = np.sqrt(quotient(stands.areas[effect[stands.plot]], stands.areas[stands.stand]))
    own = OwnEffects(sparse.csr_array((shares, (stands.stand, stands.plot)), (count, plots)), np.ones(count))
    # Over stands far wider than the ranges, all spatial error would average out.
    kriging = Kriging(model, stands.places, RANGES * max(side / RANGES[-1], 1), effect)
    found = [kriging.means(model, stands.patches, own)]
    if stands.groups:
        (groups, weight), at = of_groups(model, data), np.flatnonzero(stands.group >= 0)
        weights = sparse.csr_array((weight[at], (stands.group[at], at)), (stands.groups, count))
        patches = stands.patches.take(stands.group[stands.patches.area] >= 0)
        patches = replace(patches, weight=patches.weight * weight[patches.area]).of(
            stands.group[patches.area]
        )
        found.append(kriging.means(groups, patches, own.mixed(weights)))
    return stand_result(data, AreaMeans.joined(found), model.df, (kriging.is_blind, BLIND))


ESTIMATOR = Estimator(
    kriged,
    needs=(InStands,),
    position=86,
    trusts_model=True,
    of_small_areas=True,
    summary="The model's mean in a stand, moved by the residuals of the plots in and around it. Its error "
    "holds how far such stands stray from the model.",
    method="the model's mean and block kriging of its residuals, averaged over their spatial correlation",
    references={"Cressie 1993": "Cressie, N.A.C. 1993. Statistics for Spatial Data. Wiley, New York."},
)
