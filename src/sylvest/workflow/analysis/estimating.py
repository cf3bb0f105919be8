"""From a frame, its plots and their variables to estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sylvest.errors import InputError, warn
from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.inventory import SurveyTables
from sylvest.estimation.registry import ESTIMATORS
from sylvest.estimation.results import Inventory, names_carbon, warn_of_second_fraction
from sylvest.frame.frame import Frame
from sylvest.frame.grid import CellSource
from sylvest.frame.raster_zones import RasterZones
from sylvest.frame.zones import UNCLASSIFIED
from sylvest.models.fitting.field import name_rows
from sylvest.models.model import Model
from sylvest.models.plot_predictions import parametric
from sylvest.workflow.analysis.tallying import Tallied, tally_cells
from sylvest.workflow.analysis.variables import Variable, predictors_used
from sylvest.workflow.config.variables import RatioSection
from sylvest.workflow.inputs.field_sample import FieldSample, standing_for_all
from sylvest.workflow.inputs.opening import Inputs
from sylvest.workflow.inputs.reading import flown_frame


@dataclass(frozen=True, eq=False)
class Analysis:
    """A survey once its cells are tallied: all that estimates, maps and an audit are made from."""

    frame: Frame
    predictors: CellSource
    sample: FieldSample
    variables: Mapping[str, Variable]
    sizes: pd.DataFrame
    tallied: Mapping[str, Tallied]
    confidence: float

    @cached_property
    def strips(self) -> StripDesign | None:
        if (flown := self.frame.strips) is None:
            return None
        return StripDesign(
            flown.names,
            population=flown.population,
            kind=flown.design,
            probabilities=flown.probabilities,
            weighting=flown.weighting,
            width=flown.width / self.frame.grid.cell_size,
        )

    @cached_property
    def rows(self) -> pd.DataFrame:
        return self.sample.rows(self.frame)

    @property
    def models(self) -> dict[str, Model]:
        """Those that can be saved, by variable."""
        return {name: each.model for name, each in self.variables.items() if isinstance(each.model, Model)}

    @property
    def tallies(self) -> dict[str, Tally]:
        """Those from which a variable's estimates can be repeated."""
        return {name: each.tally for name, each in self.tallied.items() if each.tally}

    def plot_rows(self, name: str) -> pd.DataFrame:
        """The plots as the estimators take them, measured or not."""
        variable = self.variables[name]
        columns = variable.on_plots
        if variable.baseline:
            second = variable.baseline.on_plots.drop(columns="observed").add_prefix("baseline_")
            columns = columns.join(second.rename(columns={"baseline_predicted": "baseline"}))
        rows = self.rows.join(columns, on="plot")
        rows.attrs = self.rows.attrs
        return rows

    def measured_rows(self, name: str, plots: np.ndarray | None = None) -> pd.DataFrame:
        """The rows of the plots that have a value, or of those marked in `plots`, standing for the rest."""
        rows = self.plot_rows(name)
        used = self.variables[name].measured if plots is None else plots
        used = (used & (self.variables[name].usable | ~self.sample.elsewhere))[rows["plot"]]
        return standing_for_all(rows, used, self.sample.source).reset_index(drop=True)

    def tables(self, name: str, plots: np.ndarray | None = None) -> SurveyTables:
        """A variable as the builder takes it. With no model, a tally of zeros says where any strips lie."""
        variable, tallied = self.variables[name], self.tallied[name]
        regression = parametric(variable.model)
        return SurveyTables(
            self.measured_rows(name, plots),
            self.sizes,
            tallied.tally or (tallied.bare if self.strips else None),
            strips=self.strips,
            design=self.sample.design,
            points=self.plot_rows(name) if self.sample.two_phase and variable.model else None,
            point_design=self.sample.design,
            baseline=tallied.baseline,
            covariance=regression.covariance if regression else None,
            variance=variable.variance,
            groups=self.frame.groups,
        )

    def inventory(self, name: str, plots: np.ndarray | None = None, *, by_strips: bool = False) -> Inventory:
        """A variable's estimates. `by_strips` gives one with no model the estimators of those that have one."""
        tables, estimators = self.tables(name, plots), list(ESTIMATORS)
        if by_strips and self.strips and self.variables[name].model is None:
            tables = replace(tables, plots=tables.plots.assign(predicted=0.0))
            estimators.remove("synthetic")
        found = Inventory.of(tables.data(), name, self.frame.grid.cell_area, estimators)
        return self.variables[name].widened(
            found.with_confidence(self.confidence), tables.plots["plot"].to_numpy()
        )

    def inventories(self, ratios: Mapping[str, RatioSection]) -> dict[str, Inventory]:
        """Every variable, with its carbon and CO2e if it has a carbon fraction, and then the ratios."""
        found = {}
        for name, variable in self.variables.items():
            found[name] = own = self.inventory(name)
            if fraction := variable.carbon_fraction:
                if fraction != 1 and names_carbon(variable.unit) and not names_carbon(name):
                    warn_of_second_fraction(f"{name!r} has the unit {variable.unit!r}")
                found[f"{name}_carbon"] = own.carbon(fraction=fraction, variable=f"{name}_carbon")
                found[f"{name}_co2e"] = own.co2e(fraction=fraction, variable=f"{name}_co2e")
        for name, ratio in ratios.items():
            both = self.variables[ratio.numerator].measured & self.variables[ratio.denominator].measured
            parts = ratio.numerator, ratio.denominator
            assisted = any(self.variables[each].model for each in parts)
            above, below = (self.inventory(each, both, by_strips=assisted) for each in parts)
            found[name] = above.per(below, variable=name)
        return found


def tally_survey(
    inputs: Inputs,
    predictors: CellSource,
    sample: FieldSample,
    variables: Sequence[Variable],
    workers: int | None,
) -> Analysis:
    """Tally the cells, and report or refuse those that should have predictors and have none."""
    frame = flown_frame(inputs, predictors, predictors_used(variables))
    max_missing = inputs.survey.area.max_missing
    sizes, tallied = tally_cells(frame, predictors, variables, two_phase=sample.two_phase, workers=workers)
    analysis = Analysis(
        frame,
        predictors,
        sample,
        {each.name: each for each in variables},
        sizes,
        tallied,
        inputs.survey.confidence,
    )
    _report_unclassified(frame, sizes)
    for variable in variables:
        _report_missing_cells(variable, tallied[variable.name], frame, max_missing)
        _report_missing_plots(variable, analysis, max_missing)
        variable.plausible.report(variable.name, tallied[variable.name].excess)
        if sample.two_phase and variable.model:
            variable.plausible.check(variable.name, variable.on_plots["predicted"].to_numpy())
    rows = analysis.rows[~sample.elsewhere[analysis.rows["plot"]]]
    if frame.strips and (unflown := rows.loc[rows["strip"].isna(), "plot"].nunique()):
        warn(
            f"{sample.source}: {unflown:,} of {len(sample.plots):,} plots lie outside the strips, and serve `field`."
        )
    return analysis


def _report_unclassified(frame: Frame, sizes: pd.DataFrame) -> None:
    """A raster's gaps show only now. Those between polygons were reported when they were read."""
    for column, zones in frame.layers.items():
        cells = sizes.loc[sizes[column] == UNCLASSIFIED, "cells"]
        if isinstance(zones, RasterZones) and len(cells):
            finding = (
                f"{zones.raster.name}: has no value on {cells.sum() * frame.grid.cell_area / 1e4:,.2f} ha"
            )
            if len(cells) == len(sizes):
                raise InputError(
                    f"{finding}, the whole area. Check that it is the right raster, in the right CRS."
                )
            warn(f"{finding} of the area, which are reported as {UNCLASSIFIED!r}.")


def _report_missing_cells(variable: Variable, tallied: Tallied, frame: Frame, most: float) -> None:
    if tallied.missing < 1e-9:
        return
    finding = f"{variable.name}: {tallied.missing_ha:,.2f} ha ({tallied.missing:.1%} of the cells) have no predictors."
    if tallied.missing > most:
        cure = "Check that no tile is missing, and the CRS of each file."
        cure += "" if frame.strips else " If only strips were flown, describe them under [strips]."
        raise InputError(f"{finding} {cure} To accept more than {most:.0%}, set `max_missing` under [area].")
    warn(f"{finding} They stay in the area, with the fallback prediction {variable.fallback:.4g}.")


def _report_unsampled_gap(name: str, of_cells: float, of_plots: float, plots: int) -> None:
    """The fallback counts as exact, so errors shrink by the mapped share of the cells over that of the plots."""
    from scipy.special import bdtr

    is_chance = bdtr(round(of_plots * plots), plots, of_cells) > 0.001
    if 1 - of_cells < (0.8 if is_chance else 0.95) * (1 - of_plots):
        warn(
            f"{name}: {of_cells:.0%} of the cells lack predictors, but only {of_plots:.0%} of the plots. Too few "
            "plots check that land, so the model's standard errors are too small: do not quote them. Use the plots "
            "alone, with a `formula` that has no '~', or a boundary that the predictors cover."
        )


def _report_missing_plots(variable: Variable, analysis: Analysis, most: float) -> None:
    if variable.model is None:
        return
    lacking, sample = ~variable.on_plots["has_predictors"].to_numpy(), analysis.sample
    if (idle := lacking & sample.elsewhere).any():
        warn(
            f"{variable.name}: {idle.sum():,} plots outside the boundary have no predictors, and are left out "
            f"({name_rows(sample.plots, idle)}). Check their positions, or give their predictors as columns."
        )
    counted = ~idle
    if analysis.frame.strips:
        counted &= analysis.rows.groupby("plot")["strip"].first().notna().to_numpy()
    lacking &= counted
    if counted.any():
        weights = None if sample.weights is None else sample.weights[counted]
        of_plots = float(np.average(lacking[counted], weights=weights))
        _report_unsampled_gap(
            variable.name, analysis.tallied[variable.name].missing, of_plots, int(counted.sum())
        )
    if analysis.sample.two_phase and lacking.mean() > most:
        raise InputError(
            f"{variable.name}: {lacking.sum():,} of {len(lacking):,} points have no predictors. Fill them in, or "
            f"to accept more than {most:.0%}, set `max_missing` under [area]."
        )
    if lacking.any():
        warn(
            f"{variable.name}: {lacking.sum():,} plots have no predictors ({name_rows(analysis.sample.plots, lacking)}). "
            f"They stay in the sample, with the fallback prediction {variable.fallback:.4g}."
        )
