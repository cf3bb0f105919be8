"""`sylvest run --audit`: how often each of a survey's intervals would cover the truth."""

import textwrap
from dataclasses import replace
from typing import Any

import pandas as pd

from sylvest.errors import InputError, warn
from sylvest.estimation.figures import level_of
from sylvest.progress import progress
from sylvest.simulation.audit import LIMITS, audit
from sylvest.simulation.study import Study
from sylvest.workflow.analysis.estimating import Analysis
from sylvest.workflow.change.dated import DatedAnalysis
from sylvest.workflow.change.estimating import Fitted
from sylvest.workflow.simulate.change import change_study
from sylvest.workflow.simulate.replica import design_of, lay_lattice, population_model_of, procedure_of

KEYS = ["variable", "domain", "stratum", "estimator"]
COLUMNS = [
    *KEYS,
    *("recommended", "verdict", "coverage", "coverage_mc", "se_ratio", "se_observed", "se_estimated"),
    *("bias", "bias_mc", "answered", "repeats", "se_ratio_mc", "se_mean", "reason", "confidence"),
]

_MOST_LISTED = 12


@progress("Auditing")
def audit_survey(
    analysis: Analysis,
    estimates: pd.DataFrame,
    change: Fitted | None = None,
    *,
    repeats: int = 500,
    seed: int = 0,
    workers: int | None = None,
) -> pd.DataFrame:
    """The rows of audit.csv: one for each of the `estimates` that has an interval.

    A variable that cannot be audited gets a warning and the verdict "not audited", and never stops the run.
    """
    if isinstance(analysis, DatedAnalysis):
        options: dict[str, Any] = {"repeats": repeats, "seed": seed, "workers": workers}
        stocks = [audit_survey(each, estimates, **options) for each in analysis.dates.values()]
        return pd.concat([*stocks, _unaudited_changes(analysis, estimates)], ignore_index=True)
    asked = estimates["variable"].isin(list(analysis.variables)) & estimates["ci_low"].notna()
    rows = estimates.loc[asked, [*KEYS, "recommended", "se_mean"]]
    tables, lattice = [], None
    of_change = [each.name for each in change.variables()] if change else []
    for names in filter(None, [of_change, *([name] for name in analysis.variables if name not in of_change)]):
        stated = rows[rows["variable"].isin(names)]
        try:
            lattice = lattice or lay_lattice(analysis)
            if change and names is of_change:
                study = change_study(analysis, change, lattice, tuple(stated["estimator"].unique()))
            else:
                variable = analysis.variables[names[0]]
                model = population_model_of(analysis, variable, lattice)
                design = design_of(analysis, variable, lattice, list(model.records))
                study = Study.of(
                    model, design, replace(procedure_of(variable), confidence=analysis.confidence)
                )
            tables.append(
                audit(
                    study, stated, confidence=analysis.confidence, repeats=repeats, seed=seed, workers=workers
                )
            )
        except InputError as error:
            warn(f"{'The change' if names is of_change else names[0]} was not audited: {error}")
            tables.append(stated.assign(verdict="not audited", reason=str(error)))
    return (
        pd.concat(tables, ignore_index=True).assign(confidence=analysis.confidence).reindex(columns=COLUMNS)
    )


def _unaudited_changes(analysis: DatedAnalysis, estimates: pd.DataFrame) -> pd.DataFrame:
    reason = "the audit repeats one date's sample at a time, and cannot test the covariance between dates"
    warn(f"The changes and trends were not audited: {reason}.")
    changes = [name for name, each in analysis.variables.items() if each.is_change]
    changes += [f"{name.removesuffix('_change')}_trend" for name in changes]
    rows = estimates[estimates["variable"].isin(changes) & estimates["ci_low"].notna()]
    return rows.assign(verdict="not audited", reason=reason).reindex(columns=COLUMNS)


def audit_summary(table: pd.DataFrame) -> str:
    """The findings on the recommended estimates in words, and what an audit cannot show."""
    chosen = table[table["recommended"]]
    counts = ", ".join(f"{verdict}: {count}" for verdict, count in chosen["verdict"].value_counts().items())
    lines = [f"Audit of the {len(chosen)} recommended {level_of(table)} intervals. {counts.capitalize()}."]
    whole = (chosen["domain"] == "all") & (chosen["stratum"] == "all")
    failing = chosen[~whole & (chosen["verdict"] == "too narrow")].sort_values("coverage")
    for row in pd.concat([chosen[whole], failing[:_MOST_LISTED]]).dropna(subset="coverage").itertuples():
        place = ", ".join(each for each in (row.domain, row.stratum) if each != "all") or "whole area"
        verdict = f"{row.verdict} ({row.reason})" if row.reason else row.verdict
        lines.append(
            f"  {row.variable}, {place} ({row.estimator}): {verdict}, "
            f"covered {row.coverage:.0%} ± {row.coverage_mc:.0%}, standard error {row.se_ratio:.2f} × the true one"
        )
    if len(failing) > _MOST_LISTED:
        lines.append(f"  and {len(failing) - _MOST_LISTED} more that are too narrow, in audit.csv")
    return "\n".join([*lines, textwrap.fill(LIMITS, 110)])
