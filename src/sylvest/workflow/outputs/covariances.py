"""Estimates with their covariance as a table, with a row for each pair, for `estimate emissions` to read."""

import numpy as np
import pandas as pd

from sylvest.errors import InputError
from sylvest.estimation.carbon.pools import TOTAL
from sylvest.estimation.estimate import Estimate
from sylvest.estimation.results import joint_estimate, zone_estimate
from sylvest.io.tables import numbers, read_table
from sylvest.workflow.analysis.findings import Findings

OF_CARBON, OF_AREAS = "carbon_covariance.csv", "area_covariance.csv"
MOST_DOMAINS = 100  # of a layer
_COLUMNS = ("name", "value", "unit", "df", "other", "covariance")


def covariance_table(estimate: Estimate, unit: str) -> pd.DataFrame:
    size, df = len(estimate.labels), np.where(np.isfinite(estimate.df), estimate.df, np.nan)
    names, values, df = (np.repeat(each, size) for each in (estimate.labels, estimate.values, df))
    columns = names, values, unit, df, estimate.labels * size, estimate.covariance.ravel()
    return pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))


def read_covariance(given: object) -> tuple[Estimate, str] | None:
    """The estimate and its unit, or None if the table is of another kind."""
    table = read_table(given, text=("name", "unit", "other"))
    if not set(_COLUMNS) <= set(table) or table.empty:
        return None
    source = table.attrs["source"]
    table = table.assign(**{key: numbers(table, key, source=source) for key in ("value", "df", "covariance")})
    own = table[table["name"] == table["other"]]
    pairs, names = table.set_index(["name", "other"])["covariance"], own["name"].tolist()
    if (
        len(table) != len(names) ** 2
        or not pairs.index.is_unique
        or {*table["name"], *table["other"]} != {*names}
    ):
        raise InputError(
            f"{source}: needs one row for each pair of names. Write it again, and remove no rows."
        )
    matrix = pairs[pd.MultiIndex.from_product([names, names])].to_numpy().reshape(len(names), -1)
    return Estimate(own["value"], matrix, labels=names, df=own["df"].fillna(np.inf)), str(own["unit"].iloc[0])


def covariance_tables(findings: Findings) -> dict[str, pd.DataFrame]:
    """Of a stock's total carbon by zone, and of the hectares of the classes of change."""
    tables = {}
    if (
        TOTAL in findings.pools
        and not findings.analysis.variables[findings.record["carbon"]["of"][""]].is_change
    ):
        tables[OF_CARBON] = covariance_table(
            zone_estimate(findings.pools[TOTAL], MOST_DOMAINS), findings.units[TOTAL]
        )
    if classes := {name: findings.inventories[name] for name in findings.classes}:
        first = next(iter(classes.values()))
        tables[OF_AREAS] = covariance_table(
            joint_estimate(classes, first.recommended[0]) * first.areas[0], "ha"
        )
    return tables
