"""One survey of a population: draw the sample, refit the model, and estimate as a real run does."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from sylvest.errors import InputError, SylvestWarning
from sylvest.estimation.builder import BaselineRows, PointRows, TallyRows, survey_data
from sylvest.estimation.core.design import PlotDesign, StripDesign
from sylvest.estimation.core.intervals import CONFIDENCE
from sylvest.estimation.core.predictions import Moments, PlotPredictions
from sylvest.estimation.core.reporting_units import Location, ReportingUnits
from sylvest.estimation.core.sample import SampleRows
from sylvest.estimation.data import SurveyData
from sylvest.estimation.registry import ESTIMATORS
from sylvest.estimation.results import Inventory
from sylvest.models.model import Model
from sylvest.models.plot_predictions import parametric, predict_plots
from sylvest.models.values import CellModel
from sylvest.sampling.designs.classic import simple_random
from sylvest.simulation.design import Design, Plots
from sylvest.simulation.populations.population import Population
from sylvest.simulation.transects import PopulationLines

RECOMMENDED = "recommended"
"""Stands for whichever estimator the rule picks in each sample."""


@dataclass(frozen=True, kw_only=True)
class Procedure:
    """What is done with each sample. A refitted model keeps its settings."""

    model: Model | None = None
    baseline: Model | None = None
    estimators: Sequence[str] = tuple(ESTIMATORS)
    variance: str = "loo"
    refit: bool = True
    fit_in: str | None = None
    """A stratum in which the models are fitted on a second sample, in place of the survey's own plots."""
    confidence: float = CONFIDENCE


class Draw(NamedTuple):
    """One sample: the flown strips, the cells of any first phase, and the plots."""

    flown: NDArray[np.intp]
    points: NDArray[np.intp] | None
    plots: Plots


@dataclass(frozen=True, eq=False)
class Figures:
    """The figures of estimates.csv as estimators × reported targets, with NaN where there is no estimate."""

    estimators: tuple[str, ...]
    mean: np.ndarray
    se: np.ndarray
    low: np.ndarray
    high: np.ndarray
    recommended: np.ndarray  # each target's, by name

    @classmethod
    def of(cls, inventory: Inventory) -> "Figures":
        targets = inventory.targets
        figures = np.full((4, len(inventory.results), targets.size), np.nan)
        for row, result in enumerate(inventory.results.values()):
            figures[:, row, result.at] = (
                result.mean,
                *inventory.values.limits(result, inventory.confidence)[:3],
            )
        mean, se, low, high = figures[..., targets.reported]
        return cls(tuple(inventory.results), mean, se, low, high, inventory.recommended[targets.reported])


@dataclass(frozen=True)
class Trial:
    population: Population
    design: Design
    procedure: Procedure

    def __call__(self, rng: np.random.Generator) -> NDArray[np.float64]:
        try:
            return self.judged(self.figures(rng))
        except InputError:  # a sample that a real run would refuse counts as unanswered
            return self.judged(None)

    def judged(self, figures: Figures | None) -> NDArray[np.float64]:
        """(truth, mean, se, covered) × estimators × targets, with the recommended estimator last."""
        found = np.full((4, len(self.procedure.estimators) + 1, len(self.truth)), np.nan)
        found[0] = self.truth
        if figures is None:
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
    def targets(self) -> ReportingUnits:
        return ReportingUnits.of(self.population.layout.zones, "The zones", self.population.layout.groups)

    @property
    def labels(self) -> tuple[np.ndarray, ...]:
        """The domain and the stratum of each reported target."""
        return tuple(each[self.targets.reported] for each in self.targets.labels())

    def estimates(self) -> pd.DataFrame:
        """The labels of what `judged` gives, in its order."""
        names = [*self.procedure.estimators, RECOMMENDED]
        domains, strata = (np.tile(each, len(names)) for each in self.labels)
        return pd.DataFrame(
            {"domain": domains, "stratum": strata, "estimator": np.repeat(names, len(self.truth))}
        )

    @cached_property
    def truth(self) -> NDArray[np.float64]:
        totals = self.targets.sums(self._zones, self.population.zone_totals)
        return (totals / np.where(self._sizes > 0, self._sizes, np.nan))[self.targets.reported]

    def draw(self, rng: np.random.Generator) -> Draw:
        design = self.design
        flown = design.draw_strips(self._probabilities, rng)
        points = simple_random(len(self.population), design.points, seed=rng) if design.points else None
        if points is None:
            plots = design.draw_plots(self.population, flown, rng)
        else:
            plots = Plots(points[simple_random(len(points), design.plots, seed=rng)])
        if len(plots.cells) < 2:
            raise InputError("Fewer than 2 plots fell in the area. Draw more.")
        return Draw(flown, points, plots)

    def figures(self, rng: np.random.Generator) -> Figures:
        found = Inventory.of(self.data(rng), estimators=self.procedure.estimators)
        return Figures.of(found.with_confidence(self.procedure.confidence))

    def data(self, rng: np.random.Generator) -> SurveyData:
        """A new sample, with its models, through the builder of every run."""
        drawn, procedure = self.draw(rng), self.procedure
        columns, plots = self.population.columns(drawn.plots.cells), self._plot_rows(drawn)
        at_plots, baseline = None, None
        model, training = procedure.model, self._training(len(drawn.plots.cells), rng)
        if model:
            scanned = np.ones(len(drawn.plots.cells), bool) if plots.strip is None else plots.strip >= 0
            model, at_plots = self._refit(model, columns, plots, scanned, training)
        if model and procedure.baseline:
            second, second_at_plots = self._refit(
                procedure.baseline, columns, plots, np.ones_like(scanned), training
            )
            wall = self._tally(second, self._wall_counts, self._zones, gradients=True)
            moments = self._moments(model, second, drawn)
            baseline = BaselineRows(second_at_plots, wall, self._predictions(second, drawn, model), moments)
        return self.data_of(drawn, model, at_plots, baseline, plots)

    def data_of(
        self,
        drawn: Draw,
        model: CellModel | None,
        at_plots: PlotPredictions | None,
        baseline: BaselineRows | None = None,
        plots: SampleRows | None = None,
    ) -> SurveyData:
        """A sample whose models are fitted already."""
        return survey_data(
            self.targets,
            self._sizes,
            plots or self._plot_rows(drawn),
            self.population.values[drawn.plots.cells].astype(float),
            model=at_plots,
            predictions=self._predictions(model, drawn) if model or self.design.strips else None,
            baseline=baseline,
            variance=self.procedure.variance,
        )

    @cached_property
    def _probabilities(self) -> NDArray[np.float64]:
        return self.design.strip_probabilities(self.population.layout)

    @cached_property
    def _zones(self) -> Location:
        return self.targets.locate(self.population.layout.zones, "The zones")

    @cached_property
    def _cells(self) -> NDArray[np.float64]:
        """Strips × zones."""
        return self.population.counts.sum(axis=1).reshape(len(self._probabilities), -1)

    @cached_property
    def _sizes(self) -> NDArray[np.float64]:
        return self.targets.sums(self._zones, self._cells.sum(axis=0))

    @cached_property
    def _uses_gradients(self) -> bool:
        """On strips they are most of a repeat's work, and only the estimators that trust the model need them."""
        return not self.design.strips or any(
            ESTIMATORS[name].trusts_model for name in self.procedure.estimators
        )

    def _plot_rows(self, drawn: Draw) -> SampleRows:
        design, layout, plots = self.design, self.population.layout, drawn.plots
        kind = design.plot_design if design.strips else design.analysed_as or design.plot_design
        spread = design.spread if design.plot_design == "spread" else ("x", "y")
        analysed = PlotDesign(
            kind="random" if kind == "stratified" else kind, spread=spread, candidates=plots.candidates
        )
        given, places, strip = plots.columns, None, None
        if analysed.is_local:
            known = dict(zip("xy", layout.xy(plots.cells).T, strict=True)) | dict(given)
            places = np.column_stack([known[name] for name in spread])
        weight = 1 / given["probability"] if "probability" in given else None
        if design.strips:
            among_flown = np.full(len(self._probabilities), -1)
            among_flown[drawn.flown] = np.arange(len(drawn.flown))
            strip = among_flown[layout.strip_of(plots.cells)]
            if weight is not None and not design.plots_everywhere:
                weight = weight / self._probabilities[layout.strip_of(plots.cells)]
        return SampleRows(
            self._zones.take(layout.zone[plots.cells]),
            analysed,
            cluster=np.unique(given["cluster"], return_inverse=True)[1] if "cluster" in given else None,
            pre_stratum=given.get("pre_stratum"),
            weight=weight,
            places=places,
            strip=strip,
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
        plots: SampleRows,
        scanned: NDArray[np.bool_],
        training: Mapping[str, NDArray] | None,
    ) -> tuple[Model, PlotPredictions]:
        """The model of this sample, and what it says of the plots that have its predictors."""
        own, held_out = {name: values[scanned] for name, values in columns.items()}, None
        weights, cluster = (None if each is None else each[scanned] for each in (plots.weight, plots.cluster))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SylvestWarning)
            if training is not None:
                model = model.refit(training)
            elif self.procedure.refit:
                model = model.refit(own, weights=weights, cluster=cluster)
                held_out = model.held_out
        at_plots = predict_plots(model, own, held_out)[0].placed(scanned)
        # The error of a model that is kept is the same in every repeat, so they cannot judge its covariance.
        return model, at_plots if self.procedure.refit else replace(at_plots, covariance=None)

    def _predictions(
        self, model: CellModel | None, drawn: Draw, main: CellModel | None = None
    ) -> TallyRows | PointRows:
        """Over the area, the strips or the points. `main` is the model that this one is the baseline of."""
        if model and drawn.points is not None:
            found = predict_plots(model, self.population.columns(drawn.points), with_gradients=True)[0]
            points = SampleRows(self._zones.take(self.population.layout.zone[drawn.points]))
            return PointRows(points, found.predicted, found.gradients)
        if not self.design.strips:
            return self._tally(model, self._wall_counts, self._zones, gradients=True)
        strip, zone = np.indices(self._cells[drawn.flown].shape).reshape(2, -1)
        names = list(map(str, range(len(drawn.flown))))
        kind = self.design.analysed_as or self.design.strip_design
        design = StripDesign(
            names,
            kind=kind,
            probabilities=self._probabilities[drawn.flown],
            weighting=self.design.weighting,
            width=self.population.layout.strip_rows,
        )
        tally = self._tally(
            model,
            self._flown_counts(drawn),
            self._zones.take(zone),
            gradients=self._uses_gradients,
            cells=self._cells[drawn.flown].ravel(),
        )
        if model and design.is_spaced and (main or not self.procedure.baseline):
            variogram = self._lines.variogram(
                drawn.flown, design.inclusion.mean(), main or model, main and model
            )
            tally = replace(tally, variogram=variogram)
        return replace(tally, design=design, strip=strip)

    @cached_property
    def _lines(self) -> PopulationLines:
        return PopulationLines(self.population, self.targets, self._zones)

    def _tally(
        self,
        model: CellModel | None,
        counts: sparse.csr_array,
        location: Location,
        *,
        gradients: bool,
        cells: NDArray | None = None,
    ) -> TallyRows:
        """`counts` has the cells of each record in each of the tally's rows, which by default are the zones."""
        cells = self._cells.sum(axis=0) if cells is None else cells
        if model is None:
            return TallyRows(location, cells, np.zeros(len(cells)))
        if not (gradients and (regression := parametric(model))):
            return TallyRows(location, cells, counts @ model.evaluate(self.population.records))
        predictions, rows = regression.linearise(self.population.records)
        return TallyRows(location, cells, counts @ predictions, np.array([counts @ row for row in rows]))

    def _moments(self, model: Model, second: Model, drawn: Draw) -> Moments | None:
        """Of the strips' cells. The builder has all that it needs for those of points."""
        if (
            not (self.design.strips and self._uses_gradients)
            or model.covariance is None
            or second.covariance is None
        ):
            return None
        flown, records = self._flown_counts(drawn).tocoo(), self.population.records
        columns = (
            each[..., flown.col]
            for each in (second.gradient(records), model.gradient(records), model.evaluate(records))
        )
        return Moments.from_cells(*columns, strip=flown.row // self._cells.shape[1], shares=flown.data)

    def _flown_counts(self, drawn: Draw) -> sparse.csr_array:
        zones = self._cells.shape[1]
        return self.population.counts[(drawn.flown[:, None] * zones + np.arange(zones)).ravel()]

    @cached_property
    def _wall_counts(self) -> sparse.csr_array:
        """Zones × records."""
        over_strips = sparse.hstack(
            [sparse.eye_array(self._cells.shape[1])] * len(self._probabilities), format="csr"
        )
        return over_strips @ self.population.counts
