"""The variables of a change: each class's indicator, the net change, and the part of it in each class."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sylvest.estimation.core.plot_errors import PlotErrors, Summand
from sylvest.models.change import CLASS, ChangeModel
from sylvest.models.classes import Classifier
from sylvest.models.plot_predictions import CellFunction
from sylvest.workflow.analysis.variables import Variable
from sylvest.workflow.inputs.field_sample import FieldSample

Arrays = Mapping[str, Any]


class OncePerBlock:
    """Many variables ask for the classes and the change of one block, which each thread works out once."""

    def __init__(self, compute: Callable[[Arrays], np.ndarray]) -> None:
        self._compute, self._last = compute, threading.local()
        self.peaks: list[float] = []

    def __call__(self, arrays: Arrays) -> np.ndarray:
        if getattr(self._last, "arrays", None) is not arrays:
            self._last.result, self._last.arrays = self._compute(arrays), arrays
            self.peaks.append(float(np.fmax.reduce(np.abs(self._last.result), initial=0)))
        return self._last.result


class ClassMap:
    """The classes of cells and plots. What has no predictors counts as the commonest class."""

    def __init__(self, classifier: Classifier, *, held_out: bool) -> None:
        self.classifier, self.names, self.held_out = classifier, classifier.classes, held_out
        self.codes = OncePerBlock(classifier.evaluate)
        self.fitted = self.filled(classifier.fitted)
        self.used = self.filled(classifier.held_out) if held_out else self.fitted

    def filled(self, codes: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(codes), self.classifier.commonest, codes).astype(int)

    def labels(self, codes: np.ndarray) -> pd.Categorical:
        return pd.Categorical.from_codes(np.nan_to_num(codes, nan=-1).astype(int), self.names)

    def variables(self) -> list[Variable]:
        return [self._indicator(code) for code in range(len(self.names))]

    def _indicator(self, code: int) -> Variable:
        def is_class(codes: np.ndarray) -> np.ndarray:
            return np.where(np.isnan(codes), codes, codes == code)

        model = self.classifier
        on_plots = {
            "observed": is_class(model.observed),
            "predicted": 1.0 * (self.fitted == code),
            "held_out": 1.0 * (self.used == code),
            "has_predictors": ~np.isnan(model.fitted),
        }
        layer = CellFunction(model.predictors, model.categorical, lambda arrays: is_class(self.codes(arrays)))
        fallback, error = float(code == model.commonest), 1.0 if self.held_out else None
        return Variable(self.names[code], pd.DataFrame(on_plots), "share", layer, fallback, rare_error=error)


class Change:
    """One variable's change, on cells and on plots."""

    def __init__(
        self,
        name: str,
        unit: str,
        model: ChangeModel,
        classes: ClassMap | None,
        sample: FieldSample,
        *,
        held_out: bool,
    ) -> None:
        self.name, self.unit, self.model, self.classes = f"{name}_change", unit, model, classes
        self.values = OncePerBlock(self._evaluate)
        before, after = (_mean(each, sample.weights) for each in (model.first, model.second))
        self.fallback = after - before
        first, second = (sample.errors_of(each) for each in model.targets)
        self.dates = (
            Summand(-model.first, (first or PlotErrors()) * -1.0),
            Summand(model.second, second or PlotErrors()),
        )
        self.errors = self.dates[0].errors + self.dates[1].errors if first or second else None
        fitted, used = (
            (classes.labels(classes.fitted), classes.labels(classes.used)) if classes else (None, None)
        )
        predicted = model.at_plots(fitted, held_out=False)[0]
        unseen, baseline = model.at_plots(used, held_out=held_out)
        known = ~np.isnan(predicted) & (~np.isnan(classes.classifier.fitted) if classes else True)
        self.baseline = np.where(np.isnan(baseline), before, baseline)
        self.on_plots = pd.DataFrame(
            {
                "observed": model.second - model.first,
                "predicted": np.where(known, predicted, self.fallback),
                "held_out": np.where(known & ~np.isnan(unseen), unseen, self.fallback),
                "has_predictors": known,
            }
        )

    @property
    def measured_once(self) -> np.ndarray:
        return np.isnan(self.model.first) != np.isnan(self.model.second)

    def summary(self) -> dict[str, Any]:
        counts = {"plots_twice": self.on_plots["observed"].count(), "plots_once": self.measured_once.sum()}
        return self.model.summary() | counts

    def net(self) -> Variable:
        layer, first = self._layer(self.values), self.model.first
        return Variable(
            self.name,
            self.on_plots,
            self.unit,
            layer,
            self.fallback,
            is_change=True,
            at_stake=first,
            errors=self.errors,
        )

    def parts(self) -> dict[str, Variable]:
        """By class that has plots: the change where the land is of that class, and 0 elsewhere."""
        if self.classes is None:
            return {}
        paired = self.classes.classifier.observed[self.on_plots["observed"].notna()]
        present = self.classes.classifier.coefficients.index
        names = enumerate(self.classes.names)
        return {
            name: self._part(self.classes, code) for code, name in names if code in paired or name in present
        }

    def _part(self, classes: ClassMap, code: int) -> Variable:
        def evaluate(arrays: Arrays) -> np.ndarray:
            change = np.nan_to_num(self.values(arrays), nan=self.fallback)
            return change * (classes.filled(classes.codes(arrays)) == code)

        whole, observed = self.on_plots, classes.classifier.observed
        on_plots = pd.DataFrame(
            {
                "observed": whole["observed"] * np.where(np.isnan(observed), np.nan, observed == code),
                "predicted": whole["predicted"] * (classes.fitted == code),
                "held_out": whole["held_out"] * (classes.used == code),
                "has_predictors": True,
            }
        )
        # In a zone where no plot is of the class, all residuals are 0, however much of it the map shows.
        own, name = on_plots["observed"][observed == code].dropna(), f"{self.name}_{classes.names[code]}"
        error = np.sqrt(np.mean(own**2)) if classes.held_out and len(own) else None
        errors = self.errors and self.errors * (observed == code)
        return Variable(
            name, on_plots, self.unit, self._layer(evaluate), rare_error=error, is_change=True, errors=errors
        )

    def _evaluate(self, arrays: Arrays) -> np.ndarray:
        mapped = {CLASS: self.classes.labels(self.classes.codes(arrays))} if self.classes else {}
        return self.model.evaluate({**arrays, **mapped})

    def _layer(self, evaluate: Callable[[Arrays], np.ndarray]) -> CellFunction:
        models = [self.model, *([self.classes.classifier] if self.classes else [])]
        predictors, categorical = (
            tuple(dict.fromkeys(name for each in models for name in getattr(each, kind) if name != CLASS))
            for kind in ("predictors", "categorical")
        )
        return CellFunction(predictors, categorical, evaluate)


def _mean(values: np.ndarray, weights: np.ndarray | None) -> float:
    known = ~np.isnan(values)
    return float(np.average(values[known], weights=None if weights is None else weights[known]))
