"""A model of a table of points, in the columns that the estimators take."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, warn
from sylvest.models.fit import fit
from sylvest.models.fitting.regression import regress
from sylvest.models.formulas.formula import Category, Formula
from sylvest.models.model import Model
from sylvest.models.values import from_table
from sylvest.workflow.analysis.implausible import Plausible

# The share of the rows that may lack predictors over and above that of the plots.
_MOST_UNMET = 0.1


@dataclass(frozen=True, eq=False)
class PointModel:
    """`coefficients` replace the model's own where it was fitted to the means of clusters."""

    model: Model
    fallback: float
    held_out: np.ndarray
    covariance: np.ndarray | None
    coefficients: np.ndarray | None = None

    @classmethod
    def fit(
        cls, formula: Formula, plots: pd.DataFrame, weights: np.ndarray, cluster: np.ndarray | None, link: str
    ) -> PointModel:
        """A linear model of clustered plots is fitted to the clusters' means (Mandallaz 2008)."""
        model = fit(formula, plots, link=link, weights=weights, cluster=cluster)
        fallback = float(np.average(model.observed, weights=weights))
        by_plot = cls(model, fallback, model.held_out, model.covariance)
        if cluster is None or link != "identity" or formula.transform:
            return by_plot
        x, used = by_plot._gradient(plots).T, ~np.isnan(model.fitted)
        unit = pd.factorize(cluster[used])[0]
        sums = (
            pd.DataFrame(np.column_stack([x, model.observed])[used] * weights[used, None]).groupby(unit).sum()
        )
        sizes = np.bincount(unit, weights[used]).astype(float)
        means = sums.to_numpy() / sizes[:, None]
        if len(means) <= x.shape[1] + 1 or np.linalg.matrix_rank(means[:, :-1]) < x.shape[1]:
            return by_plot
        found = regress(means[:, :-1], means[:, -1], weights=sizes)
        held_out = np.full(len(plots), np.nan)
        held_out[used] = (x[used] * (found.coefficients - found.shifts[unit])).sum(axis=1)
        return cls(model, fallback, held_out, found.covariance, found.coefficients)

    def covers(self, table: pd.DataFrame) -> np.ndarray:
        """The rows that have every predictor."""
        return ~np.isnan(self.model.evaluate(self._values(table)))

    def columns(self, table: pd.DataFrame, name: str = "predicted", prefix: str = "") -> pd.DataFrame:
        """Predictions and gradients. A row that lacks a predictor stays, with the plots' mean."""
        gradient = self._gradient(table)
        if self.coefficients is None:
            predicted = self.model.evaluate(self._values(table))
        else:
            predicted = self.coefficients @ gradient
        if (lacking := np.isnan(predicted)).any():
            warn(
                f"{table.attrs['source']}: {lacking.sum():,} of {len(table):,} rows lack one of "
                f"{listed(self.model.predictors)}. They stay in, with the plots' mean as their prediction."
            )
        columns = {f"{prefix}gradient_{j}": np.where(lacking, 0, row) for j, row in enumerate(gradient)}
        return pd.DataFrame({name: np.where(lacking, self.fallback, predicted), **columns}, index=table.index)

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
        Plausible.of(model.observed, self.held_out).check(source, predicted)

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

    def _gradient(self, table: pd.DataFrame) -> np.ndarray:
        return self.model.gradient(self._values(table))

    def _values(self, table: pd.DataFrame) -> dict:
        values = from_table(
            table, self.model.predictors, self.model.categorical, source=table.attrs["source"]
        )
        return dict(values) or {"": np.zeros(len(table))}
