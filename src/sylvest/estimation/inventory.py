"""The one way in to the estimators, from tables."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sylvest.errors import InputError, warn
from sylvest.estimation.assisted import PlotPredictions, Sums
from sylvest.estimation.core.columns import column, finite, gradient_columns, source_of
from sylvest.estimation.core.design import PlotDesign, StripDesign
from sylvest.estimation.core.reporting_units import ReportingUnits
from sylvest.estimation.core.sample import DrawnSample
from sylvest.estimation.core.scores import sums_by
from sylvest.estimation.core.tally import SOURCE as TALLY
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.estimators import ESTIMATORS, Estimators
from sylvest.estimation.evidence import Evidence, Points, SecondSource
from sylvest.estimation.hierarchical import Moments
from sylvest.estimation.recommend import preferences
from sylvest.estimation.results import Inventory
from sylvest.estimation.rows import span_of
from sylvest.estimation.strips import StripPlots, StripTotals

PLOTS, SIZES, POINTS = "The table of plots", "The table of sizes", "The table of points"
RANDOM = PlotDesign()


@dataclass(frozen=True, eq=False, kw_only=True)
class Baseline:
    """A second model, from variables known wall to wall, beside one known only on strips or points.

    `wall` tallies its predictions over the whole area, and `sampled` over the cells of the strips. `moments`
    of the strips' cells give the `hierarchical` estimator. Plots and points carry its predictions as
    `baseline`, `baseline_held_out` and `baseline_gradient_*`.
    """

    wall: Tally
    sampled: Tally | None = None
    moments: Moments | None = None


def inventory(
    plots: pd.DataFrame,
    sizes: pd.DataFrame | None = None,
    tally: Tally | None = None,
    *,
    variable: str = "value",
    strips: StripDesign | None = None,
    design: PlotDesign = RANDOM,
    points: pd.DataFrame | None = None,
    point_design: PlotDesign = RANDOM,
    baseline: Baseline | None = None,
    covariance: ArrayLike | None = None,
    cell_area: float | None = None,
    variance: str = "loo",
) -> Inventory:
    """Estimate one variable for every domain × stratum, by every estimator that the inputs allow.

    Predictions come as a `tally`, wall to wall or of `strips`; as first-phase `points`; or not at all.
    `sizes` holds the `cells` of each stratum × domain, and `cell_area` is in m². `covariance` is that of
    the model's coefficients. The columns of each table are listed in docs/estimators.md.

    >>> plots = pd.DataFrame({"observed": [12.0, 31, 48, 69, 95], "predicted": [10.0, 30, 50, 70, 90]})
    >>> tally = Tally(pd.DataFrame({"cells": [400], "prediction_sum": [22_000]}))
    >>> inventory(plots, tally=tally, variable="biomass")
      variable domain stratum       estimator  mean   se_mean  n_plots
    1  biomass    all     all  model_assisted  56.0  1.224745        5
    """
    _check_parts(plots, sizes, tally, strips, points, baseline)
    if sizes is None and not strips and (wall := baseline.wall if baseline else tally):
        sizes = wall.table
    labelled = next(table for table in (sizes, points, plots) if table is not None)
    targets = ReportingUnits.of(labelled, SIZES if sizes is not None else PLOTS)
    sample = DrawnSample.of(plots, targets, design, PLOTS)
    parts: dict = {"sizes": None if sizes is None else _sizes(sizes, targets)}
    if tally and strips:
        parts |= _from_strips(plots, tally, strips, baseline, targets)
    elif tally:
        parts |= {"fit": _fit(plots), "sums": _sums(tally, targets, parts["sizes"])}
    elif points is not None:
        parts |= {"fit": _fit(plots), **_from_points(points, point_design, baseline, targets)}
    if baseline:
        moments = baseline.moments or (None if points is None else _moments(points, parts["points"].sample))
        fit = _fit(plots, "baseline", "baseline_")
        parts["second"] = SecondSource(fit, _sums(baseline.wall, targets, parts["sizes"]), moments)
    evidence = Evidence(
        sample=sample,
        observed=finite(plots, "observed", PLOTS),
        covariance=None if covariance is None else np.array(covariance, float, ndmin=2),
        variance=variance,
        design=design.kind,
        **parts,
    )
    _check_agreement(evidence, plots)
    return _results(Estimators(evidence), variable, cell_area)


def _check_parts(
    plots: pd.DataFrame,
    sizes: pd.DataFrame | None,
    tally: Tally | None,
    strips: StripDesign | None,
    points: pd.DataFrame | None,
    baseline: Baseline | None,
) -> None:
    counted = tally.table if tally else None
    for table, source in ((plots, PLOTS), (sizes, SIZES), (counted, TALLY), (points, POINTS)):
        if table is not None and not len(table):
            raise InputError(f"{source_of(table, source)} has no rows.")
    if tally and points is not None:
        raise InputError("Give the predictions either as a tally or as points, not as both.")
    if strips and (tally is None or sizes is None):
        raise InputError("A sample of strips needs their tally, and the sizes of the whole population.")
    if tally and "strip" in tally.table and not strips:
        raise InputError(
            "The tally is one of strips. Say how they were chosen, with a StripDesign as `strips`."
        )
    if baseline and not (points is not None or (strips and baseline.sampled)):
        raise InputError("A baseline goes with first-phase points, or with strips and its own tally of them.")


def _sizes(sizes: pd.DataFrame, targets: ReportingUnits) -> np.ndarray:
    cells = targets.sums(targets.locate(sizes, SIZES), finite(sizes, "cells", SIZES, least=0))
    if not cells[0]:
        raise InputError(f"{source_of(sizes, SIZES)} has no cells. Give those of the whole population.")
    return cells


def _fit(plots: pd.DataFrame, name: str = "predicted", prefix: str = "") -> PlotPredictions:
    """A plot that could not be held out, being the only one of its kind, keeps its fitted value."""
    predicted, held_out = finite(plots, name, PLOTS), None
    if f"{prefix}held_out" in plots:
        held_out = finite(plots.fillna({f"{prefix}held_out": plots[name]}), f"{prefix}held_out", PLOTS)
    return PlotPredictions(predicted, held_out, _gradients(plots, PLOTS, prefix))


def _gradients(table: pd.DataFrame, source: str, prefix: str = "") -> np.ndarray | None:
    names = gradient_columns(table, prefix)
    return np.array([finite(table, name, source) for name in names]) if names else None


def _sums(tally: Tally, targets: ReportingUnits, sizes: np.ndarray) -> Sums:
    location = targets.locate(tally.table, TALLY)
    cells, predictions, *gradients = (
        targets.sums(location, tally.table[name].to_numpy(float)) for name in tally.sums
    )
    if abs(cells[0] - sizes[0]) > 0.01 * sizes[0]:
        raise InputError(
            f"{source_of(tally.table, TALLY)} holds {cells[0]:,.0f} cells, but the population has {sizes[0]:,.0f}. "
            "Wall-to-wall predictions must cover it all. If they are a sample, give its strips or points."
        )
    return Sums(cells, predictions, np.array(gradients) if gradients else None)


def _strip_sums(tally: Tally, strips: StripDesign, targets: ReportingUnits) -> tuple[StripTotals, Sums]:
    table = tally.table
    location, strip = targets.locate(table, TALLY), strips.locate(table, TALLY)
    values = [table[name].to_numpy(float) for name in tally.sums]
    by_strip = targets.sums_within(location, strip, len(strips.strips), values[:2])
    for sums in by_strip:  # in place, as a large tally's time goes to fresh memory
        sums /= strips.inclusion[:, None]
    totals = StripTotals(strips, *by_strip)
    gradients = [targets.sums(location, each / strips.inclusion[strip]) for each in values[2:]]
    return totals, Sums(totals.size, totals.total, np.array(gradients) if gradients else None)


def _from_strips(
    plots: pd.DataFrame, tally: Tally, strips: StripDesign, baseline: Baseline | None, targets: ReportingUnits
) -> dict:
    totals, sums = _strip_sums(tally, strips, targets)
    if baseline and baseline.sampled:
        under = _strip_sums(baseline.sampled, strips, targets)[0]
        if not np.allclose(under.cells, totals.cells, rtol=1e-6, atol=1e-6):
            raise InputError("The baseline's tally of the strips must hold the same cells as the model's.")
        totals = replace(totals, predictions=totals.predictions - under.predictions)
    inside = column(plots, "strip", PLOTS).notna().to_numpy()
    strip = np.full(len(plots), -1)
    strip[inside] = strips.locate(plots[inside], PLOTS)
    # Plots outside the strips have no predictions, and serve `field` alone.
    fit = _fit(plots[inside])
    everywhere = [None if each is None else _spread(each, inside) for each in (fit.held_out, fit.gradients)]
    return {
        "fit": PlotPredictions(_spread(fit.predicted, inside), *everywhere),
        "sums": sums,
        "totals": totals,
        "strip": strip,
    }


def _spread(values: np.ndarray, inside: np.ndarray) -> np.ndarray:
    full = np.full((*values.shape[:-1], len(inside)), np.nan)
    full[..., inside] = values
    return full


def _from_points(
    points: pd.DataFrame, design: PlotDesign, baseline: Baseline | None, targets: ReportingUnits
) -> dict:
    values = finite(points, "predicted", POINTS) - (finite(points, "baseline", POINTS) if baseline else 0)
    first = Points(DrawnSample.of(points, targets, design, POINTS), values)
    return {"points": first, "sums": first.sums(_gradients(points, POINTS))}


def _moments(points: pd.DataFrame, sample: DrawnSample) -> Moments | None:
    variables, gradients = _gradients(points, POINTS, "baseline_"), _gradients(points, POINTS)
    if variables is None or gradients is None:
        return None
    alike = sample.units == len(points) and np.ptp(sample.weight) == 0
    group, shares = (None, 1.0) if alike else (sample.unit, sample.weight)
    return Moments.from_cells(variables, gradients, points["predicted"], strip=group, shares=shares)


def _check_agreement(evidence: Evidence, plots: pd.DataFrame) -> None:
    e, source = evidence, source_of(plots, PLOTS)
    given = (e.covariance, *(each.gradients for each in (e.fit, e.sums) if each))
    if len({len(each) for each in given if each is not None}) > 1:
        raise InputError(
            "The gradients of the plots and the cells, and the covariance, must be of one model."
        )
    if e.covariance is not None:
        square = e.covariance.shape == (len(e.covariance),) * 2
        if not (square and np.isfinite(e.covariance).all() and (np.diag(e.covariance) >= 0).all()):
            raise InputError(
                "The covariance of the coefficients must be a square matrix of finite variances."
            )
    if e.in_strips:
        _check_strips(e, e.in_strips, source)


def _check_strips(e: Evidence, plots: StripPlots, source: str) -> None:
    assert e.sizes is not None
    flown = plots.totals.design.inclusion @ plots.totals.cells
    if (over := flown > 1.01 * e.sizes + 1).any():
        domain, stratum = (labels[np.flatnonzero(over)[-1]] for labels in e.targets.labels())
        raise InputError(
            f"The strips hold more cells than the whole population does (domain {domain!r}, stratum "
            f"{stratum!r}). Give the sizes in cells, and for the whole area."
        )
    if not 0.5 < (ratio := plots.totals.size[0] / e.sizes[0]) < 2:
        warn(
            f"By their probabilities the strips stand for {ratio:.0%} of the population's cells. Check the "
            "number of strips in the population, and the sizes."
        )
    if not len(e.inside):
        warn(f"{source}: no plot lies in a strip, so nothing can correct the predictions.")
    # The rim of a plot may well reach out of its strip, but not its larger part.
    rows = e.inside[np.unique(plots.sample.entries[0][plots.cells[plots.part] == 0])]
    whole = sums_by(e.sample.plot, e.sample.weight, len(e.observed))[e.sample.plot[rows]]
    if stray := int((e.sample.weight[rows] > whole / 2).sum()):
        warn(
            f"{source}: the strip of {stray:,} of the plots has no cells of the plot's stratum or "
            "domain. There the plot has no weight in the `ratio` estimate."
        )


def _results(estimators: Estimators, variable: str, cell_area: float | None) -> Inventory:
    e = estimators.evidence
    if cell_area is not None and not 0 < cell_area < np.inf:
        raise InputError(f"The area of a cell must be above 0 m², and {cell_area} is not.")
    notes = ["the plots are not a probability sample"] * (e.design == "purposive")
    areas = np.full(e.targets.size, np.nan)
    if e.sizes is None or cell_area is None:
        notes.append("no totals: the area is not given")
    else:
        areas = e.sizes * cell_area / 10_000
    seen = e.sample.counts + (e.points.sample.counts if e.points else 0)
    return Inventory(
        variable=variable,
        outcomes={name: outcome for name in ESTIMATORS if (outcome := estimators[name])},
        sample=e.sample,
        present=(seen if e.sizes is None else e.sizes) > 0,
        areas=areas,
        preferences=preferences(e),
        span=span_of(e.observed),
        notes=tuple(notes),
    )
