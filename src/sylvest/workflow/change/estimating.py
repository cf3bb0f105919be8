"""A survey of two dates: the area of each class of change, and the change of each variable."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import warn
from sylvest.estimation.change import by_mapped_class, multiples, overlapping_change
from sylvest.estimation.core.plot_errors import Summand
from sylvest.estimation.error_matrix import ErrorMatrix, error_matrix
from sylvest.estimation.results import Inventory
from sylvest.models.change import fit_change
from sylvest.models.classes import choose_classes
from sylvest.models.fitting.field import name_rows
from sylvest.progress import progress
from sylvest.workflow.analysis.estimating import Analysis, tally_survey
from sylvest.workflow.analysis.findings import Findings, Map, variable_maps
from sylvest.workflow.analysis.variables import Variable, fit_variable, over_pixels, report_unmeasured
from sylvest.workflow.change.checks import CLASS_MAP, check_change, observed_classes, second_catalog
from sylvest.workflow.change.flights import compare_canopies
from sylvest.workflow.change.predictors import read_two_dates
from sylvest.workflow.change.variables import Change, ClassMap
from sylvest.workflow.config.change import ChangeSection
from sylvest.workflow.inputs.field_sample import FieldSample
from sylvest.workflow.inputs.opening import Inputs
from sylvest.workflow.inputs.reading import Machine

# A cell that changes by this many times the largest value on any plot is an artefact of the model.
_EXPLOSIVE = 2


@dataclass(frozen=True, eq=False)
class Fitted:
    """The models of a [change] section, and the variables that a run tallies for them."""

    classes: ClassMap | None
    changes: dict[str, Change]
    section: ChangeSection
    rasters: Sequence[str]

    def variables(self) -> list[Variable]:
        found = self.classes.variables() if self.classes else []
        return [
            *found,
            *(each for change in self.changes.values() for each in (change.net(), *change.parts().values())),
        ]

    def maps(self) -> list[Map]:
        maps = [Map(each.name, "change", each.name, each.values, each.unit) for each in self.changes.values()]
        if classes := self.classes:
            legend = dict(enumerate(classes.names, 1))
            maps.append(
                Map(CLASS_MAP, "classes", CLASS_MAP, lambda cells: classes.codes(cells) + 1, legend=legend)
            )
        return maps


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangeFindings(Findings):
    fitted: Fitted


def analyse_change(inputs: Inputs, machine: Machine) -> Findings:
    survey, section = inputs.survey, inputs.survey.change
    assert section is not None
    check_change(survey, inputs.sample.plots, inputs.sample.source)
    second = second_catalog(survey, inputs.catalog)
    predictors, sample, record = read_two_dates(inputs, second, machine)
    fitted = fit_section(section, sample, list(survey.rasters))
    if second:
        record |= compare_canopies(sample.plots, _stable(fitted))
    plain = [fit_variable(name, each, sample) for name, each in survey.variables.items()]
    variables = [*(over_pixels(each, sample) for each in fitted.variables()), *plain]
    analysis = tally_survey(
        inputs, predictors, _with_classes(sample, fitted.classes), variables, machine.workers
    )
    inventories, units = estimate_change(analysis, fitted, section)
    inventories |= replace(analysis, variables={each.name: each for each in plain}).inventories(survey.ratios)
    units = {name: units.get(name, survey.unit_of(name)) for name in inventories}
    record |= {"years": section.years, "models": {c.name: c.summary() for c in fitted.changes.values()}}
    record["stocks"] = _stocks(fitted, plain)
    tables = {}
    if fitted.classes:
        matrix = map_accuracy(analysis, fitted.classes)
        tables = {"change_accuracy.csv": matrix.accuracy, "change_matrix.csv": matrix.table}
        tables["class_models.csv"] = fitted.classes.classifier.candidates
        tables["class_coefficients.csv"] = fitted.classes.classifier.coefficient_table()
        record["classes"] = fitted.classes.classifier.summary() | {"overall_accuracy": matrix.overall}
    maps = [*fitted.maps(), *(each for variable in plain for each in variable_maps(variable))]
    files = second.paths if second else ()
    return ChangeFindings(
        analysis,
        inventories,
        maps,
        units,
        tables,
        {"change": record},
        files,
        classes=list(fitted.classes.names) if fitted.classes else (),
        fitted=fitted,
    )


@progress("Fitting models")
def fit_section(section: ChangeSection, sample: FieldSample, rasters: Sequence[str] = ()) -> Fitted:
    """Fit the models to plots that carry their predictors."""
    design: dict[str, Any] = {"weights": sample.weights, "cluster": sample.cluster}
    held_out, classes, observed, changes = section.variance == "loo", None, None, {}
    if stated := section.classes:
        observed = observed_classes(stated, sample.plots, sample.source)
        if (unknown := pd.isna(observed)).any():
            warn(
                f"{sample.source}: {unknown.sum():,} of {len(observed):,} plots have no change class "
                f"({name_rows(sample.plots, unknown)}). The figures by class take them to be like the rest."
            )
        classifier = choose_classes(stated.candidates, sample.plots, observed, classes=stated.order, **design)
        classes = ClassMap(classifier, held_out=held_out)
    for name, each in section.variables.items():
        options = {"approach": each.approach, "max_ratio": each.max_ratio, **each.fitting, **design}
        groups = (
            classes.labels(classes.classifier.fitted) if classes and each.by_class == "mapped" else observed
        )
        model = fit_change(
            each.formula,
            sample.plots,
            dated=section.dated(each, rasters),
            classes=groups,
            by=each.by,
            **options,
        )
        changes[name] = Change(name, each.unit, model, classes, sample, held_out=held_out)
        report_unmeasured(sample, np.fmax(model.first, model.second), name)
        if (once := changes[name].measured_once).any():
            warn(
                f"{sample.source}: {once.sum():,} of {len(once):,} plots have {name} at one date only "
                f"({name_rows(sample.plots, once)}). They count for that date in the net change. "
                "If one was left out because it had been cleared, enter 0."
            )
    return Fitted(classes, changes, section, rasters)


def estimate_change(
    analysis: Analysis, fitted: Fitted, section: ChangeSection
) -> tuple[dict[str, Inventory], dict[str, str]]:
    """The estimates by variable, and their units."""
    found = {name: analysis.inventory(name) for name in fitted.classes.names} if fitted.classes else {}
    units = dict.fromkeys(found, "share")
    for name, change in fitted.changes.items():
        _report_explosion(change)
        net = net_change(analysis, change)
        own, fraction = [net, *_by_class(analysis, change)], section.variables[name].carbon_fraction
        own += [multiple for each in own for multiple in multiples(each, fraction, section.years)]
        found |= {each.variable: each for each in own}
        yearly = f"{change.unit}/year" if change.unit else "per year"
        units |= {
            each.variable: yearly if each.variable.endswith("_per_year") else change.unit for each in own
        }
    return found, units


def net_change(analysis: Analysis, change: Change) -> Inventory:
    if not change.measured_once.any():
        return analysis.inventory(change.name)
    at_either_date = ~np.isnan(np.fmax(change.model.first, change.model.second))
    tables = analysis.tables(change.name, at_either_date)
    rows = tables.plots
    dates = {"first": change.model.first, "second": change.model.second, "baseline": change.baseline}
    rows = rows.assign(
        predicted=rows["held_out"], **{key: values[rows["plot"]] for key, values in dates.items()}
    )
    found = overlapping_change(replace(tables, plots=rows), change.name, analysis.frame.grid.cell_area)
    if change.errors:
        plots = rows["plot"].to_numpy()
        found = found.with_plot_errors(
            *(Summand(each.observed[plots], each.errors[plots]) for each in change.dates)
        )
    return found.with_confidence(analysis.confidence)


def map_accuracy(analysis: Analysis, classes: ClassMap) -> ErrorMatrix:
    """Of the held-out classes, on the plots that have a class and predictors."""
    model, rows = classes.classifier, analysis.measured_rows(classes.names[0])
    at = rows["plot"]
    labels = {"mapped": classes.labels(model.held_out)[at], "observed": classes.labels(model.observed)[at]}
    rows = rows.assign(**labels).dropna(subset="mapped").reset_index(drop=True)
    return error_matrix(rows, classes.names, design=analysis.sample.design, confidence=analysis.confidence)


def _by_class(analysis: Analysis, change: Change) -> list[Inventory]:
    parts, classes = change.parts(), change.classes
    if classes is None or not all(part.measured.any() for part in parts.values()):
        return []
    found = [analysis.inventory(part.name) for part in parts.values()]
    # A sample of strips leaves the size of each mapped class unknown, so they cannot be post-strata.
    if analysis.strips:
        return found
    tables = analysis.tables(change.name)
    tables = replace(
        tables, plots=tables.plots.assign(mapped=classes.labels(classes.used)[tables.plots["plot"]])
    )
    areas: Any = {name: analysis.tallied[name].tally for name in parts}
    changes: Any = {name: analysis.tallied[part.name].tally for name, part in parts.items()}
    name, cell_area = f"{change.name}_by_mapped_class", analysis.frame.grid.cell_area
    mapped = by_mapped_class(tables, areas, changes, name, cell_area).with_confidence(analysis.confidence)
    if change.errors:
        observed, plots = (tables.plots[key].to_numpy() for key in ("observed", "plot"))
        mapped = mapped.with_plot_errors(Summand(observed, change.errors[plots]))
    return [*found, mapped]


def _stocks(fitted: Fitted, plain: Sequence[Variable]) -> dict[str, list[str]]:
    """By net change, the ordinary variables that have its first and its second values, where both are there."""
    found = {}
    for change in fitted.changes.values():
        first, second = (
            [each.name for each in plain if np.allclose(each.on_plots["observed"], values, equal_nan=True)]
            for values in (change.model.first, change.model.second)
        )
        if first and second:
            found[change.name] = [first[0], second[0]]
    return found


def _stable(fitted: Fitted) -> np.ndarray:
    """The plots that lost nothing in the field, or failing such values, those of the commonest class."""
    for change in fitted.changes.values():
        return change.model.second >= change.model.first
    assert fitted.classes is not None
    return fitted.classes.classifier.observed == fitted.classes.classifier.commonest


def _with_classes(sample: FieldSample, classes: ClassMap | None) -> FieldSample:
    if classes is None:
        return sample
    model = classes.classifier
    codes = {"observed_class": model.observed, "mapped_class": model.fitted, "held_out_class": model.held_out}
    return sample.with_columns(pd.DataFrame({key: classes.labels(each) for key, each in codes.items()}))


def _report_explosion(change: Change) -> None:
    peak = max(change.values.peaks, default=0.0)
    largest = np.nanmax(np.abs([change.model.first, change.model.second]))
    if peak > _EXPLOSIVE * largest:
        cure = "Set `max_ratio`" if change.model.approach == "ratio" else "Look for noise in the predictors"
        warn(
            f"{change.name}: some cells are predicted to change by {peak:,.0f}, and no plot holds more than "
            f"{largest:,.0f}. A few such cells can distort a total. {cure}, or try another approach."
        )
