"""`sylvest run --audit`: how often each of a survey's intervals would cover the truth."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import pandas as pd

from sylvest.errors import InputError, warn
from sylvest.simulation.audit import LIMITS, audit
from sylvest.workflow.simulate.replica import design_of, lay_lattice, population_model_of, procedure_of

if TYPE_CHECKING:
    from sylvest.workflow.analysis.estimating import Analysis

KEYS = ["variable", "domain", "stratum", "estimator"]
COLUMNS = [
    *KEYS,
    *("recommended", "verdict", "coverage", "coverage_mc", "se_ratio", "se_observed", "se_estimated"),
    *("bias", "bias_mc", "answered", "repeats"),
]

_MOST_LISTED = 12


def audit_survey(
    analysis: Analysis,
    estimates: pd.DataFrame,
    *,
    repeats: int = 500,
    seed: int = 0,
    workers: int | None = None,
) -> pd.DataFrame:
    """The rows of audit.csv: one for each of the `estimates` that has an interval.

    A variable that cannot be audited gets a warning and the verdict "not audited", and never stops the run.
    """
    tables, lattice = [], None
    for name, variable in analysis.variables.items():
        try:
            lattice = lattice or lay_lattice(analysis)
            model = population_model_of(analysis, variable, lattice)
            design = design_of(analysis, variable, lattice, list(model.records))
            table = audit(
                model, design, **procedure_of(variable), repeats=repeats, seed=seed, workers=workers
            )
        except InputError as error:
            warn(f"{name} was not audited: {error}")
        else:
            tables.append(table.assign(variable=name))
    asked = estimates["variable"].isin(list(analysis.variables)) & estimates["ci_low"].notna()
    rows = estimates.loc[asked, [*KEYS, "recommended"]]
    rows = rows.merge(pd.concat(tables), how="left", on=KEYS) if tables else rows.assign(verdict=None)
    return rows.reindex(columns=COLUMNS).fillna({"verdict": "not audited"})


def audit_summary(table: pd.DataFrame) -> str:
    """The findings on the recommended estimates in words, and what an audit cannot show."""
    chosen = table[table["recommended"]]
    counts = ", ".join(f"{verdict}: {count}" for verdict, count in chosen["verdict"].value_counts().items())
    lines = [f"Audit of the {len(chosen)} recommended 95% intervals. {counts.capitalize()}."]
    whole = (chosen["domain"] == "all") & (chosen["stratum"] == "all")
    failing = chosen[~whole & chosen["verdict"].isin(["too narrow", "doubtful"])].sort_values("coverage")
    for row in pd.concat([chosen[whole], failing[:_MOST_LISTED]]).dropna(subset="coverage").itertuples():
        place = ", ".join(each for each in (row.domain, row.stratum) if each != "all") or "whole area"
        lines.append(
            f"  {row.variable}, {place} ({row.estimator}): {row.verdict}, "
            f"covered {row.coverage:.0%} ± {row.coverage_mc:.0%}, standard error {row.se_ratio:.2f} × the true one"
        )
    if len(failing) > _MOST_LISTED:
        lines.append(
            f"  and {len(failing) - _MOST_LISTED} more that are too narrow or doubtful, in audit.csv"
        )
    return "\n".join([*lines, textwrap.fill(LIMITS, 110)])
