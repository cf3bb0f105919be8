"""What limits the precision of a whole-area estimate, and what the predictions gained."""

from dataclasses import dataclass

from sylvest.estimation.figures import of_whole
from sylvest.estimation.registry import ESTIMATORS
from sylvest.report.glossary import SOURCES
from sylvest.report.results import Results


@dataclass(frozen=True)
class VariancePart:
    source: str
    cure: str
    share: float


@dataclass(frozen=True)
class Worth:
    """The plots' own standard error beside that of the recommended estimate."""

    plots: int
    se_alone: float
    se_assisted: float
    with_strata: bool

    @property
    def efficiency(self) -> float:
        return (self.se_alone / self.se_assisted) ** 2

    @property
    def equivalent_plots(self) -> float:
        """As many as would do as well alone, if variance falls as 1 / n. Two digits, as it is an estimate."""
        return float(f"{self.plots * self.efficiency:.2g}")


def variance_parts(results: Results, variable: str) -> list[VariancePart]:
    """The parts of the recommended estimate's variance, largest first. None where it has no variance."""
    best = results.best[variable]
    variances = results.record.get("variance", {}).get(variable, {}).get(best["estimator"], {})
    if not best["se_mean"] > 0 or None in variances.values():
        return []
    merged: dict[tuple[str, str], float] = {}
    for source, variance in variances.items():
        words = SOURCES.get(source, (source.capitalize(), ""))
        merged[words] = merged.get(words, 0.0) + variance
    total = sum(merged.values())
    parts = [VariancePart(*words, variance / total) for words, variance in merged.items() if variance > 0]
    return sorted(parts, key=lambda part: -part.share)


def worth(results: Results, variable: str) -> Worth | None:
    """None unless both errors are design-based: a model's own claim is no measure of its worth."""
    best, whole = results.best[variable], of_whole(results.rows[variable])
    field = whole[(whole["estimator"] == "field") & (whole["se_mean"] > 0)]
    if not (ESTIMATORS[best["estimator"]].assisted and results.is_assisted(variable)):
        return None
    if field.empty or not best["se_mean"] > 0:
        return None
    alone = field.iloc[0]
    return Worth(
        int(alone["n_plots"]), alone["se_mean"], best["se_mean"], best["estimator"] == "poststratified"
    )
