"""The forms that a regression can take, and how each turns a linear predictor η into a prediction."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sylvest.models.values import Floats

LINKS = ("identity", "log", "logit", "multiplicative")
TRANSFORMS = ("log_response", "sqrt_response")
EXPONENTIAL = ("log", "multiplicative", "log_response")

CEILING = 5.0
"""An exponential curve stops at this many times the largest plot, lest one wild cell own a total."""


@dataclass(frozen=True, eq=False)
class Curve:
    """A form with its coefficients. Under a transformed response, the last one corrects the way back."""

    form: str
    coefficients: Floats
    ceiling: float

    @property
    def slopes(self) -> Floats:
        """The coefficients of the design matrix's columns."""
        return self.coefficients[:-1] if self.form in TRANSFORMS else self.coefficients

    def mean(self, eta: Floats, correction: Floats | None = None) -> Floats:
        if self.form == "identity":
            return eta
        value = inverse_link(self.form, eta)
        if self.form in TRANSFORMS:
            by = float(self.coefficients[-1]) if correction is None else correction
            value = value * by if self.form == "log_response" else value + by
        return np.minimum(value, self.ceiling, out=value) if self.form in EXPONENTIAL else value

    def gradient_rows(self, columns: Iterable[Any], eta: Floats, mean: Floats) -> Iterator[Floats]:
        """A row for each coefficient, from the design's columns, where the intercept's may be the number 1."""
        if self.form == "identity":
            yield from (column if np.ndim(column) else np.ones_like(eta) for column in columns)
            return
        slope: Floats
        if self.form == "logit":
            slope = mean * (1 - mean)
        elif self.form == "sqrt_response":
            slope = 2 * np.maximum(eta, 0)
        else:
            capped = mean >= self.ceiling
            slope = np.where(capped, 0, mean) if capped.any() else mean
        yield from (column * slope if np.ndim(column) else slope for column in columns)
        if self.form in TRANSFORMS:
            yield slope / float(self.coefficients[-1]) if self.form in EXPONENTIAL else np.ones_like(eta)


def inverse_link(form: str, eta: Floats) -> Floats:
    # exp(60) is finite in float32, and far above any ceiling.
    if form in EXPONENTIAL:
        value = np.minimum(eta, 60)
        return np.exp(value, out=value)
    if form == "logit":
        return 0.5 + 0.5 * np.tanh(0.5 * eta)
    return np.maximum(eta, 0) ** 2 if form == "sqrt_response" else eta
