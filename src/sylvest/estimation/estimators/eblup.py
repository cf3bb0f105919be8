"""The model's mean in a small area, moved towards the area's own plots (Battese, Harter and Fuller 1988)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sylvest.estimation.core.poststrata import ENOUGH_PLOTS
from sylvest.estimation.core.result import EstimatorResult
from sylvest.estimation.core.scores import Matrix, quotient, scatter, sums_by
from sylvest.estimation.data import PRASAD_RAO, InStands, WallToWall
from sylvest.estimation.estimator import Estimator
from sylvest.estimation.mixed.averaging import LEAST_DF, ON_AVERAGE, AreaMeans
from sylvest.estimation.mixed.nested import NestedError
from sylvest.estimation.mixed.regression import AreaRegression
from sylvest.estimation.mixed.stands import of_groups, stand_result

BLIND = "few plots share an area, so they cannot show how much areas differ, and the interval is wide"
PLUGGED_IN = "Prasad and Rao's error, which is too small where few areas have plots"


def eblup(data: WallToWall | InStands) -> EstimatorResult | None:
    """X̄'β + γ (ȳ − x̄'β), with γ = n λ / (1 + n λ), averaged over λ = var u / var e by its likelihood.

    It serves stands, the domains with under 5 plots, and all domains where the plots are purposive.

    >>> plots = pd.DataFrame({"observed": [12.0, 31, 48, 69, 75, 99], "predicted": [10.0, 30, 50, 66, 80, 95]})
    >>> tally = sv.Tally(pd.DataFrame({"domain_farm": [*"abc"], "cells": 400, "prediction_sum": 22_000}))
    >>> found = sv.inventory(plots.assign(domain_farm=[*"aaabbb"]), tally=tally).estimate("eblup", by="farm")
    >>> found.values.round(1), found.se.round(1)
    (array([55.2, 55.8, 55.5]), array([2.2, 2.2, 4.9]))
    """
    if isinstance(data, InStands):
        return _of_stands(data)
    sample, partitions = data.sample, list(_partitions(data))
    if not partitions:
        return None
    serves_all = sample.kind == "purposive" or data.small_areas is not None
    wanted = (data.sums.cells > 0) & ((sample.counts < ENOUGH_PLOTS) | serves_all)
    at = np.sort(np.concatenate(partitions))
    means = AreaMeans(np.full(len(at), np.nan), np.zeros(len(at)), np.zeros((len(at), 1)))
    blind, df = np.zeros(len(at), bool), sample.units
    for targets in partitions:
        if not wanted[targets].any() or (nested := _nested(data, targets)).model.df < LEAST_DF:
            continue
        found = nested.prasad_rao() if data.small_areas == PRASAD_RAO else nested.averaged()
        own, extra = np.searchsorted(at, targets), found.shared.shape[1] - means.shared.shape[1]
        means = means._replace(shared=np.pad(means.shared, [(0, 0), (0, max(extra, 0))]))
        means.mean[own], means.variance[own] = found.mean, found.variance
        means.shared[own, : found.shared.shape[1]] = found.shared
        blind[own], df = nested.is_blind, min(df, nested.model.df)
    is_plugged_in, error = data.small_areas == PRASAD_RAO, means.linearised(float(df))
    if data.targets.merged:
        at, weights = _with_groups(data, at)
        error, blind = replace(error.mixed(weights), most_df=df), blind @ weights > 0
    return EstimatorResult(
        error=error,
        at=at,
        plots=sample.plots[at],
        units=sample.counts[at],
        available=wanted[at] & ~np.isnan(error.values),
        remarks=((True, ON_AVERAGE), (blind & (not is_plugged_in), BLIND), (is_plugged_in, PLUGGED_IN)),
    )


ESTIMATOR = Estimator(
    eblup,
    needs=(WallToWall, InStands),
    position=85,
    rank={WallToWall: 0},
    trusts_model=True,
    of_small_areas=True,
    summary="The model's mean in a small area, moved towards the area's own plots. Its error holds how far "
    "such areas stray from the model.",
    method="the model-based predictor of a nested-error model, averaged over the variance between areas",
    references={
        "Battese et al. 1988": "Battese, G.E., Harter, R.M. and Fuller, W.A. 1988. An error-components model for "
        "prediction of county crop areas using survey and satellite data. Journal of the American Statistical "
        "Association 83: 28–36."
    },
)


def _of_stands(data: InStands) -> EstimatorResult:
    """Stands' effects are taken as independent, which those of one owner are not. So groups get effects too."""
    stands, model = data.stands, AreaRegression.of(data.observed, data.model, data.sums)
    nested = NestedError(model, stands.plot, stands.stand)
    found = [nested.averaged()]
    if stands.groups:
        groups = NestedError(of_groups(model, data)[0], *stands.plots_in_groups).averaged()
        own = found[0].variance - (found[0].shared ** 2).sum(axis=1)
        found.append(
            groups._replace(variance=groups.variance + stands.by_group(data.weight_in_group**2 * own))
        )
    return stand_result(data, AreaMeans.joined(found), model.df, (nested.is_blind, BLIND))


def _partitions(data: WallToWall) -> Iterator[np.ndarray]:
    """Each layer's domains, and their crossings with the strata. Each of these sets gets a model of its own."""
    targets, first = data.targets, 1
    for labels in targets.layers.values():
        wholes = targets.wholes[first : first + len(labels)]
        yield wholes
        if targets.stratified:
            yield (wholes[:, None] + 1 + np.arange(len(targets.strata))).ravel()
        first += len(labels)


def _with_groups(data: WallToWall, at: np.ndarray) -> tuple[np.ndarray, Matrix]:
    """The targets with those of groups of domains, and each as a weighted mean of the former."""
    targets, cells = data.targets, data.sums.cells
    members = {target: np.array([target]) for target in at}
    for whole, group in zip(targets.wholes[-len(targets.merged) :], targets.merged, strict=True):
        wholes, columns = targets.wholes[group.domains], 1 + np.flatnonzero(group.strata)
        if wholes.all() and group.strata.all():
            members |= {
                whole + column: wholes + column for column in (0, *(columns if targets.stratified else ()))
            }
        elif wholes.all():
            members[whole] = (wholes[:, None] + columns).ravel()
    parts = list(members.values())
    weights = np.concatenate([quotient(cells[each], cells[each].sum()) for each in parts])
    column = np.repeat(np.arange(len(parts)), [*map(len, parts)])
    row = np.searchsorted(at, np.concatenate(parts))
    return np.array(list(members)), scatter(weights, row, column, (len(at), len(parts)))


def _nested(data: WallToWall, targets: np.ndarray) -> NestedError:
    """A plot counts where most of it lies. The plots of a cluster that share an area count as one.

    Plots from elsewhere have no weight, and lie in no area.
    """
    sample, (row, target) = data.sample, data.sample.entries
    held = np.isin(target, targets)
    row, area, size = row[held], np.searchsorted(targets, target[held]), len(targets)
    _, first, part = np.unique(sample.plot[row] * size + area, return_index=True, return_inverse=True)
    first = first[np.argsort(-sums_by(part, sample.weight[row], len(first)), kind="stable")]
    main = first[np.unique(sample.plot[row[first]], return_index=True)[1]]
    away = np.flatnonzero(sample.weight == 0) if sample.kind == "purposive" else main[:0]
    away = away[np.unique(sample.plot[away], return_index=True)[1]]
    away = away[~np.isin(sample.plot[away], sample.plot[row])]
    row, area = np.concatenate([row[main], away]), np.concatenate([area[main], np.full(len(away), size)])
    scaled = data.small_areas != PRASAD_RAO
    model = AreaRegression.of(data.observed[row], data.model.take(row), data.sums, scaled=scaled)
    units, unit = np.unique(sample.unit[row] * (size + 1) + area, return_inverse=True)
    model = model.of_areas(targets).of_units(unit)
    placed = np.flatnonzero(units % (size + 1) < size)
    return NestedError(model, placed, units[placed] % (size + 1))
