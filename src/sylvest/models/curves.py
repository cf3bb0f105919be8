"""The forms that a regression can take, and how each turns a linear predictor η into a prediction."""

from __future__ import annotations

from dataclasses import dataclass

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
        return np.minimum(value, self.ceiling) if self.form in EXPONENTIAL else value

    def predict(self, x: Floats) -> Floats:
        """The prediction for each row of a design matrix (n, p)."""
        return self.mean(x @ self.slopes.astype(x.dtype))

    def gradient(self, x: Floats) -> Floats:
        """The derivative of each row's prediction by each coefficient, as (coefficients, n)."""
        if self.form == "identity":
            return x.T
        eta = x @ self.slopes.astype(x.dtype)
        mean = self.mean(eta)
        if self.form == "logit":
            return x.T * (mean * (1 - mean))
        if self.form == "sqrt_response":
            return np.vstack([x.T * (2 * np.maximum(eta, 0)), np.ones_like(eta)])
        slope = np.where(mean < self.ceiling, mean, 0)
        if self.form == "log_response":
            return np.vstack([x.T * slope, slope / float(self.coefficients[-1])])
        return x.T * slope


def inverse_link(form: str, eta: Floats) -> Floats:
    # exp(60) is finite in float32, and far above any ceiling.
    if form in EXPONENTIAL:
        return np.exp(np.minimum(eta, 60))
    if form == "logit":
        return 0.5 + 0.5 * np.tanh(0.5 * eta)
    return np.maximum(eta, 0) ** 2 if form == "sqrt_response" else eta
