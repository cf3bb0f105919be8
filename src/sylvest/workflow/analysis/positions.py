"""What the plots' positions cost a model and an estimate, and the plots that a model fits worst."""

from dataclasses import replace
from typing import Any

import numpy as np

from sylvest.errors import muted, warn
from sylvest.estimation.results import Inventory
from sylvest.lidar.positions.view import PlotView
from sylvest.models.values import from_table
from sylvest.workflow.analysis.estimating import Analysis
from sylvest.workflow.analysis.variables import Variable
from sylvest.workflow.inputs.positions import plot_view

_OUTLIERS = 3
_MOST_LOST = 0.1  # of the jitters


def position_costs(analysis: Analysis, inventories: dict[str, Inventory]) -> dict[str, dict[str, Any]]:
    """By variable, for run.json: the model's RMSE and the standard error, with the stated error and without.

    Moving a plot by that error changes its prediction by d. The recorded position is as far from the true one,
    so its residual holds a term like d, which is taken to be independent of the rest. The RMSE's square then
    holds the mean of d², and the estimate's variance, a quadratic form V of the residuals r, holds
    (V(r + d) + V(r - d)) / 2 - V(r). Plots that were moved to their match count as exact.
    """
    costs = {}
    for name, variable in analysis.variables.items():
        changes = _changes(analysis, variable)
        if changes is None:
            continue
        used = variable.usable
        mse, part = np.mean(_residuals(variable)[used] ** 2), np.mean(changes[:, used] ** 2)
        estimator = inventories[name].recommended[0]
        sources = inventories[name].results[estimator].error.sources
        variance = sum(each.variances[0] for each in sources.values())
        with muted():
            both = [_variance(analysis, variable, estimator, sign * d) for d in changes for sign in (1, -1)]
            added = np.mean(both) - _variance(analysis, variable, estimator, 0 * changes[0])
        # The coefficients' covariance follows the residual variance.
        added += sources["model"].variances[0] * min(part / mse, 1) if "model" in sources and mse else 0
        costs[name] = {
            "rmse": np.sqrt(mse),
            "rmse_of_positions": np.sqrt(part),
            "rmse_without": np.sqrt(mse - part) if part < mse else None,
            "estimator": estimator,
            "se": np.sqrt(variance),
            "se_without": np.sqrt(variance - max(added, 0)) if part < mse and added < variance else None,
        }
    return costs


def outlier_views(analysis: Analysis) -> list[PlotView]:
    """Of the plots whose residuals are largest beside their variable's RMSE."""
    sample = analysis.sample
    if not (sample.positions and sample.positions.located):
        return []
    worst: list[tuple[float, int, str]] = []
    for name, variable in analysis.variables.items():
        if variable.model and variable.usable.any():
            residuals = np.where(variable.usable, _residuals(variable), 0)
            sizes = np.abs(residuals) / (np.sqrt(np.mean(residuals[variable.usable] ** 2)) or 1)
            for plot in np.argsort(-sizes, kind="stable")[:_OUTLIERS].tolist():
                y = variable.on_plots["observed"].iloc[plot]
                said = f": {name} measured {y:,.4g}, predicted {y - residuals[plot]:,.4g}"
                worst += [(sizes[plot], plot, said)] if sizes[plot] else []
    remarks: dict[int, str] = {}
    for _, plot, said in sorted(worst, reverse=True):
        remarks.setdefault(plot, said)
    return [plot_view(sample, *each) for each in list(remarks.items())[:_OUTLIERS]]


def _residuals(variable: Variable) -> np.ndarray:
    on_plots = variable.on_plots
    return (on_plots["observed"] - on_plots.get("held_out", on_plots["predicted"])).to_numpy()


def _changes(analysis: Analysis, variable: Variable) -> np.ndarray | None:
    """Of the predictions, as jitters × plots."""
    sample, model, used = analysis.sample, variable.model, variable.usable
    if not (model and sample.positions and sample.positions.jittered and used.any()):
        return None
    if not (moving := [name for name in model.predictors if name in sample.positions.jittered[0]]):
        return None
    own = from_table(sample.plots, model.predictors, model.categorical, source=sample.source)
    classes = [name for name in moving if name in model.categorical]
    tables = (from_table(each, moving, classes, source=sample.source) for each in sample.positions.jittered)
    changes = np.array([model.evaluate({**own, **each}) for each in tables], float) - model.evaluate(own)
    changes[:, sample.positions.applied | ~used] = 0
    lost = np.isnan(changes)
    if (share := lost[:, used].mean()) > _MOST_LOST:
        warn(
            f"{variable.name}: a plot that is moved by `error` leaves the points or the rasters {share:.0%} of the "
            "time, so the cost of the positions is left out. Give data that reach twice `error` beyond the plots."
        )
        return None
    # The few that are lost count as the others of the same jitter do.
    known = (~lost[:, used]).mean(axis=1, keepdims=True)
    return np.nan_to_num(changes) / np.sqrt(np.maximum(known, 1 / len(used)))


def _variance(analysis: Analysis, variable: Variable, estimator: str, change: np.ndarray) -> float:
    """Of the whole area's mean, were the plots' predictions changed."""
    tables = analysis.tables(variable.name)
    rows, by = tables.plots, change[tables.plots["plot"]]
    rows = rows.assign(
        **{column: rows[column] + by for column in ("predicted", "held_out") if column in rows}
    )
    found = Inventory.of(replace(tables, plots=rows).data(), estimators=[estimator])
    return sum(each.variances[0] for each in found.results[estimator].error.sources.values())
