"""From tables to SurveyData, with every column checked."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sylvest.errors import InputError, warn
from sylvest.estimation.builder import BaselineRows, PointRows, TallyRows, survey_data
from sylvest.estimation.core.columns import column, finite, gradient_columns, source_of, variogram_columns
from sylvest.estimation.core.design import RANDOM, PlotDesign, StripDesign
from sylvest.estimation.core.intervals import CONFIDENCE
from sylvest.estimation.core.predictions import Moments, PlotPredictions
from sylvest.estimation.core.reporting_units import Groups, ReportingUnits
from sylvest.estimation.core.sample import SampleRows
from sylvest.estimation.core.scores import sums_by
from sylvest.estimation.core.spacing import VariogramRows
from sylvest.estimation.core.tally import SOURCE as TALLY
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.data import OnStrips, Predicted, SurveyData, WallToWall
from sylvest.estimation.results import Inventory

PLOT_TABLE, SIZE_TABLE, POINT_TABLE = "The table of plots", "The table of sizes", "The table of points"


@dataclass(frozen=True, eq=False, kw_only=True)
class Baseline:
    """A second model, from variables known wall to wall, beside one known only on strips or points.

    Plots and points carry its predictions as `baseline`, `baseline_held_out` and `baseline_gradient_*`.

    Args:
        wall: A `Tally` of its predictions over the whole area.
        sampled: One over the cells of the strips.
        moments: The `Moments` of the strips' cells, which give the `hierarchical` estimator.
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
    confidence: float = CONFIDENCE,
    groups: Groups | None = None,
) -> Inventory:
    """Estimate one variable for every domain × stratum, by every estimator that tables in memory allow.

    Predictions come as a `tally`, as `points`, or not at all. It gives an `Inventory`.

    Args:
        plots: Each plot's `observed` value, and any `predicted` one, `stratum`, `domain_<layer>` and `strip`.
        sizes: The `cells` of each stratum × domain; by default those of a wall-to-wall tally.
        tally: A `Tally` of the predictions, wall to wall or on the strips.
        variable: What to call the result.
        strips: The `StripDesign`, if only strips were flown.
        design: The `PlotDesign` of the plots.
        points, point_design: A first-phase sample with the plots' columns but for `observed`, and its design.
        baseline: A `Baseline`: a second model, known wall to wall.
        covariance: That of the model's coefficients, for the model-based estimators.
        cell_area: In m², for totals.
        variance: Which residuals the standard errors rest on: "loo" (held out), "g", "residual" or
            "gregoire".
        confidence: The level of the intervals.
        groups: Zones to report together, by their column, as in {"stratum": {"forest": ["pine", "spruce"]}}.

    The columns of each table are listed in docs/reference/methods/estimators.md.

    >>> import pandas as pd
    >>> plots = pd.DataFrame({"observed": [12.0, 31, 48, 69, 95], "predicted": [10.0, 30, 50, 70, 90]})
    >>> tally = sv.Tally(pd.DataFrame({"cells": [400], "prediction_sum": [22_000]}))
    >>> sv.inventory(plots, tally=tally, variable="biomass")
      variable domain stratum       estimator  mean   se_mean  n_plots
    1  biomass    all     all  model_assisted  56.0  1.224745        5
    """
    tables = SurveyTables(
        plots, sizes, tally, strips, design, points, point_design, baseline, covariance, variance, groups
    )
    return Inventory.of(tables.data(), variable, cell_area).with_confidence(confidence)


@dataclass(frozen=True, eq=False)
class SurveyTables:
    """One variable of a survey, as `inventory` takes it."""

    plots: pd.DataFrame
    sizes: pd.DataFrame | None = None
    tally: Tally | None = None
    strips: StripDesign | None = None
    design: PlotDesign = RANDOM
    points: pd.DataFrame | None = None
    point_design: PlotDesign = RANDOM
    baseline: Baseline | None = None
    covariance: ArrayLike | None = None
    variance: str = "loo"
    groups: Groups | None = None
    small_areas: str | None = None

    def data(self) -> SurveyData:
        plots, sizes, baseline = self.plots, self.sizes, self.baseline
        _check_parts(self)
        if sizes is None and not self.strips and (wall := baseline.wall if baseline else self.tally):
            sizes = wall.table
        labelled = next(table for table in (sizes, self.points, plots) if table is not None)
        targets = ReportingUnits.of(labelled, SIZE_TABLE if sizes is not None else PLOT_TABLE, self.groups)
        rows, inside = (
            SampleRows.from_table(plots, targets, self.design, PLOT_TABLE),
            np.ones(len(plots), bool),
        )
        if self.strips:
            inside, strip = column(plots, "strip", PLOT_TABLE).notna().to_numpy(), np.full(len(plots), -1)
            strip[inside] = self.strips.locate(plots[inside], PLOT_TABLE)
            rows = replace(rows, strip=strip)
        data = survey_data(
            targets,
            None if sizes is None else _sizes(sizes, targets),
            rows,
            finite(plots, "observed", PLOT_TABLE),
            model=self._model(inside),
            predictions=self._predictions(targets, self.tally),
            baseline=self._baseline(targets),
            variance=self.variance,
            small_areas=self.small_areas,
            direct_se=finite(plots, "direct_se", PLOT_TABLE)
            if self.small_areas and "direct_se" in plots
            else None,
        )
        _check_agreement(data, self)
        return data

    def _model(self, inside: np.ndarray) -> PlotPredictions | None:
        """Plots outside the strips need no predictions. With none at all, a tally of 0 only places the strips."""
        is_bare = self.strips and self.tally and not self.tally.table["prediction_sum"].any()
        if (self.tally is None and self.points is None) or (is_bare and "predicted" not in self.plots):
            return None
        covariance = None if self.covariance is None else np.array(self.covariance, float, ndmin=2)
        return replace(_at_plots(self.plots[inside]).placed(inside), covariance=covariance)

    def _predictions(
        self, targets: ReportingUnits, tally: Tally | None, name: str = "predicted", prefix: str = ""
    ) -> TallyRows | PointRows | None:
        if self.points is None:
            if tally is None:
                return None
            return replace(
                _tally_rows(tally, targets, self.strips), variogram=self._variogram(tally, targets)
            )
        rows = SampleRows.from_table(self.points, targets, self.point_design, POINT_TABLE)
        return PointRows(
            rows, finite(self.points, name, POINT_TABLE), _gradients(self.points, POINT_TABLE, prefix)
        )

    def _variogram(self, tally: Tally, targets: ReportingUnits) -> VariogramRows | None:
        sizes, names = self.sizes, variogram_columns(tally.table)
        if "line_cells" not in names or sizes is None or "across_sum" not in sizes:
            return None
        lags = {"0", "1", "2", *(name.rpartition("_")[2] for name in names if "products" in name)}
        twice = ["beside_squares", *(f"products_{lag}" for lag in sorted(lags))]
        wanted = ["line_cells", "across_sum", "beside_pairs", *twice, *(f"stratum_{name}" for name in twice)]
        everywhere = targets.sums(targets.locate(sizes, SIZE_TABLE), finite(sizes, "across_sum", SIZE_TABLE))
        return VariogramRows({name: finite(tally.table, name, TALLY) for name in wanted}, everywhere)

    def _baseline(self, targets: ReportingUnits) -> BaselineRows | None:
        baseline = self.baseline
        sampled = baseline and self._predictions(targets, baseline.sampled, "baseline", "baseline_")
        if not (baseline and sampled):
            return None
        at_plots = _at_plots(self.plots, "baseline", "baseline_")
        return BaselineRows(at_plots, _tally_rows(baseline.wall, targets), sampled, baseline.moments)


def _check_parts(tables: SurveyTables) -> None:
    plots, sizes, tally, points = tables.plots, tables.sizes, tables.tally, tables.points
    strips, baseline = tables.strips, tables.baseline
    counted = tally.table if tally else None
    for table, source in ((plots, PLOT_TABLE), (sizes, SIZE_TABLE), (counted, TALLY), (points, POINT_TABLE)):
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
    cells = targets.sums(targets.locate(sizes, SIZE_TABLE), finite(sizes, "cells", SIZE_TABLE, least=0))
    if not cells[0]:
        raise InputError(f"{source_of(sizes, SIZE_TABLE)} has no cells. Give those of the whole population.")
    return cells


def _at_plots(plots: pd.DataFrame, name: str = "predicted", prefix: str = "") -> PlotPredictions:
    """A plot that could not be held out, being the only one of its kind, keeps its fitted value."""
    predicted, held_out = finite(plots, name, PLOT_TABLE), None
    if f"{prefix}held_out" in plots:
        held_out = finite(plots.fillna({f"{prefix}held_out": plots[name]}), f"{prefix}held_out", PLOT_TABLE)
    return PlotPredictions(predicted, held_out, _gradients(plots, PLOT_TABLE, prefix))


def _gradients(table: pd.DataFrame, source: str, prefix: str = "") -> np.ndarray | None:
    names = gradient_columns(table, prefix)
    return np.array([finite(table, name, source) for name in names]) if names else None


def _tally_rows(tally: Tally, targets: ReportingUnits, strips: StripDesign | None = None) -> TallyRows:
    names = "cells", "prediction_sum", *gradient_columns(tally.table)
    cells, predictions, *gradients = (tally.table[name].to_numpy(float) for name in names)
    location, strip = targets.locate(tally.table, TALLY), strips.locate(tally.table, TALLY) if strips else 0
    return TallyRows(location, cells, predictions, np.array(gradients) if gradients else None, strips, strip)


def _check_agreement(data: SurveyData, tables: SurveyTables) -> None:
    if not isinstance(data, Predicted):
        return
    covariance = data.model.covariance
    if (
        len(
            {
                len(each)
                for each in (covariance, data.model.gradients, data.sums.gradients)
                if each is not None
            }
        )
        > 1
    ):
        raise InputError(
            "The gradients of the plots and the cells, and the covariance, must be of one model."
        )
    if covariance is not None:
        square = covariance.shape == (len(covariance),) * 2
        if not (square and np.isfinite(covariance).all() and (np.diag(covariance) >= 0).all()):
            raise InputError(
                "The covariance of the coefficients must be a square matrix of finite variances."
            )
    wall = tables.tally if isinstance(data, WallToWall) else tables.baseline and tables.baseline.wall
    if (
        wall
        and data.sizes is not None
        and abs((cells := wall.table["cells"].sum()) / data.sizes[0] - 1) > 0.01
    ):
        raise InputError(
            f"{source_of(wall.table, TALLY)} holds {cells:,.0f} cells, but the population has {data.sizes[0]:,.0f}. "
            "Wall-to-wall predictions must cover it all. If they are a sample, give its strips or points."
        )
    if isinstance(data, OnStrips):
        _check_strips(data, source_of(tables.plots, PLOT_TABLE))


def _check_strips(data: OnStrips, source: str) -> None:
    plots = data.strips
    assert data.sizes is not None
    flown = plots.totals.design.inclusion @ plots.totals.cells
    if (over := (flown > 1.01 * data.sizes + 1) & data.targets.reported).any():
        domain, stratum = (labels[np.flatnonzero(over)[-1]] for labels in data.targets.labels())
        raise InputError(
            f"The strips hold more cells than the whole population does (domain {domain!r}, stratum "
            f"{stratum!r}). Give the sizes in cells, and for the whole area."
        )
    if not 0.5 < (ratio := plots.totals.size[0] / data.sizes[0]) < 2:
        warn(
            f"By their probabilities the strips stand for {ratio:.0%} of the population's cells. Check the "
            "number of strips in the population, and the sizes."
        )
    if not len(plots.rows) and data.sample.kind != "purposive":
        warn(f"{source}: no plot lies in a strip, so nothing can correct the predictions.")
    # The rim of a plot may well reach out of its strip, but not its larger part.
    rows = plots.rows[np.unique(plots.sample.entries[0][plots.cells[plots.part] == 0])]
    whole = sums_by(data.sample.plot, data.sample.weight, len(data.observed))[data.sample.plot[rows]]
    if stray := int((data.sample.weight[rows] > whole / 2).sum()):
        warn(
            f"{source}: the strip of {stray:,} of the plots has no cells of the plot's stratum or "
            "domain. There the plot has no weight in the `ratio` estimate."
        )
