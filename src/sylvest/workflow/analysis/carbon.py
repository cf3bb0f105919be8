"""A survey's carbon pools, from the variables that its [carbon] section names."""

from dataclasses import replace

import numpy as np

from sylvest.errors import InputError, listed, warn
from sylvest.estimation.carbon.pools import TOTAL, carbon_pools
from sylvest.estimation.carbon.units import unit_of_substance
from sylvest.estimation.results import Inventory, names_carbon, warn_of_second_fraction
from sylvest.workflow.analysis.findings import Findings
from sylvest.workflow.config.carbon import CarbonSection
from sylvest.workflow.config.dates import periods
from sylvest.workflow.config.survey_file import SurveyFile


def with_carbon(findings: Findings, survey: SurveyFile) -> Findings:
    """With the pools, and with units of carbon and CO2e that say which they are."""
    if survey.carbon:
        findings = _with_pools(findings, survey, survey.carbon)
    converted = {name: each.conversion for name, each in findings.every_inventory.items() if each.conversion}
    units = {name: unit_of_substance(findings.units[name], each[0]) for name, each in converted.items()}
    return replace(findings, units={**findings.units, **units})


def _with_pools(findings: Findings, survey: SurveyFile, section: CarbonSection) -> Findings:
    fractions = {each.variable: each.factors[0].value for each in section.pools if each.variable}
    changes = [*periods(list(survey.dates)), "trend"] if survey.dates else []
    pools, units, origins = {}, dict(findings.units), {}
    for ending in [f"_{each}" for each in (*survey.dates, *changes)] or [""]:
        names = [name + ending for name in fractions]
        if survey.change:
            names = [
                f"{name}_change" if name in survey.change.variables.keys() - survey.variables else name
                for name in names
            ]
        variables = dict(zip(fractions, _on_shared_plots(findings, survey, names), strict=True))
        # A stated stock is the same at every date, so it is no part of a change.
        wanted = [each for each in section.pools if each.variable or ending[1:] not in changes]
        for name, each in carbon_pools(wanted, variables).items():
            pools[name + ending], units[name + ending] = (
                replace(each, variable=name + ending),
                units[names[0]],
            )
        origins[ending] = names[0]
        own, shared = findings.inventories[names[0]].recommended[0], pools[TOTAL + ending].recommended[0]
        if own != shared:
            warn(
                f"The carbon pools are estimated by `{shared}`, and {names[0]!r} by `{own}`, which cannot add up "
                f"{listed(names)}. If the design has predictions, give each of them a model."
            )
    for (name, fraction), estimated in zip(fractions.items(), names, strict=True):
        if fraction != 1 and (names_carbon(name) or names_carbon(units[estimated])):
            warn_of_second_fraction(f"{name!r} under [carbon] has the name or the unit of carbon")
    record = {
        "variable": section.variable,
        "of": origins,
        "pools": {each.name: each.variable for each in section.pools},
        "factors": {name: each.model_dump() for name, each in section.factors.items()},
    }
    return replace(findings, pools=pools, units=units, record={**findings.record, "carbon": record})


def _on_shared_plots(findings: Findings, survey: SurveyFile, names: list[str]) -> list[Inventory]:
    analysis = findings.analysis
    variables = [analysis.variables[name] for name in names if name in analysis.variables]
    measured = [each.measured for each in variables]
    shared = np.all(measured, axis=0)
    lost = int((np.any(measured, axis=0) & ~shared).sum())
    finding = f"{analysis.sample.source}: {lost:,} plots have only some of {listed(names)}"
    cure = "Enter 0 where a pool is absent, or leave the pool out."
    if len(names) == 1 or names[0] not in survey.variables:
        if lost:
            raise InputError(f"{finding}, so the covariance of these carbon pools is unknown. {cure}")
        return [findings.inventories[name] for name in names]
    if lost:
        warn(f"{finding}, so the carbon pools rest on the {shared.sum():,} that have all. {cure}")
    assisted = any(each.model for each in variables)
    return [analysis.inventory(name, shared, by_strips=assisted) for name in names]
