"""A variable's recommended estimates as the report's tables: of the whole, by stratum and by domain."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sylvest.estimation.core.columns import WHOLE
from sylvest.estimation.core.reporting_units import GROUP
from sylvest.estimation.figures import headline, of_whole
from sylvest.report.results import Results, plain_notes

MOST_ZONES = 40


@dataclass(frozen=True)
class Group:
    """The first `rows` of a layer with `count` zones. They have the further columns of `zone_table`."""

    heading: str
    rows: list[pd.Series]
    count: int


@dataclass(frozen=True)
class ZoneTable:
    groups: list[Group]
    notes: list[str]


def zone_table(results: Results, variable: str) -> ZoneTable:
    """Each row gains its zone's `name`, the `marks` of its notes, and its `bar` on a scale of 0 to 100."""
    rows = headline(results.rows[variable])
    named = results.record["area"].get("groups", {})
    is_group = rows["stratum"].isin([GROUP + name for name in named.get("stratum", ())])
    strata, merged = rows[(rows["stratum"] != WHOLE) & ~is_group], rows[is_group]
    layers = [
        ("", of_whole(rows).assign(name="Whole area")),
        ("Strata", strata.assign(name=strata["stratum"])),
        ("Groups of strata", merged.assign(name=merged["stratum"].str.removeprefix(GROUP))),
    ]
    # Change by mapped class has the survey's strata as a further layer of domains.
    for layer in dict.fromkeys([*results.domain_layers, "stratum"]):
        for heading, prefix in ((f"Domains: {layer}", f"{layer}="), (f"Groups: {layer}", f"{layer}_{GROUP}")):
            own = rows[rows["domain"].str.startswith(prefix)]
            if prefix == f"{layer}=" or layer in named:
                layers.append((heading, own.assign(name=own["domain"].str.removeprefix(prefix))))
    ends = pd.concat([zones[:MOST_ZONES] for _, zones in layers])[["mean", "ci_low", "ci_high"]]
    low, high = np.fmin(ends.min().min(), 0), np.fmax(ends.max().max(), 0)
    notes: dict[str, int] = {}
    groups = []
    for heading, zones in layers:
        shown = [row for _, row in _audited(results, zones[:MOST_ZONES]).iterrows()]
        for row in shown:
            row["marks"] = [notes.setdefault(note, len(notes) + 1) for note in plain_notes(row["notes"])]
            places = np.array([0, row["ci_low"], row["mean"], row["ci_high"]], float)
            row["bar"] = (100 * (places - low) / ((high - low) or 1)).round(1).tolist()
        groups += [Group(heading, shown, len(zones))] if shown else []
    return ZoneTable(groups, list(notes))


def _audited(results: Results, rows: pd.DataFrame) -> pd.DataFrame:
    """An interval that failed the audit says so where it stands."""
    if results.audit is None:
        return rows
    keys = ["variable", "domain", "stratum", "estimator"]
    verdicts = rows[keys].merge(results.audit[[*keys, "verdict"]], how="left", on=keys)["verdict"]
    remarks = {"too narrow": "; the audit found this interval too narrow"}
    return rows.assign(notes=rows["notes"] + verdicts.map(remarks).fillna("").astype(str).to_numpy())
