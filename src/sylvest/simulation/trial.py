"""One survey of a population: draw the sample, refit the model, and estimate as a real run does."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from sylvest.errors import InputError, SylvestWarning
from sylvest.estimation.arrays import Figures, Units, Zones, estimate_arrays
from sylvest.estimation.assisted import PlotPredictions, Sums
from sylvest.estimation.core.design import PlotDesign, StripDesign
from sylvest.estimation.evidence import SecondSource
from sylvest.estimation.hierarchical import Moments
from sylvest.estimation.strips import hold_the_plots
from sylvest.models.model import Model
from sylvest.sampling.designs.classic import simple_random
from sylvest.simulation.design import Design, Plots
from sylvest.simulation.populations.population import Population

RECOMMENDED = "recommended"
"""Stands for whichever estimator the rule picks in each sample."""

_NEED_GRADIENTS = {"model_based", "hybrid", "hierarchical"}


@dataclass(frozen=True, kw_only=True)
class Procedure:
    """What is done with each sample. A refitted model keeps its settings."""

    model: Model | None
    baseline: Model | None
    estimators: Sequence[str]
    variance: str
    refit: bool
    fit_in: str | None
    """A stratum in which the models are fitted on a second sample, in place of the survey's own plots."""


@dataclass(frozen=True)
class Trial:
    population: Population
    design: Design
    procedure: Procedure

    def __call__(self, rng: np.random.Generator) -> NDArray[np.float64]:
        """(truth, mean, se, covered) × estimators × targets, with the recommended estimator last."""
        found = np.full((4, len(self.procedure.estimators) + 1, len(self.truth)), np.nan)
        found[0] = self.truth
        try:
            figures = self.figures(rng)
        except InputError:  # a sample that a real run would refuse counts as unanswered
            return found
        slack = 1e-9 * np.abs(self.truth)
        covered = (figures.low <= self.truth + slack) & (self.truth - slack <= figures.high)
        covered = np.where(np.isnan(figures.low), np.nan, covered)
        for row, name in enumerate(figures.estimators):
            own = np.array([figures.mean[row], figures.se[row], covered[row]])
            found[1:, self.procedure.estimators.index(name)] = own
            np.copyto(found[1:, -1], own, where=figures.recommended == name)
        return found

    @cached_property
    def zones(self) -> Zones:
        return Zones.of(self.population.layout.zones)

    @cached_property
    def truth(self) -> NDArray[np.float64]:
        totals, cells = (
            self.zones.widened(each)[self.zones.reported]
            for each in (self.population.zone_totals, self._sizes)
        )
        return totals / np.where(cells > 0, cells, np.nan)

    def draw(self, rng: np.random.Generator) -> tuple[NDArray[np.intp], NDArray[np.intp] | None, Plots]:
        """The flown strips, the cells of any first phase, and the plots."""
        design = self.design
        flown = design.draw_strips(self._probabilities, rng)
        first = simple_random(len(self.population), design.points, seed=rng) if design.points else None
        if first is None:
            plots = design.draw_plots(self.population, flown, rng)
        else:
            plots = Plots(first[simple_random(len(first), design.plots, seed=rng)])
        if len(plots.cells) < 2:
            raise InputError("Fewer than 2 plots fell in the area. Draw more.")
        return flown, first, plots

    def figures(self, rng: np.random.Generator) -> Figures:
        layout, design = self.population.layout, self.design
        flown, first, plots = self.draw(rng)
        columns = self.population.columns(plots.cells)
        units = self._units(plots, columns[self.population.response])
        parts: dict[str, Any] = {}
        if design.strips:
            place = np.full(len(self._probabilities), -1)
            place[flown] = np.arange(len(flown))
            parts = {"strips": self._strip_design(flown), "strip": place[layout.strip_of(plots.cells)]}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SylvestWarning)
            if self.procedure.model:
                scanned = parts["strip"] >= 0 if design.strips else np.ones(len(plots.cells), bool)
                training = self._training(len(plots.cells), rng)
                model, fit = self._refit(self.procedure.model, columns, units, scanned, training)
                parts |= {"fit": fit, "covariance": model.covariance if self.procedure.refit else None}
                base = None
                if self.procedure.baseline:
                    base = self._refit(
                        self.procedure.baseline, columns, units, np.ones_like(scanned), training
                    )
                parts |= self._predictions(model, base, flown, first)
        parts |= {"variance": self.procedure.variance, "estimators": self.procedure.estimators}
        unassisted = design.strips and not self.procedure.model
        if unassisted and hold_the_plots(parts["strips"], (parts["strip"] >= 0).mean()):
            nothing = Sums(self._cells[flown], 0 * self._cells[flown])
            parts |= {"fit": PlotPredictions(0 * units.values), "sums": nothing, "estimators": ["field"]}
        return estimate_arrays(units, self._sizes, zones=self.zones, **parts)

    @cached_property
    def _probabilities(self) -> NDArray[np.float64]:
        return self.design.strip_probabilities(self.population.layout)

    @cached_property
    def _cells(self) -> NDArray[np.float64]:
        """Strips × zones."""
        return self.population.counts.sum(axis=1).reshape(len(self._probabilities), -1)

    @cached_property
    def _sizes(self) -> NDArray[np.float64]:
        return self._cells.sum(axis=0)

    @cached_property
    def _uses_gradients(self) -> bool:
        return not self.design.strips or not _NEED_GRADIENTS.isdisjoint(self.procedure.estimators)

    def _strip_design(self, flown: NDArray[np.intp]) -> StripDesign:
        names, kind = list(map(str, range(len(flown)))), self.design.analysed_as or self.design.strip_design
        return StripDesign(names, kind=kind, probabilities=self._probabilities[flown])

    def _units(self, plots: Plots, observed: NDArray[np.float64]) -> Units:
        design, given = self.design, plots.columns
        cluster = np.unique(given["cluster"], return_inverse=True)[1] if "cluster" in given else None
        units = Units(
            observed,
            stratum=self.population.layout.zone[plots.cells].astype(np.intp),
            weight=1 / given["probability"] if "probability" in given else None,
            cluster=cluster,
            pre_stratum=given.get("pre_stratum"),
        )
        kind = design.plot_design if design.strips else design.analysed_as or design.plot_design
        if kind not in ("systematic", "spread"):
            return units
        table = pd.DataFrame(self.population.layout.xy(plots.cells), columns=["x", "y"]).assign(**given)
        unit = np.arange(len(observed)) if cluster is None else cluster
        groups = given.get("pre_stratum", np.zeros(unit.max() + 1, int))
        spread = design.spread if design.plot_design == "spread" else ("x", "y")
        return replace(
            units,
            operator=PlotDesign(kind=kind, spread=spread, candidates=plots.candidates).operator(
                table, unit, groups, "plots"
            ),
        )

    def _training(self, count: int, rng: np.random.Generator) -> Mapping[str, NDArray] | None:
        if self.procedure.fit_in is None:
            return None
        return self.population.columns(
            self._in_stratum[simple_random(len(self._in_stratum), count, seed=rng)]
        )

    @cached_property
    def _in_stratum(self) -> NDArray[np.intp]:
        layout = self.population.layout
        return np.flatnonzero((layout.stratum_names == self.procedure.fit_in)[layout.strata][layout.zone])

    def _refit(
        self,
        model: Model,
        columns: Mapping[str, NDArray],
        units: Units,
        scanned: NDArray[np.bool_],
        training: Mapping[str, NDArray] | None,
    ) -> tuple[Model, PlotPredictions]:
        """The model of this sample, and what it says of the plots that have its predictors."""
        own = {name: values[scanned] for name, values in columns.items()}
        if training is not None or not self.procedure.refit:
            model = model if training is None else model.refit(training)
            return model, PlotPredictions(_placed(model.evaluate(own), scanned))
        weights, cluster = (None if each is None else each[scanned] for each in (units.weight, units.cluster))
        model = model.refit(own, weights=weights, cluster=cluster)
        gradients = None
        if model.covariance is not None:
            gradients = _placed(model.gradient(own) if self._uses_gradients else np.empty((0, 1)), scanned)
        return model, PlotPredictions(
            _placed(model.fitted, scanned), _placed(model.held_out, scanned), gradients
        )

    def _predictions(
        self,
        model: Model,
        base: tuple[Model, PlotPredictions] | None,
        flown: NDArray[np.intp],
        first: NDArray[np.intp] | None,
    ) -> dict[str, Any]:
        """The sums of the predictions over the area, the strips or the points, less those of any baseline."""
        population, zones = self.population, len(self._sizes)
        records = population.records if first is None else population.columns(first)
        gradients = model.gradient(records) if self._uses_gradients and model.covariance is not None else None
        predictions = model.evaluate(records)
        values = predictions - base[0].evaluate(records) if base else predictions
        parts: dict[str, Any] = {}
        counts = None
        if first is not None:
            points = Units(values, stratum=population.layout.zone[first].astype(np.intp))
            parts = {"points": points, "point_gradients": gradients}
        elif self.design.strips:
            counts = population.counts[(flown[:, None] * zones + np.arange(zones)).ravel()]
            parts = {"sums": _sums(counts, self._cells[flown], values, gradients)}
        else:
            parts = {"sums": _sums(self._wall_counts, self._sizes, values, gradients)}
        if base:
            wall, moments = base[0], None
            wall_gradients = None if wall.covariance is None else wall.gradient(population.records)
            if (
                gradients is not None
                and wall_gradients is not None
                and "hierarchical" in self.procedure.estimators
            ):
                moments = _moments(wall.gradient(records), gradients, predictions, counts, zones)
            sums = _sums(self._wall_counts, self._sizes, wall.evaluate(population.records), wall_gradients)
            parts["second"] = SecondSource(base[1], sums, moments)
        return parts

    @cached_property
    def _wall_counts(self) -> sparse.csr_array:
        """Zones × records."""
        over_strips = sparse.hstack(
            [sparse.eye_array(len(self._sizes))] * len(self._probabilities), format="csr"
        )
        return over_strips @ self.population.counts


def _placed(values: NDArray, known: NDArray[np.bool_]) -> NDArray[np.float64]:
    full = np.full((*values.shape[:-1], len(known)), np.nan)
    full[..., known] = values
    return full


def _sums(counts: sparse.csr_array, cells: NDArray, values: NDArray, gradients: NDArray | None) -> Sums:
    summed = (
        None if gradients is None else np.array([counts @ row for row in gradients]).reshape(-1, *cells.shape)
    )
    return Sums(cells, (counts @ values).reshape(cells.shape), summed)


def _moments(
    variables: NDArray, gradients: NDArray, predictions: NDArray, counts: sparse.csr_array | None, zones: int
) -> Moments:
    if counts is None:
        return Moments.from_cells(variables, gradients, predictions)
    flown = counts.tocoo()
    columns = (each[..., flown.col] for each in (variables, gradients, predictions))
    return Moments.from_cells(*columns, strip=flown.row // zones, shares=flown.data)
