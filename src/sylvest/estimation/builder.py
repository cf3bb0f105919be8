"""The one builder of SurveyData. Runs, table commands and simulations all have their design read here."""

from dataclasses import dataclass, replace

import numpy as np

from sylvest.errors import InputError, suggest
from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.poststrata import pool
from sylvest.estimation.core.predictions import Moments, PlotPredictions, PredictionSums
from sylvest.estimation.core.reporting_units import Location, ReportingUnits
from sylvest.estimation.core.sample import DrawnSample, SampleRows
from sylvest.estimation.core.scores import quotient
from sylvest.estimation.core.spacing import Spacing, VariogramRows
from sylvest.estimation.core.stand_layout import StandLayout
from sylvest.estimation.core.strips import StripPlots, StripTotals, drawn_in
from sylvest.estimation.data import (
    ByArea,
    InStands,
    NoPredictions,
    OnPoints,
    OnStrips,
    SecondSource,
    SurveyData,
    WallToWall,
)

VARIANCES = ("loo", "g", "residual", "gregoire")


@dataclass(frozen=True, eq=False)
class TallyRows:
    """The rows of a tally: wall to wall, or each in a `strip` of a `design`."""

    location: Location
    cells: np.ndarray
    predictions: np.ndarray
    gradients: np.ndarray | None = None  # coefficients × rows
    design: StripDesign | None = None
    strip: np.ndarray | int = 0
    variogram: VariogramRows | None = None


@dataclass(frozen=True, eq=False)
class PointRows:
    """A model's predictions at first-phase points."""

    points: SampleRows
    predictions: np.ndarray
    gradients: np.ndarray | None = None  # coefficients × rows


@dataclass(frozen=True, eq=False)
class StandRows:
    """A model's sums over stands, which may be too many for a tally, and may overlap."""

    layout: StandLayout
    sums: PredictionSums


@dataclass(frozen=True, eq=False)
class BaselineRows:
    """A second model: at the plots, wall to wall, and on the same strips or points as the first."""

    at_plots: PlotPredictions
    wall: TallyRows
    sampled: TallyRows | PointRows
    moments: Moments | None = None


def survey_data(
    targets: ReportingUnits,
    sizes: np.ndarray | None,
    plots: SampleRows,
    observed: np.ndarray,
    *,
    model: PlotPredictions | None = None,
    predictions: TallyRows | PointRows | StandRows | None = None,
    baseline: BaselineRows | None = None,
    variance: str = "loo",
    pools: bool = True,
    small_areas: str | None = None,
    direct_se: np.ndarray | None = None,
) -> SurveyData:
    """`sizes` are the cells of each target. With no `model`, a tally of strips only says where they lie.

    Strata with too few plots are pooled, unless `pools` is false because the design has settled them.
    `small_areas` asks for a model-based estimate of every domain. With `direct_se`, the `plots` are domains.
    """
    sample, totals = DrawnSample.of(plots, targets), None
    if isinstance(predictions, TallyRows) and predictions.design:
        totals = _strip_totals(predictions, targets, baseline)
    _check_variance(variance, totals)
    strips = StripPlots.of(totals, sample, plots) if totals and plots.strip is not None else None
    clustered = strips is not None and drawn_in(strips.totals.design, plots)
    if model is None and not clustered:
        strips = None
    if pools and sizes is not None and targets.stratified and not isinstance(predictions, PointRows):
        sample, sizes, strips = _pooled(sample, sizes, strips, plots)
    field = NoPredictions(
        sample=sample, observed=observed, sizes=sizes, clustering_strips=strips if clustered else None
    )
    if model is None or predictions is None:
        return field
    data = _with_predictions(field, strips, model, predictions, baseline, variance)
    if small_areas is None or not isinstance(data, WallToWall):
        return data
    if direct_se is None:
        return replace(data, small_areas=small_areas)
    shared = {key: getattr(data, key) for key in ("sample", "observed", "sizes", "model", "sums", "variance")}
    return ByArea(**shared, small_areas=small_areas, direct_se=direct_se)


def _with_predictions(
    field: NoPredictions,
    strips: StripPlots | None,
    model: PlotPredictions,
    predictions: TallyRows | PointRows | StandRows,
    baseline: BaselineRows | None,
    variance: str,
) -> SurveyData:
    targets = field.targets
    shared = {key: getattr(field, key) for key in ("sample", "observed", "sizes", "clustering_strips")}
    shared |= {"model": model, "variance": variance}
    if isinstance(predictions, StandRows):
        return InStands(**shared, sums=predictions.sums, stands=predictions.layout)
    second = (
        SecondSource(baseline.at_plots, _sums(baseline.wall, targets), baseline.moments) if baseline else None
    )
    if isinstance(predictions, PointRows):
        points = DrawnSample.of(predictions.points, targets)
        values = predictions.predictions - (baseline.sampled.predictions if baseline else 0)
        if second and baseline and not second.moments:
            second = replace(second, moments=_moments(points, predictions, baseline.sampled.gradients))
        # The points' means are the sums over one cell.
        gradients = (
            None if predictions.gradients is None else np.array([*map(points.average, predictions.gradients)])
        )
        sums = PredictionSums((points.counts > 0) * 1.0, points.average(values), gradients)
        return OnPoints(**shared, sums=sums, second=second, points=points, at_points=values)
    if strips:
        sums = PredictionSums(strips.totals.size, strips.totals.total, _gradient_sums(predictions, targets))
        spacing = _spacing(baseline.sampled if baseline else predictions, strips.totals, field)
        return OnStrips(**shared, sums=sums, second=second, strips=strips, spacing=spacing)
    return WallToWall(**shared, sums=_sums(predictions, targets))


def _check_variance(variance: str, totals: StripTotals | None) -> None:
    if variance not in VARIANCES:
        raise InputError(f"{variance!r} is not a variance estimator. {suggest(variance, VARIANCES)}")
    if variance == "gregoire" and totals is None:
        raise InputError("Gregoire's variance is for a sample of strips. Choose 'loo', 'g' or 'residual'.")


def _pooled(
    sample: DrawnSample, sizes: np.ndarray, strips: StripPlots | None, plots: SampleRows
) -> tuple[DrawnSample, np.ndarray, StripPlots | None]:
    """The same, with the strata that cannot stand alone pooled for post-stratification."""
    counts = (strips.sample.counts, strips.strips_with_plots) if strips else (sample.counts, None)
    targets = pool(sample.targets, sizes, *counts)
    if targets.pooled is None:
        return sample, sizes, strips
    sample, sizes = replace(sample, targets=targets), sizes.copy()
    targets.fill_pools(sizes)
    if strips:
        totals = replace(strips.totals)  # a new value forgets what it cached before the pools were filled
        targets.fill_pools(totals.cells)
        targets.fill_pools(totals.predictions)
        strips = StripPlots.of(totals, sample, plots)
    return sample, sizes, strips


def _sums(tally: TallyRows, targets: ReportingUnits) -> PredictionSums:
    cells, predictions = (targets.sums(tally.location, each) for each in (tally.cells, tally.predictions))
    return PredictionSums(cells, predictions, _gradient_sums(tally, targets))


def _gradient_sums(tally: TallyRows, targets: ReportingUnits) -> np.ndarray | None:
    if tally.gradients is None:
        return None
    probability = tally.design.inclusion[tally.strip] if tally.design else 1.0
    return np.array([targets.sums(tally.location, each / probability) for each in tally.gradients])


def _strip_totals(
    tally: TallyRows, targets: ReportingUnits, baseline: BaselineRows | None = None
) -> StripTotals:
    assert tally.design is not None
    inclusion, columns = tally.design.inclusion, [tally.cells, tally.predictions]
    cells, predictions = targets.sums_within(tally.location, tally.strip, len(inclusion), columns)
    for sums in (cells, predictions):  # in place, as a large tally's time goes to fresh memory
        sums /= inclusion[:, None]
    if baseline and isinstance(baseline.sampled, TallyRows):
        under = _strip_totals(baseline.sampled, targets)
        if not np.allclose(under.cells, cells, rtol=1e-6, atol=1e-6):
            raise InputError("The baseline's tally of the strips must hold the same cells as the model's.")
        predictions -= under.predictions
    return StripTotals(tally.design, cells, predictions)


def _spacing(tally: TallyRows | PointRows, totals: StripTotals, field: NoPredictions) -> Spacing | None:
    """With a second source, its tally holds the variogram of the difference between the two models."""
    design, targets = totals.design, field.targets
    if not (isinstance(tally, TallyRows) and tally.variogram and design.is_spaced and design.width):
        return None
    assert field.sizes is not None
    rows, everywhere = tally.variogram, tally.variogram.population_across.copy()
    targets.fill_pools(everywhere)
    places = _strip_totals(replace(tally, predictions=rows.sums["across_sum"]), targets)
    return Spacing(totals, places, quotient(everywhere, field.sizes), rows, tally.location.stratum, targets)


def _moments(points: DrawnSample, model: PointRows, variables: np.ndarray | None) -> Moments | None:
    if variables is None or model.gradients is None:
        return None
    alike = points.units == len(points.unit) and np.ptp(points.weight) == 0
    group, shares = (None, 1.0) if alike else (points.unit, points.weight)
    return Moments.from_cells(variables, model.gradients, model.predictions, strip=group, shares=shares)
