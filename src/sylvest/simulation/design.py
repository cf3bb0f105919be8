"""A survey design that can be drawn from a population again and again."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sylvest.errors import InputError, suggest
from sylvest.estimation.core.design import STRIP_KINDS, WEIGHTINGS
from sylvest.sampling.designs import classic
from sylvest.sampling.designs.balance import standardise
from sylvest.sampling.designs.probabilities import allocate, proportional
from sylvest.simulation.populations.population import Layout, Population

PLOT_DESIGNS = ("random", "stratified", "systematic", "spread")

# A well-spread sample is chosen among this many uniform candidates for each plot.
_CANDIDATES = 30


@dataclass(frozen=True, kw_only=True)
class Design:
    """How many strips and plots a survey has, and how they are chosen.

    Without `strips` the predictors cover the whole area, or with `points` a simple random sample of that many
    cells, among which the plots are drawn. A "pps" strip is drawn in proportion to its area.
    """

    plots: int
    plot_design: str = "random"
    strips: int | None = None
    strip_design: str = "random"
    points: int | None = None
    plots_everywhere: bool = False
    """Plots are drawn over the whole area, and not only in the flown strips."""
    allocation: Mapping[str, float] | None = None
    """For "stratified": each stratum's part of the plots. By default, its part of the area."""
    spread: Sequence[str] = ("x", "y")
    """For "spread": the predictors, and `x` and `y`, that the sample is spread in."""
    tract: Sequence[tuple[float, float]] | None = None
    """Plots come in clusters, at these offsets in metres along and across the strips."""
    analysed_as: str | None = None
    """The design whose variance formula is used, if not the true one: the strips', or without strips the plots'."""
    weighting: str = "design"
    """Plots in strips count by their "design" weights, or stand for their "strip", as in the papers."""

    def __post_init__(self) -> None:
        analyses = STRIP_KINDS if self.strips else ("random", "systematic", "spread")
        choices = {"plot_design": PLOT_DESIGNS, "strip_design": STRIP_KINDS, "analysed_as": analyses}
        choices["weighting"] = WEIGHTINGS
        for name, known in choices.items():
            if (value := getattr(self, name)) is not None and value not in known:
                raise InputError(f"`{name}` cannot be {value!r}. {suggest(value, known)}")
        for name in ("plots", "strips", "points"):
            if (count := getattr(self, name)) is not None and not (count >= 2 and count == int(count)):
                raise InputError(f"`{name}` is {count}, but must be a whole number, 2 or more.")
        if self.points and (self.strips or self.tract or self.plot_design != "random"):
            raise InputError(
                "With `points`, plots are a simple random sample of them: leave out the other options."
            )
        if self.points and self.points <= self.plots:
            raise InputError(
                f"The {self.plots} plots are drawn among the `points`, so give more than {self.points}."
            )
        if self.tract and self.plot_design not in ("random", "systematic"):
            raise InputError("Tracts can be drawn at random or on a grid only. Change `plot_design`.")

    def check(self, population: Population) -> None:
        """Refuse a design that this population cannot hold."""
        sizes = np.sort(np.diff(population.layout.strip_starts))
        if self.strips and population.layout.strip_rows is None:
            raise InputError(
                "The design has strips, but the population is not cut into any. Give their width."
            )
        if self.strips and self.strips > len(sizes):
            raise InputError(f"Cannot fly {self.strips} strips: {len(sizes)} cover the whole area.")
        room = sizes[: None if self.plots_everywhere else self.strips].sum()
        if (most := self.points or self.plots) > room:
            raise InputError(
                f"Cannot draw {most:,} from as few as {room:,} cells. Draw fewer, or fly more strips."
            )
        known = ["x", "y", *population.records]
        for name in self.spread:
            if name not in known:
                raise InputError(f"Cannot spread the plots in {name!r}. {suggest(name, known)}")

    def strip_probabilities(self, layout: Layout) -> NDArray[np.float64]:
        """The inclusion probability of every strip of the population."""
        sizes = np.diff(layout.strip_starts)
        if self.strips is None:
            return np.ones(len(sizes))
        return proportional(sizes if self.strip_design == "pps" else np.ones(len(sizes)), self.strips)

    def draw_strips(self, probabilities: NDArray[np.float64], rng: np.random.Generator) -> NDArray[np.intp]:
        if self.strips is None:
            return np.arange(len(probabilities))
        if self.strip_design == "random":
            return classic.simple_random(len(probabilities), self.strips, seed=rng)
        draw = classic.systematic if self.strip_design == "systematic" else classic.random_pps
        return draw(probabilities, seed=rng)

    def draw_plots(self, population: Population, flown: NDArray[np.intp], rng: np.random.Generator) -> Plots:
        layout = population.layout
        frame = _StripCells(
            layout, np.arange(len(layout.strip_starts) - 1) if self.plots_everywhere else flown
        )
        if self.plot_design == "systematic" or self.tract:
            return self._by_place(frame, rng)
        if self.plot_design == "stratified":
            return self._stratified(frame, rng)
        if self.plot_design == "spread":
            return self._spread(population, frame, rng)
        return Plots(frame.cells(classic.simple_random(frame.size, self.plots, seed=rng)))

    def _stratified(self, frame: _StripCells, rng: np.random.Generator) -> Plots:
        layout, cells = frame.layout, frame.cells(np.arange(frame.size))
        stratum = layout.strata[layout.zone[cells]]
        present = np.flatnonzero(sizes := np.bincount(stratum))
        weights = sizes[present]
        if self.allocation is not None:
            weights = np.array([self.allocation.get(layout.stratum_names[each], 0.0) for each in present])
        counts = allocate(weights, self.plots, most=sizes[present])
        drawn = [
            cells[stratum == each][classic.simple_random(sizes[each], count, seed=rng)]
            for each, count in zip(present, counts, strict=True)
        ]
        chances = np.repeat(counts / sizes[present], counts)
        return Plots(
            np.concatenate(drawn), {"pre_stratum": np.repeat(present, counts), "probability": chances}
        )

    def _spread(self, population: Population, frame: _StripCells, rng: np.random.Generator) -> Plots:
        from sylvest.sampling.designs.pivotal import local_pivotal  # only this design needs numba

        count = min(frame.size, _CANDIDATES * self.plots)
        cells = frame.cells(classic.simple_random(frame.size, count, seed=rng))
        columns = population.columns(cells) | dict(zip("xy", frame.layout.xy(cells).T, strict=True))
        places = np.column_stack([columns[name] for name in self.spread])
        if tuple(self.spread) != ("x", "y"):
            places = standardise(places)
        chosen = local_pivotal(np.full(count, self.plots / count), places, seed=rng)
        spread = dict(zip(self.spread, places[chosen].T, strict=True))
        return Plots(cells[chosen], spread, candidates=count if count < frame.size else None)

    def _by_place(self, frame: _StripCells, rng: np.random.Generator) -> Plots:
        """Points over the whole raster, of which about the wanted number fall in the frame."""
        layout = frame.layout
        offsets = np.array(self.tract or [(0.0, 0.0)])[:, ::-1] / layout.cell_size
        cells_each = frame.size * len(offsets) / self.plots
        if self.plot_design == "random":
            centres = rng.uniform(0, layout.shape, (round(math.prod(layout.shape) / cells_each), 2))
        else:
            # In strips, one line of plots runs along each.
            in_strips = self.strips and not self.plots_everywhere
            across = layout.strip_rows if in_strips and layout.strip_rows else math.sqrt(cells_each)
            steps = zip(layout.shape, (across, cells_each / across), strict=True)
            lines = [np.arange(rng.uniform(0, step), side, step) for side, step in steps]
            centres = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 2)
        # Tracts wrap round the raster's edges, which keeps every cell equally likely.
        row, col = (np.floor(centres[:, None] + offsets).astype(int) % layout.shape).reshape(-1, 2).T
        cells, kept = frame.at(row * layout.shape[1] + col)
        columns = dict(zip("xy", layout.xy(cells).T, strict=True))
        return Plots(cells, columns | ({"cluster": kept // len(offsets)} if self.tract else {}))


@dataclass(frozen=True)
class Plots:
    """The cells that were drawn, and the columns by which the estimators know their design."""

    cells: NDArray[np.integer]
    columns: Mapping[str, NDArray] = field(default_factory=dict)
    candidates: int | None = None
    """The random cells among which a well-spread sample was picked."""


class _StripCells:
    """The cells of some strips, numbered from 0 without being listed."""

    def __init__(self, layout: Layout, strips: NDArray[np.intp]) -> None:
        self.layout, self.strips = layout, strips
        self._stops = layout.strip_starts[strips + 1]
        self._ends = np.cumsum(self._stops - layout.strip_starts[strips])
        self.size = int(self._ends[-1])

    def cells(self, numbers: NDArray[np.intp]) -> NDArray[np.int64]:
        strip = np.searchsorted(self._ends, numbers, side="right")
        return numbers + (self._stops - self._ends)[strip]

    def at(self, places: NDArray[np.int64]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The cells at those places of the raster that are in the frame, and which of the places they are."""
        position = self.layout.position
        cells = np.minimum(np.searchsorted(position, places.astype(position.dtype)), len(position) - 1)
        kept = np.flatnonzero((position[cells] == places) & np.isin(self.layout.strip_of(cells), self.strips))
        return cells[kept], kept
