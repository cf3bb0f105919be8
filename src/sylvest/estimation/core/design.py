"""How the strips and the plots were chosen. A design supplies the weights and the variance operator."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, suggest
from sylvest.estimation.core import variance
from sylvest.estimation.core.columns import ABOVE_ZERO, finite, positions, source_of
from sylvest.estimation.core.lattice import on_grid
from sylvest.estimation.core.scores import quotient, sums_by

STRIP_KINDS = ("random", "systematic", "pps")
WEIGHTINGS = ("design", "strip")
PLOT_KINDS = ("random", "systematic", "spread", "purposive")
NEIGHBOURS = {"systematic": 5, "spread": 4}  # five make a cross on a square grid, which cancels a trend
# A split panel is two sparser samples, and one was spread in older maps, so it is even only on a wider scale.
PANEL_NEIGHBOURS = 12


@dataclass(frozen=True, eq=False)
class StripDesign:
    """How strips were chosen.

    Args:
        strips: The names of the m flown strips, in spatial order.
        population: M, the number of strips that would cover the area.
        kind: "random", "systematic", or "pps" for chances in proportion to size.
        probabilities: Each strip's chance of being flown, if not m / M. "pps" needs them.
        weighting: How the plots' residuals are averaged: by the plots' own "design" weights, or within each
            "strip" first, as in the papers. By default it is "design" where the plots' probabilities are
            given.
        width: That of a strip, in cells, which a tally's variogram needs.

    >>> sv.StripDesign(["a", "b", "c"], population=12, kind="systematic").inclusion
    array([0.25, 0.25, 0.25])
    """

    strips: Sequence[str]
    _: KW_ONLY
    population: float | None = None
    kind: str = "random"
    probabilities: Sequence[float] | np.ndarray | None = None
    weighting: str | None = None
    width: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "strips", tuple(str(strip) for strip in self.strips))
        flown = len(self.strips)
        _check_kind(self.kind, STRIP_KINDS, "strips")
        if self.weighting is not None and self.weighting not in WEIGHTINGS:
            raise InputError(
                f"`weighting` cannot be {self.weighting!r}. {suggest(self.weighting, WEIGHTINGS)}"
            )
        if self.width is not None and not 0 < self.width < np.inf:
            raise InputError(f"The strips' width must be a number of cells above 0, and {self.width} is not.")
        if not flown:
            raise InputError("The design has no flown strips.")
        if len(set(self.strips)) < flown:
            twice = self._index[self._index.duplicated()].unique()
            raise InputError(f"The design lists the strips {listed(twice)} more than once. List each once.")
        if self.population is not None and not flown <= self.population < np.inf:
            raise InputError(
                f"{flown:,} strips were flown, but the population is said to hold {self.population:g}. "
                "Give the number of strips that would cover the whole area."
            )
        if self.probabilities is None and self.kind == "pps":
            raise InputError("A pps design needs the inclusion probability of each strip. Add `probability`.")
        if self.probabilities is None and self.population is None:
            raise InputError("Give the number of strips in the population, or each strip's probability.")
        if self.inclusion.shape != (flown,) or not ((self.inclusion > 0) & (self.inclusion <= 1)).all():
            raise InputError(
                f"Each of the {flown:,} strips needs one inclusion probability, above 0 and at most 1."
            )

    @cached_property
    def inclusion(self) -> np.ndarray:
        """Each flown strip's inclusion probability."""
        if self.probabilities is not None:
            return np.asarray(self.probabilities, float)
        return np.full(len(self.strips), len(self.strips) / (self.population or np.nan))

    @property
    def is_spaced(self) -> bool:
        """Whether the strips are systematic, with land left between them."""
        return self.kind == "systematic" and bool(self.inclusion.min() < 1)

    @cached_property
    def operator(self) -> variance.Operator:
        """The variance between strips, of values already divided by their probabilities."""
        if self.kind == "systematic":
            return variance.successive_differences(self.inclusion)
        return variance.without_replacement(self.inclusion)

    def locate(self, table: pd.DataFrame, source: str) -> np.ndarray:
        """The position of each row's `strip`."""
        return positions(table, "strip", self._index, source, "is not among the flown strips")

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.strips, dtype=object)


@dataclass(frozen=True, kw_only=True)
class PlotDesign:
    """How plots, or first-phase points, were chosen.

    The table's own columns do the rest: `cluster`, `probability` (any multiple of it) and `pre_stratum`, the
    stratum that the plot was drawn in.

    Args:
        kind: "random"; "systematic", a grid; "spread", well spread; or "purposive", no probability sample at
            all.
        spread: The columns that the plots are spread in.
        neighbours: The units in a neighbourhood of the local-mean variance, which "systematic" and "spread"
            use.
        candidates: The number of random points that a spread sample was picked from, if not the whole
            population.
        pre_strata: The size of each `pre_stratum`, in place of `probability`.
    """

    kind: str = "random"
    spread: Sequence[str] = ("x", "y")
    neighbours: int | None = None
    candidates: int | None = None
    pre_strata: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        _check_kind(self.kind, PLOT_KINDS, "plots")
        if self.neighbours is not None and self.neighbours < 2:
            raise InputError(
                f"A local mean needs at least 2 neighbours, counting the plot, not {self.neighbours}."
            )
        if self.pre_strata is not None and not all(0 <= size < np.inf for size in self.pre_strata.values()):
            raise InputError("Each stratum that plots were drawn in needs a size of 0 or more.")

    def weights(self, table: pd.DataFrame, unit: np.ndarray, source: str) -> np.ndarray:
        """Each row's design weight, up to a constant."""
        if "probability" in table:
            return 1 / finite(table, "probability", source, least=ABOVE_ZERO)
        if self.pre_strata is None:
            if "pre_stratum" in table:
                raise InputError(
                    f"{source_of(table, source)} has the column 'pre_stratum', but the weight of a plot is "
                    "unknown. Give the sizes of these strata, or a column 'probability'."
                )
            return np.ones(len(table))
        names = pd.Index([str(name) for name in self.pre_strata], dtype=object)
        sizes = np.array(list(self.pre_strata.values()), float)
        stratum = positions(table, "pre_stratum", names, source, "has no size")
        counts = sums_by(stratum[np.unique(unit, return_index=True)[1]], None, len(names))
        if len(empty := names[(counts == 0) & (sizes > 0)]):
            raise InputError(
                f"{source_of(table, source)}: no plot was drawn in {listed(empty)}, so nothing stands for that "
                "area. Merge it with a similar stratum, or leave it out of the area."
            )
        return quotient(sizes, counts)[stratum]

    @property
    def is_local(self) -> bool:
        """Whether the variance compares each unit with its neighbours in `spread`."""
        return self.kind in NEIGHBOURS

    def operator(self, places: np.ndarray | None, unit: np.ndarray, groups: np.ndarray) -> variance.Operator:
        """The variance between units. `places` and `unit` are each row's, and `groups` each unit's pre-stratum."""
        if places is None or not self.is_local:
            return variance.with_replacement(groups)
        rows = sums_by(unit, None, len(groups))
        places = np.column_stack([sums_by(unit, each, len(groups)) / rows for each in places.T])
        if self.kind == "spread" and tuple(self.spread) != ("x", "y"):
            places = quotient(places - places.mean(axis=0), places.std(axis=0))
        local = on_grid if self.kind == "systematic" else variance.local_mean
        operator = local(places, self.neighbours or NEIGHBOURS[self.kind], groups)
        if self.candidates is None:
            return operator
        if self.candidates < len(groups):
            raise InputError(f"{len(groups):,} units cannot be picked from {self.candidates:,} candidates.")
        return variance.double_sampled(operator, len(groups) / self.candidates)


@dataclass(frozen=True, kw_only=True)
class CombinedDesign(PlotDesign):
    """Independent `surveys` as one sample, each with its own variance between its own units.

    The table names each row's `survey`, and has its `survey_weight`, the weight in that survey alone.
    """

    surveys: Mapping[str, PlotDesign]

    @classmethod
    def of(cls, surveys: Mapping[str, PlotDesign]) -> "CombinedDesign":
        spread = dict.fromkeys(name for each in surveys.values() if each.is_local for name in each.spread)
        return cls(kind="combined", spread=tuple(spread), surveys=surveys)

    def __post_init__(self) -> None:
        """The surveys' designs have checked themselves."""

    @property
    def is_local(self) -> bool:
        return bool(self.spread)

    def operator_by_survey(
        self, places: np.ndarray | None, unit: np.ndarray, groups: np.ndarray, survey: np.ndarray
    ) -> variance.Operator:
        """As `operator`, with the position of each row's `survey`."""
        parts = []
        for position in np.unique(survey):
            design, rows = list(self.surveys.values())[position], survey == position
            members, own = np.unique(unit[rows], return_inverse=True)
            columns = [self.spread.index(name) for name in design.spread if design.is_local]
            at = None if places is None else places[rows][:, columns]
            parts.append(
                (members, design.operator(at, own, np.unique(groups[members], return_inverse=True)[1]))
            )
        return variance.summed(parts, len(groups))


def _check_kind(kind: str, known: Sequence[str], what: str) -> None:
    if kind not in known:
        raise InputError(f"{kind!r} is not a design for {what}. {suggest(kind, known)}")


RANDOM = PlotDesign()
