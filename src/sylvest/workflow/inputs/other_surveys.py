"""Finished runs of the same area, such as a scanner's, to set beside this survey's estimates."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, warn
from sylvest.estimation.figures import of_whole, zone_names
from sylvest.io.sources import source_name
from sylvest.io.tables import find_column, numbers, read_table

_KEYS = ["variable", "domain", "stratum"]
_FIGURES = ["mean", "se_mean", "n_plots"]
_SAME_AREA = 0.005


def estimates_file(results: str) -> Path:
    return Path(results) / "estimates.csv" if Path(results).is_dir() else Path(results)


def load_other_survey(name: str, results: str, area_ha: float) -> pd.DataFrame:
    """The recommended rows of a folder of results, or of its estimates.csv."""
    file = estimates_file(results)
    if not file.is_file():
        raise InputError(f"{file}: `{name}` under [compare] names no results. Run that survey first.")
    table, source = read_table(file, text=[*_KEYS, "estimator", "recommended"]), source_name(file)
    rows = pd.DataFrame(
        {key: table[find_column(table, key, source=source)] for key in (*_KEYS, "estimator", "recommended")}
        | {key: numbers(table, key, source=source) for key in (*_FIGURES, "area_ha")}
    )
    rows = rows[rows.pop("recommended").str.casefold().isin(("true", "1"))]
    if rows.duplicated(_KEYS).any() or of_whole(rows).empty:
        raise InputError(f"{file}: lacks one recommended row for each zone. Name it as a run wrote it.")
    if not np.isclose(theirs := of_whole(rows)["area_ha"].max(), area_ha, rtol=_SAME_AREA):
        raise InputError(
            f"{file}: is a survey of {theirs:,.1f} ha, and this one of {area_ha:,.1f} ha. Compare surveys of "
            "one boundary."
        )
    return rows


def compared(estimates: pd.DataFrame, others: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The rows of comparison.csv: each recommended estimate that another survey has too, beside that one's."""
    own, tables = estimates.loc[estimates["recommended"], [*_KEYS, "estimator", *_FIGURES, "area_ha"]], []
    for name, other in others.items():
        theirs = other.set_index(_KEYS).add_prefix("other_")
        both = own.assign(other=name).join(theirs, on=_KEYS, how="inner")
        alike = np.isclose(both.pop("other_area_ha"), both["area_ha"], rtol=_SAME_AREA)
        if both.empty:
            warn(
                f"`{name}` under [compare] has the variables {listed(other['variable'].unique())}, and none of "
                "this survey's, so nothing was compared. Give them the same names."
            )
        elif not alike.all():
            warn(
                f"`{name}` under [compare] has another area for {listed(dict.fromkeys(zone_names(both[~alike])))}, "
                "which were not compared. Use the same strata and domains."
            )
        tables.append(both[alike])
    table = pd.concat(tables, ignore_index=True)
    spread = table["other_se_mean"].where(table["other_se_mean"] > 0)
    return table.assign(variance_ratio=(table["se_mean"] / spread) ** 2)
