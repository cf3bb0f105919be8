"""A survey of any number of dates: each is analysed as a survey of one, and the changes are their contrasts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import prefixed
from sylvest.estimation.change import multiples
from sylvest.estimation.overlap import DateSample
from sylvest.estimation.results import Inventory
from sylvest.estimation.series import StockSeries, trend_weights
from sylvest.report.results import DATE_COVARIANCE
from sylvest.workflow.analysis.estimating import Analysis, tally_survey
from sylvest.workflow.analysis.findings import Findings, Map, variable_maps
from sylvest.workflow.analysis.variables import fit_variable
from sylvest.workflow.change.dated import DatedAnalysis
from sylvest.workflow.change.flights import DENSITY, compare_densities
from sylvest.workflow.config.dates import periods
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.config.variables import RatioSection
from sylvest.workflow.inputs.opening import Inputs
from sylvest.workflow.inputs.reading import Machine, read_predictors


@dataclass(frozen=True)
class _Contrast:
    name: str
    weights: np.ndarray
    years: float | None  # that a change took; a trend is yearly already


def analyse_series(inputs: Inputs, machine: Machine) -> Findings:
    survey = inputs.survey
    dates: dict[str, Analysis] = {}
    stocks: dict[str, Inventory] = {}
    flights: dict[str, Any] = {}
    densities: dict[str, pd.Series] = {}
    for date, own in inputs.dates.items():
        with prefixed(f"At the date {date}: "):
            # Strips that the first date's predictors laid out serve every date.
            own = replace(own, frame=next((each.frame for each in dates.values()), own.frame))
            predictors, sample, scanned = read_predictors(own, machine, [DENSITY])
            variables = [fit_variable(f"{n}_{date}", each, sample) for n, each in survey.variables.items()]
            dates[date] = tally_survey(own, predictors, sample, variables, machine.workers)
            stocks |= dates[date].inventories(_ratios(survey, date))
        if scanned:
            flights[date] = scanned.record()
            densities |= {f"that of {date}": scanned.plots[DENSITY]} if DENSITY in scanned.plots else {}
    compare_densities(densities)
    analysis, inventories, units, covariances = DatedAnalysis.of(dates), {}, {}, []
    maps: list[Map] = []
    for name, section in (survey.variables | survey.ratios).items():
        series, fraction = _series(name, survey, analysis, stocks), getattr(section, "carbon_fraction", None)
        for each in _estimates(name, series, list(_contrasts(name, survey)), fraction):
            is_yearly = each.variable.removeprefix(name).startswith("_trend") or each.variable.endswith(
                "_per_year"
            )
            yearly = f"{section.unit}/year" if section.unit else "per year"
            inventories[each.variable], units[each.variable] = each, yearly if is_yearly else section.unit
        covariances.append(_covariances(name, series, list(dates)))
    for name in survey.variables:
        for ending, (first, last) in periods(list(dates)).items():
            analysis = analysis.with_change(f"{name}_{ending}", f"{name}_{first}", f"{name}_{last}")
            if (change := analysis.variables[f"{name}_{ending}"]).model:
                maps.append(Map(change.name, "change", change.name, change.model.evaluate, change.unit))
        maps += [each for date in dates for each in variable_maps(analysis.variables[f"{name}_{date}"])]
    record = _record(survey, analysis) | {"flights": flights}
    return Findings(
        analysis, inventories, maps, units, {DATE_COVARIANCE: pd.concat(covariances)}, {"series": record}
    )


def _ratios(survey: SurveyFile, date: str) -> dict[str, RatioSection]:
    return {
        f"{name}_{date}": RatioSection(
            numerator=f"{each.numerator}_{date}", denominator=f"{each.denominator}_{date}"
        )
        for name, each in survey.ratios.items()
    }


def _series(
    name: str, survey: SurveyFile, analysis: DatedAnalysis, stocks: Mapping[str, Inventory]
) -> StockSeries:
    ratio, samples = survey.ratios.get(name), []
    parts = (ratio.numerator, ratio.denominator) if ratio else (name,)
    for date, own in analysis.dates.items():
        measured = np.all([own.variables[f"{part}_{date}"].measured for part in parts], axis=0)
        rows, design = own.measured_rows(f"{parts[0]}_{date}", measured), own.sample.design
        places = rows[list(design.spread)].to_numpy(float) if design.is_local else None
        plots = analysis.numbers[date][rows["plot"]]
        samples.append(DateSample(stocks[f"{name}_{date}"].sample, design, plots, places))
    return StockSeries([stocks[f"{name}_{date}"] for date in analysis.dates], samples)


def _contrasts(name: str, survey: SurveyFile) -> Iterator[_Contrast]:
    dates, years = np.array(list(survey.dates)), np.array([each.year for each in survey.dates.values()])
    for ending, (first, last) in periods(dates.tolist()).items():
        weights = 1.0 * (dates == last) - (dates == first)
        yield _Contrast(f"{name}_{ending}", weights, weights @ years)
    yield _Contrast(f"{name}_trend", trend_weights(years), None)


def _estimates(
    name: str, series: StockSeries, contrasts: list[_Contrast], fraction: float | None
) -> Iterator[Inventory]:
    for stock in series.stocks:
        yield from (stock, *multiples(stock, fraction))
    for each in contrasts:
        found = series.contrast(each.weights, each.name)
        yield from (found, *multiples(found, fraction, each.years))


def _covariances(name: str, series: StockSeries, dates: list[str]) -> pd.DataFrame:
    """Of the whole area's stocks, by each estimator that has a variance."""
    names = [each for each in series.estimators if series.stocks[0].results[each].error.sources]
    pairs = pd.MultiIndex.from_product(
        [[name], names, dates, dates], names=["variable", "estimator", "first", "second"]
    )
    return pairs.to_frame(index=False).assign(covariance=np.ravel([series.covariance(e) for e in names]))


def _record(survey: SurveyFile, analysis: DatedAnalysis) -> dict[str, Any]:
    numbers = analysis.numbers
    measured = {
        date: numbers[date][np.any([each.measured for each in own.variables.values()], axis=0)]
        for date, own in analysis.dates.items()
    }
    return {
        "dates": {
            date: {"year": survey.dates[date].year, "plots": len(measured[date])} | own.sample.design_record()
            for date, own in analysis.dates.items()
        },
        "shared_plots": [
            {"first": a, "second": b, "plots": len(np.intersect1d(measured[a], measured[b]))}
            for a, b in combinations(measured, 2)
        ],
        "periods": periods(list(numbers)),
        "variables": [*survey.variables, *survey.ratios],
    }
