"""One evaluation of the US inventory, as strata and plot values (Bechtold and Patterson 2005)."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, suggest, warn
from sylvest.io.national.fia_tables import FiaTable, find_tables

HECTARES_PER_ACRE = 0.40468564224
FOREST, NOT_SAMPLED, LIVE = 1, 5, 1  # codes of COND_STATUS_CD and STATUSCD
SAPLING, POLE = 1.0, 5.0  # the inches from which a tree counts on the microplot, and on the subplot
_STRATUM, _CONDITION = ["ESTN_UNIT", "STRATUMCD"], ["PLT_CN", "CONDID"]
_FACTORS = ["ADJ_FACTOR_MICR", "ADJ_FACTOR_SUBP", "ADJ_FACTOR_MACR"]


class TreeQuantity(NamedTuple):
    """What is summed over the trees, in FIA's own unit, and what that is in the units of each system."""

    column: str
    metric: tuple[str, float]
    us: tuple[str, float]


_MASS = ("Mg", 0.00045359237), ("short tons", 1 / 2000)
QUANTITIES = {
    "stems": TreeQuantity("stems", ("trees", 1), ("trees", 1)),
    "basal_area": TreeQuantity("basal_area", ("m²", 0.3048**2), ("ft²", 1)),
    "agb": TreeQuantity("DRYBIO_AG", *_MASS),
    "carbon": TreeQuantity("CARBON_AG", *_MASS),
    "volume": TreeQuantity("VOLCFNET", ("m³", 0.3048**3), ("ft³", 1)),
}


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`strata` have a `unit`, a `stratum` and `hectares`. `plots` have the first two, and FIA's own columns.

    `values` are each plot's share of `forest`, and its quantities per hectare or acre of the whole plot.
    """

    strata: pd.DataFrame
    plots: pd.DataFrame
    values: pd.DataFrame


def read_evaluation(
    folder: str | os.PathLike[str],
    evalid: int | None,
    *,
    metric: bool = True,
    where: Mapping[str, Sequence[float]] | None = None,
) -> Evaluation:
    """Only the conditions and trees count that have one of the codes in `where` in each of its columns."""
    tables = find_tables(folder, evalid)
    own, codes = ("EVALID", [str(evalid)]), _codes_by_table(where or {}, tables)
    if "POP_EVAL" in tables:
        _check_kind(tables["POP_EVAL"], own)
    strata = _strata(tables, own)
    plots = _plots(tables, own, strata, codes["PLOT"])
    conditions = _conditions(tables["COND"], plots, codes["COND"])
    forest = conditions[conditions["COND_STATUS_CD"] == FOREST]
    trees = _trees(tables["TREE"], conditions, codes["TREE"])
    forest = _chosen(forest, codes["PLOT"] | codes["COND"])
    trees = _chosen(trees.merge(forest[_CONDITION]), codes["TREE"])
    sums = {"forest": forest["share"].groupby(forest["PLT_CN"]).sum()}
    for name, quantity in QUANTITIES.items():
        if quantity.column in trees:
            factor = quantity.metric[1] / HECTARES_PER_ACRE if metric else quantity.us[1]
            sums[name] = (trees[quantity.column] * trees["per_acre"]).groupby(trees["PLT_CN"]).sum() * factor
    values = pd.DataFrame(sums).reindex(plots["PLT_CN"]).fillna(0.0).reset_index(drop=True)
    return Evaluation(strata[["unit", "stratum", "hectares"]], plots, values)


def _check_kind(table: FiaTable, own: tuple[str, list[str]]) -> None:
    rows = table.read(["EVALID"], ["EVAL_DESCR", "ESTN_METHOD"], having=own)
    for title in rows.get("EVAL_DESCR", pd.Series()).dropna():
        if re.search(
            "GROWTH|MORTALITY|REMOVAL|CHANGE|DWM|DOWN WOOD|REGENERATION|INVASIVE|CROWN|VEG", title, re.I
        ):
            warn(
                f"{table.name}: the evaluation {title!r} may hold only some of the plots. The published "
                "figures are of the one for current area and volume."
            )
    for method in rows.get("ESTN_METHOD", pd.Series()).dropna():
        if re.search("double|subsampling", method, re.I):
            warn(
                f"{table.name}: the design is {method!r}, but the standard errors are of post-stratification."
            )


def _strata(tables: Mapping[str, FiaTable], own: tuple[str, list[str]]) -> pd.DataFrame:
    of_units, of_strata = tables["POP_ESTN_UNIT"], tables["POP_STRATUM"]
    units = of_units.read(["EVALID", "ESTN_UNIT", "AREA_USED", "P1PNTCNT_EU"], having=own)
    needed = ["EVALID", *_STRATUM, "P1POINTCNT", *_FACTORS[:2]]
    strata = of_strata.read(needed, ["P2POINTCNT", _FACTORS[2]], having=own)
    _check(units, units.columns, ["ESTN_UNIT"], of_units)
    _check(strata, needed, _STRATUM, of_strata)
    _joined(units[units["AREA_USED"] > 0], strata[["ESTN_UNIT"]].drop_duplicates(), ["ESTN_UNIT"], of_strata)
    strata = _joined(strata, units.drop(columns="EVALID"), ["ESTN_UNIT"], of_units)
    pixels = strata.groupby("ESTN_UNIT")["P1POINTCNT"].transform("sum")
    if (odd := ~np.isclose(pixels, strata["P1PNTCNT_EU"], rtol=1e-3) | (pixels == 0)).any():
        first = strata[odd].iloc[0]
        raise InputError(
            f"{of_strata.name}: the strata of ESTN_UNIT {first['ESTN_UNIT']:.0f} have {pixels[odd].iloc[0]:,.0f} "
            f"pixels, but the unit has {first['P1PNTCNT_EU']:,.0f}. Use whole tables, of one download."
        )
    unit, code = (strata[name].map("{:.0f}".format) for name in _STRATUM)
    hectares = strata["AREA_USED"] * HECTARES_PER_ACRE * strata["P1POINTCNT"] / strata["P1PNTCNT_EU"]
    return strata.assign(unit=unit, stratum="u" + unit + "_s" + code, hectares=hectares)


def _plots(
    tables: Mapping[str, FiaTable],
    own: tuple[str, list[str]],
    strata: pd.DataFrame,
    codes: Mapping[str, Sequence[float]],
) -> pd.DataFrame:
    table = tables["POP_PLOT_STRATUM_ASSGN"]
    assigned = table.read(["EVALID", "PLT_CN", *_STRATUM], having=own).drop(columns="EVALID")
    _check(assigned, _STRATUM, ["PLT_CN"], table)
    assigned = _joined(
        assigned, strata.filter([*_STRATUM, *_FACTORS, "unit", "stratum"]), _STRATUM, tables["POP_STRATUM"]
    )
    counts = strata["stratum"].map(assigned["stratum"].value_counts()).fillna(0)
    if len(empty := strata["stratum"][(counts == 0) & (strata["hectares"] > 0)]):
        raise InputError(
            f"{table.name}: puts no plot in the strata {listed(empty)}, so nothing stands for their area. "
            "Use the whole table."
        )
    if len(other := strata["stratum"][counts != strata.get("P2POINTCNT", counts).fillna(counts)]):
        warn(
            f"{table.name}: the strata {listed(other)} do not have the number of plots that their P2POINTCNT "
            "says. If plots were taken out, the estimates are biased: use the whole table."
        )
    if len(lonely := strata["stratum"][counts == 1]):
        warn(
            f"{table.name}: the strata {listed(lonely)} have one plot each, and add nothing to the standard errors."
        )
    optional = ["INVYR", "MEASYEAR", "LON", "LAT", "MACRO_BREAKPOINT_DIA"]
    plots = tables["PLOT"].read(["CN", *codes], optional, having=("CN", assigned["PLT_CN"]))
    _check(plots, [], ["CN"], tables["PLOT"])
    return _joined(assigned, plots.rename(columns={"CN": "PLT_CN"}), ["PLT_CN"], tables["PLOT"])


def _conditions(table: FiaTable, plots: pd.DataFrame, codes: Mapping[str, Sequence[float]]) -> pd.DataFrame:
    needed = [*_CONDITION, "COND_STATUS_CD", "CONDPROP_UNADJ"]
    rows = table.read([*needed, *codes], ["PROP_BASIS"], having=("PLT_CN", plots["PLT_CN"]))
    _check(rows, needed[1:3], _CONDITION, table)
    _check(rows[rows["COND_STATUS_CD"] == FOREST], needed[3:], _CONDITION, table)
    _joined(plots, rows[["PLT_CN"]].drop_duplicates(), ["PLT_CN"], table)
    if (missed := (rows["COND_STATUS_CD"] == NOT_SAMPLED).groupby(rows["PLT_CN"]).all()).any():
        raise InputError(
            f"{table.name}: {missed.sum():,} of this evaluation's plots were not sampled at all, and would count "
            "as treeless. Choose the evaluation of current area and volume, whose number usually ends in 01."
        )
    rows = rows.merge(plots, on="PLT_CN")
    on_macroplot = rows.get("PROP_BASIS", pd.Series("", rows.index)).eq("MACR").fillna(False)
    if on_macroplot.any() and not {"MACRO_BREAKPOINT_DIA", _FACTORS[2]} <= {*rows}:
        raise InputError(
            f"{table.name}: has macroplots, which need MACRO_BREAKPOINT_DIA among the plots' columns and "
            f"{_FACTORS[2]} among the strata's. Use the tables as FIA publishes them."
        )
    rows = rows.reindex(columns=list(dict.fromkeys([*rows, "MACRO_BREAKPOINT_DIA", _FACTORS[2]])))
    factor = rows["ADJ_FACTOR_MACR"].where(on_macroplot, rows["ADJ_FACTOR_SUBP"])
    _check(rows[on_macroplot], _FACTORS[2:], _CONDITION, table)
    return rows.assign(share=rows["CONDPROP_UNADJ"] * factor)


def _trees(table: FiaTable, conditions: pd.DataFrame, codes: Mapping[str, Sequence[float]]) -> pd.DataFrame:
    """The live trees on forest land, and how many each stands for `per_acre`."""
    needed = [*_CONDITION, "STATUSCD", "DIA", "TPA_UNADJ", "DRYBIO_AG", *codes]
    rows = table.read(
        needed, ["CN", "CARBON_AG", "VOLCFNET"], having=("PLT_CN", conditions["PLT_CN"].unique())
    )
    if "CN" in rows:
        _check(rows, [], ["CN"], table)
    forested = conditions["PLT_CN"][conditions["COND_STATUS_CD"] == FOREST].drop_duplicates()
    if (bare := ~forested.isin(rows["PLT_CN"])).sum() > 5 + len(forested) / 4:
        warn(
            f"{table.name}: has no tree of {bare.sum():,} of the {len(forested):,} plots with forest, so they "
            "count as treeless. Check that the table is whole."
        )
    rows = rows[rows["STATUSCD"] == LIVE].merge(conditions, "left", _CONDITION)
    if (lost := rows["COND_STATUS_CD"].isna()).any():
        raise InputError(
            f"{table.name}: {_some(rows[lost], _CONDITION)} are in no condition. Use whole tables, of one download."
        )
    rows = rows[(rows["COND_STATUS_CD"] == FOREST) & ~rows["DIA"].between(0, SAPLING, "left")]
    # Saplings and woodland species have no net volume, by its definition.
    measured = rows.filter(["DIA", "TPA_UNADJ", "DRYBIO_AG", "CARBON_AG"])
    _check(measured.fillna(0), measured.columns, [], table)
    if (empty := measured.isna()).any(axis=None):
        warn(
            f"{table.name}: {_some(rows[empty.any(axis=1)], _CONDITION)} are live trees on forest land without "
            f"{listed(measured.columns[empty.any()])}. They add nothing to the sums that need those."
        )
    rows = rows[rows["DIA"].notna()]
    on_macroplot = (rows["DIA"] >= rows["MACRO_BREAKPOINT_DIA"]) & (rows["MACRO_BREAKPOINT_DIA"] > 0)
    micro, sub, macro = (rows[name] for name in _FACTORS)
    factor = np.select([rows["DIA"] < POLE, on_macroplot], [micro, macro], sub)
    return rows.assign(per_acre=rows["TPA_UNADJ"] * factor, stems=1.0, basal_area=0.005454 * rows["DIA"] ** 2)


def _codes_by_table(
    where: Mapping[str, Sequence[float]], tables: Mapping[str, FiaTable]
) -> dict[str, dict[str, Sequence[float]]]:
    """A column that several tables have, such as COUNTYCD, is that of the widest."""
    columns = {name: tables[name].columns for name in ("PLOT", "COND", "TREE")}
    found: dict[str, dict[str, Sequence[float]]] = {name: {} for name in columns}
    for column, codes in where.items():
        table = next((name for name, own in columns.items() if column in own), None)
        if table is None:
            known = dict.fromkeys(name for own in columns.values() for name in own)
            raise InputError(f"PLOT, COND and TREE have no column {column!r}. {suggest(column, known)}")
        found[table][column] = codes
    return found


def _chosen(rows: pd.DataFrame, codes: Mapping[str, Sequence[float]]) -> pd.DataFrame:
    keep = np.ones(len(rows), bool)
    for column, wanted in codes.items():
        if absent := [f"{code:g}" for code in wanted if not (rows[column] == code).any()]:
            warn(f"Nothing on the chosen forest land has the {column} {listed(absent)}. Check the code.")
        keep &= rows[column].isin(wanted).to_numpy()
    return rows[keep]


def _check(rows: pd.DataFrame, filled: Sequence[str], key: list[str], table: FiaTable) -> None:
    for column in filled:
        if (wrong := ~(rows[column] >= 0)).any():
            raise InputError(
                f"{table.name}: {column!r} is empty or negative in {_some(rows[wrong], key)}. Use the table as "
                "FIA publishes it."
            )
    if key and (twice := rows.duplicated(key)).any():
        raise InputError(f"{table.name}: {_some(rows[twice], key)} come twice. Keep one of each.")


def _joined(rows: pd.DataFrame, other: pd.DataFrame, key: list[str], table: FiaTable) -> pd.DataFrame:
    """Each row with its own in `other`, which is from `table`."""
    joined = rows.merge(other, "left", key, suffixes=("", "_other"), indicator=True)
    if (lost := joined.pop("_merge") == "left_only").any():
        raise InputError(
            f"{table.name}: lacks {_some(joined[lost].drop_duplicates(key), key)} that the evaluation needs. "
            "Use whole tables, of one download."
        )
    return joined


def _some(rows: pd.DataFrame, key: list[str]) -> str:
    first = ", ".join(f"{name} {str(rows[name].iloc[0]).removesuffix('.0')}" for name in key)
    return f"{len(rows):,} row{'s' * (len(rows) > 1)}" + f" (first: {first})" * bool(key)
