"""A model of a table of points, in the columns that the estimators take."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, warn
from sylvest.models.fit import fit
from sylvest.models.formulas.formula import Category, Formula
from sylvest.models.model import Model
from sylvest.models.plot_predictions import predict_plots
from sylvest.models.values import from_table
from sylvest.workflow.analysis.implausible import Plausible

# The share of the rows that may lack predictors over and above that of the plots.
_MOST_UNMET = 0.1


@dataclass(frozen=True, eq=False)
class PointModel:
    """A model that was fitted to the table's field plots. Rows without predictors get their mean."""

    model: Model
    fallback: float

    @classmethod
    def fit(
        cls,
        formula: Formula,
        plots: pd.DataFrame,
        weights: np.ndarray,
        cluster: np.ndarray | None,
        link: str,
        fit_to: str | None,
    ) -> PointModel:
        if fit_to is None:
            fit_to = "plots" if cluster is None or link != "identity" or formula.transform else "clusters"
        model = fit(formula, plots, link=link, weights=weights, cluster=cluster, fit_to=fit_to)
        return cls(model, float(np.average(model.observed, weights=weights)))

    def covers(self, table: pd.DataFrame) -> np.ndarray:
        """The rows that have every predictor."""
        return ~np.isnan(self.model.evaluate(self._values(table)))

    def columns(self, table: pd.DataFrame, name: str = "predicted", prefix: str = "") -> pd.DataFrame:
        """Predictions and gradients. A row that lacks a predictor stays, with the plots' mean."""
        found, known = predict_plots(
            self.model, self._values(table), fallback=self.fallback, with_gradients=True
        )
        if not known.all():
            warn(
                f"{table.attrs['source']}: {(~known).sum():,} of {len(table):,} rows lack one of "
                f"{listed(self.model.predictors)}. They stay in, with the plots' mean as their prediction."
            )
        return pd.DataFrame(found.columns(name, prefix), index=table.index)

    def check_rows(self, table: pd.DataFrame, weights: np.ndarray) -> None:
        """The plots, which have these `weights`, correct only such gaps and extremes as they meet themselves."""
        model, source = self.model, table.attrs["source"]
        predicted = model.evaluate(self._values(table))
        lacking, on_plots = np.isnan(predicted).mean(), np.average(np.isnan(model.fitted), weights=weights)
        chance = np.sqrt(lacking * (1 - lacking) * (weights**2).sum()) / weights.sum()
        if lacking - on_plots > max(_MOST_UNMET, 3 * chance):
            raise InputError(
                f"{source}: {lacking:.0%} of the rows lack one of {listed(model.predictors)}, but only "
                f"{on_plots:.0%} of the field plots do, so the plots cannot speak for them. Fill in their "
                "predictors, or remove them if they are no part of the sample."
            )
        Plausible.of(model.observed, model.held_out).check(source, predicted)

    def check_means(self, means: pd.DataFrame) -> None:
        """The prediction at the predictors' means is the mean prediction only under a straight line."""
        model, source = self.model, means.attrs["source"]
        plain = all(
            len(term) == 1 and not isinstance(term[0], Category) and not term[0].tree.operands
            for term in model.formula.terms
        )
        if not plain or model.link != "identity" or model.formula.transform:
            raise InputError(
                f"{source}: means serve only a linear model of plain columns, and {model.formula.text!r} with the "
                f"{model.link} link is not one. Give each term a column of its own, with its own mean."
            )
        if not self.covers(means).all():
            raise InputError(
                f"{source}: a mean of {listed(model.predictors)} is empty. Give them all, in every row."
            )

    def _values(self, table: pd.DataFrame) -> dict:
        values = from_table(
            table, self.model.predictors, self.model.categorical, source=table.attrs["source"]
        )
        return dict(values) or {"": np.zeros(len(table))}
