"""How well a model predicts plots that it has not seen."""

from dataclasses import dataclass

import numpy as np

from sylvest.models.values import Floats


@dataclass(frozen=True)
class Accuracy:
    """Of held-out predictions, in the response's own unit and with the design's weights.

    `bias` is the mean of predicted − observed, and `relative_rmse` a share of the plots' mean.
    What has no value, such as R² of equal plots, is NaN.
    """

    method: str
    n: int
    rmse: float
    relative_rmse: float
    bias: float
    r2: float

    def __str__(self) -> str:
        relative = f" ({self.relative_rmse:.0%})" if np.isfinite(self.relative_rmse) else ""
        figures = f"RMSE {self.rmse:.4g}{relative}, bias {self.bias:.3g}, R² {self.r2:.2f}"
        return f"{figures} ({self.method}, {self.n:,} plots)"


def measure_accuracy(observed: Floats, held_out: Floats, weights: Floats, method: str) -> Accuracy:
    share, errors = weights / weights.sum(), held_out - observed
    mean, squared = float(share @ observed), float(share @ errors**2)
    r2 = 1 - squared / float(share @ (observed - mean) ** 2) if np.ptp(observed) else np.nan
    relative = squared**0.5 / abs(mean) if mean else np.nan
    return Accuracy(method, len(observed), squared**0.5, relative, float(share @ errors), r2)
