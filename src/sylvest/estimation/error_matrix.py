"""How a map's classes agree with those found on the plots (Olofsson et al. 2014)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from sylvest.estimation.core.columns import WHOLE, positions
from sylvest.estimation.core.design import RANDOM, PlotDesign
from sylvest.estimation.core.intervals import CONFIDENCE
from sylvest.estimation.core.reporting_units import ReportingUnits
from sylvest.estimation.core.sample import DrawnSample, SampleRows
from sylvest.estimation.core.scores import dense, quotient, scatter
from sylvest.estimation.inventory import PLOT_TABLE


@dataclass(frozen=True, eq=False, repr=False)
class ErrorMatrix:
    """Rows are mapped classes and columns observed ones: `counts` of plots, and estimated `shares` of the area.

    `accuracy` has a row for the overall accuracy, and for each class's user's and producer's.
    """

    counts: pd.DataFrame
    shares: pd.DataFrame
    accuracy: pd.DataFrame

    @property
    def overall(self) -> float:
        return float(self.accuracy["accuracy"].iloc[0])

    @property
    def table(self) -> pd.DataFrame:
        """A row for each pair of classes."""
        pairs = pd.DataFrame({"n_plots": self.counts.stack(), "area_share": self.shares.stack()})
        return pairs.reset_index()

    def __repr__(self) -> str:
        return f"{self.counts}\n\n{self.accuracy.drop(columns='notes').round(3).to_string(index=False)}"


def error_matrix(
    plots: pd.DataFrame,
    classes: Sequence[str],
    *,
    design: PlotDesign = RANDOM,
    confidence: float = CONFIDENCE,
) -> ErrorMatrix:
    """From plots with the labels `mapped` and `observed`, and the columns of their design.

    Each accuracy is a ratio of weighted counts. Under equal weights that is the plain share of the plots.

    >>> plots = pd.DataFrame({"mapped": list("aaab"), "observed": list("aabb")})
    >>> error_matrix(plots, ["a", "b"]).accuracy["accuracy"].round(2).tolist()
    [0.75, 0.67, 1.0, 1.0, 0.5]
    """
    names, count = pd.Index(classes, dtype=object), len(classes)
    whole = ReportingUnits.of(plots[[]], PLOT_TABLE)
    sample = DrawnSample.of(SampleRows.from_table(plots, whole, design, PLOT_TABLE), whole)
    mapped, observed = (
        positions(plots, each, names, PLOT_TABLE, "is no class") for each in ("mapped", "observed")
    )
    once = np.zeros(len(plots))
    once[np.unique(sample.plot, return_index=True)[1]] = 1

    def matrix(values: np.ndarray) -> pd.DataFrame:
        sums = dense(scatter(values, mapped, observed, (count, count)))
        return pd.DataFrame(sums, names.rename("mapped"), names.rename("observed"))

    own = np.eye(count, dtype=bool)
    among = np.column_stack([np.ones(len(plots), bool), own[mapped], own[observed]])
    labels = {"measure": ["overall"] + ["user's"] * count + ["producer's"] * count}
    figures = _ratios(
        sample, among & (mapped == observed)[:, None], among, (once @ among).astype(int), confidence
    )
    accuracy = pd.DataFrame({**labels, "class": [WHOLE, *names, *names], **figures})
    return ErrorMatrix(matrix(once).astype(int), matrix(sample.weight / sample.weight.sum()), accuracy)


def _ratios(
    sample: DrawnSample, right: np.ndarray, among: np.ndarray, plots: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    sizes = sample.weight @ among
    ratio = np.minimum(quotient(sample.weight @ right, sizes, np.nan), 1)
    scores = np.zeros((sample.units, len(sizes)))
    np.add.at(scores, sample.unit, sample.weight[:, None] * (right - np.nan_to_num(ratio) * among))
    variance = np.diag(sample.operator.covariance(scores * quotient(1.0, sizes)))
    se = np.where(plots > 0, np.sqrt(np.where(variance > 1e-18, variance, 0)), np.nan)
    # Clopper and Pearson's interval on the effective sample size (Korn and Graubard 1998) stays inside 0 to 1.
    size = np.where(se > 0, np.minimum(quotient(ratio * (1 - ratio), se**2), plots), plots)
    hits, misses = size * ratio, size * (1 - ratio)
    notes = ["no plots", "the plots show no variation, which does not make the figure exact"]
    return {
        "accuracy": ratio,
        "se": se,
        "ci_low": np.where(ratio == 0, 0, betaincinv(hits, misses + 1, (1 - level) / 2)),
        "ci_high": np.where(ratio == 1, 1, betaincinv(hits + 1, misses, (1 + level) / 2)),
        "n_plots": plots,
        "notes": np.select([plots == 0, se == 0], notes, ""),
    }
