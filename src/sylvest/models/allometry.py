"""Plot values per hectare from tree lists."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, note, suggest, warn
from sylvest.io.plots import ID_NAMES
from sylvest.io.sheets.codes import is_stock
from sylvest.io.sources import source_name
from sylvest.io.tables import find_column, labels, numbers, read_table
from sylvest.labels import label, label_key, label_positions
from sylvest.models.fitting.field import name_rows, observe, per_row
from sylvest.models.formulas.expression import Expression, parse_expression
from sylvest.models.tree_rows import TreeList
from sylvest.models.values import Floats

OTHER_SPECIES = "*"
_ID_COLUMNS = tuple(dict.fromkeys(("plot_id", "plot", "id", *ID_NAMES)))

Table: TypeAlias = pd.DataFrame | str | PathLike[str]
Radius = float | str | Mapping[Any, float]


def plot_values(
    trees: Table,
    plots: Table,
    *,
    equations: Mapping[str, str | Mapping[str, str]],
    radius: Radius,
    id: str | None = None,
    species: str = "species",
    dbh: str = "dbh",
    distance: str | None = None,
    keep: str | None = None,
    factors: Any = None,
) -> pd.DataFrame:
    """The plots, with a column for each equation: its sum over the trees, per hectare.

    equations: by new column, an expression in the trees' columns, or one by species with `*` for the rest.
    radius: metres; a column of the plots; or concentric circles as {smallest dbh: radius}.
    id: the trees' column of plot ids.
    distance: an expression for the horizontal distance from the centre, to leave out trees too far off.
    keep: a condition, such as `status == "live"`. The result's `attrs["kept"]` says how many trees meet it.
    factors: a column of the trees, or an array, that multiplies each tree, as an edge correction does.

    >>> trees = pd.DataFrame({"plot": ["a", "a"], "dbh": [10.0, 40.0]})
    >>> plots = pd.DataFrame({"plot": ["a"]})
    >>> values = plot_values(trees, plots, equations={"stems": "1"}, radius={5: 5.642, 30: 12.616})
    >>> values.stems.round().item()
    120.0
    """
    source = source_name(trees, "the trees")
    # As numbers, the plots 1.1 and 1.10 would be one.
    ids_as_text = [*([id] if id else []), *_ID_COLUMNS]
    result = (plots if isinstance(plots, pd.DataFrame) else read_table(plots, text=ids_as_text)).copy()
    parsed = {name: _by_species(name, equation) for name, equation in equations.items()}
    declared = result.attrs.get("id")
    named = [id] if id else [name for name in (declared, *_ID_COLUMNS) if name and name.lower() != "id"]
    table = read_table(trees, text=[*named, species])
    table = table.reset_index(drop=not any(table.index.names) or bool({*table.index.names} & {*table}))
    listing = _tree_list(table, result, id, source, source_name(plots, "the plots"))
    owner, ids, counted = listing.owner, listing.plot_ids, ~listing.empty_rows()
    if keep is None:
        counted &= ~listing.placeholders(counted, [species, dbh])
    else:
        condition = parse_expression(keep, what="condition")
        counted, result.attrs["kept"] = _kept(condition, listing, counted, [species, dbh])
    radii = _tree_radii(radius, table, result, owner, counted, dbh=dbh, source=source)
    counted = _leave_out(counted, np.isnan(radii), "are thinner than the smallest dbh of `radius`", source)
    if distance is not None:
        metres = _required(parse_expression(distance, what="distance"), listing, counted)
        _refuse_rows(counted & (metres < 0), f"the distance {distance!r} is negative", table, source)
        counted = _leave_out(counted, metres > radii, "stand beyond the radius for their size", source)
    stems = 10_000 / (np.pi * radii**2)
    if factors is not None:
        stems = stems * per_row(factors, "factors", table, source, categorical=False)
        _refuse_rows(
            counted & ~(stems >= 0),
            "the position is missing, or `factors` is missing or negative,",
            table,
            source,
        )
    if (empty := np.bincount(owner, minlength=len(result)) == 0).any():
        warn(
            f"{source}: {empty.sum():,} of {len(result):,} plots have no trees in the list, and count as 0 "
            f"({listed(ids[empty])}). If they were not measured, remove them from the plots."
        )
    for name, equation in parsed.items():
        if name in result.columns:
            raise InputError(f"The plots already have a column {name!r}. Give the equation another name.")
        value = _tree_values(name, equation, listing, counted, species=species, dbh=dbh)
        listing.check_one_visit(
            counted & (value != 0), [column for each in equation.values() for column in each.names]
        )
        result[name] = np.bincount(owner[counted], (value * stems)[counted], len(result)).astype(float)
    return result


def _tree_radii(
    radius: Radius,
    trees: pd.DataFrame,
    plots: pd.DataFrame,
    owner: np.ndarray,
    counted: np.ndarray,
    *,
    dbh: str,
    source: str,
) -> Floats:
    """The radius within which each tree is tallied; NaN below the smallest dbh."""
    if isinstance(radius, str):
        radii = per_row(radius, "radius", plots, source_name(plots, "the plots"), categorical=False)
        return _lengths(radii)[owner]
    if not isinstance(radius, Mapping):
        return np.full(len(trees), _lengths([radius])[0])
    try:
        limits, radii = np.array(sorted((float(limit), float(r)) for limit, r in radius.items())).T
    except (TypeError, ValueError) as error:
        raise InputError(
            "Give concentric circles as {smallest dbh: radius}, such as {7: 5, 20: 10}."
        ) from error
    if (np.diff(_lengths(radii)) < 0).any():
        raise InputError(
            "In `radius`, thicker trees have smaller circles. Give it as {smallest dbh: radius}."
        )
    diameters = per_row(dbh, "dbh", trees, source, categorical=False)
    _refuse_rows(counted & ~(diameters >= 0), f"{dbh!r} is missing or negative", trees, source)
    return np.append(np.nan, radii)[np.searchsorted(limits, diameters, side="right")]


def _lengths(values: Any) -> Floats:
    lengths = np.asarray(values, np.float64)
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise InputError("Every `radius` must be a positive number of metres.")
    return lengths


def _tree_list(
    trees: pd.DataFrame, plots: pd.DataFrame, id: str | None, source: str, plots_source: str
) -> TreeList:
    declared = plots.attrs.get("id")
    if plots.index.name and plots.index.name not in plots:
        plots = plots.reset_index()
    own = find_column(plots, declared or ([id] if id else []) + list(_ID_COLUMNS), source=plots_source)
    # A bare `id` in a tree list is the tree's own, unless the user says otherwise.
    column = find_column(trees, id or [n for n in (own, *_ID_COLUMNS) if n.lower() != "id"], source=source)
    ids, wanted = pd.Index(labels(plots[own])), labels(trees[column])
    if ids.has_duplicates or ids.hasnans:
        raise InputError(f"{plots_source}: {own!r} has empty or repeated ids. Give each plot its own.")
    _refuse_rows(wanted.isna().to_numpy(), f"{column!r} is empty", trees, source)
    codes, distinct = pd.factorize(wanted)
    owner = label_positions(distinct, ids)[codes]
    if (owner < 0).any():
        raise InputError(
            f"{source}: {(owner < 0).sum():,} trees are in plots that {plots_source} does not have "
            f"({listed(wanted[owner < 0].unique())}). Correct the ids, or add the plots."
        )
    return TreeList(trees, column, owner, ids, source)


def _kept(
    condition: Expression, trees: TreeList, rows: np.ndarray, measured: list[str]
) -> tuple[np.ndarray, str]:
    """The rows that meet the condition, and a sentence that counts them."""
    table, source = trees.table, trees.source
    holds = observe(condition, table, source=source)
    rows = rows & ~trees.placeholders(rows & (holds != 0), measured)
    _refuse_rows(rows & np.isnan(holds), f"{condition.text!r} has no value", table, source)
    kept = rows & (holds != 0)
    said = f"{source}: `keep` {condition.text!r} keeps {kept.sum():,} of {rows.sum():,} trees."
    for name in condition.categorical:
        dropped = labels(table[find_column(table, name, source=source)])[rows & ~kept].value_counts()
        if len(dropped):
            said += f" Those left out have the {name} {listed(dropped.index, most=8)}."
    if rows.any() and not kept.any():
        raise InputError(f"{said} Correct the condition.")
    for name, code in condition.equated:
        if code not in numbers(table, name, source=source):
            warn(
                f"{source}: no tree has {code:g} in column {name!r}, which `keep` looks for. Check the code."
            )
    trees.check_emptied(rows, kept, condition)
    note(said)
    return kept, said


def _by_species(name: str, equation: str | Mapping[str, str]) -> dict[str | None, Expression]:
    """The equation of each species. None stands for every tree, of a list that needs no species."""
    if not isinstance(equation, Mapping):
        return {None: parse_expression(equation, what="equation")}
    keys = pd.Series([label_key(key) for key in equation], [*equation], dtype=object)
    if len(twice := keys.index[keys.duplicated(keep=False)]):
        raise InputError(f"The equations of {name!r} name one species twice: {listed(twice)}. Keep one.")
    return {label(key) or "": parse_expression(text, what="equation") for key, text in equation.items()}


def _tree_values(
    name: str,
    equations: dict[str | None, Expression],
    trees: TreeList,
    counted: np.ndarray,
    *,
    species: str,
    dbh: str,
) -> Floats:
    keys = [*equations]
    chosen = np.zeros(len(counted), int) if None in keys else _choose(name, keys, trees, counted, species)
    values = np.zeros(len(counted))
    for position, equation in enumerate(equations.values()):
        rows = counted & (chosen == position)
        trees.check_sizes(equation, rows, dbh)
        values[rows] = _required(equation, trees, rows)[rows]
    if is_stock(name) and (negative := values < 0).any():
        warn(
            f"{trees.source}: {name!r} is negative for {negative.sum():,} of {counted.sum():,} trees "
            f"({name_rows(trees.table, negative)}), which lowers their plots. Check their values, or write "
            "the equation as max(0, ...)."
        )
    return values


def _choose(name: str, keys: list[Any], trees: TreeList, counted: np.ndarray, species: str) -> np.ndarray:
    """For each tree, the position of its equation among the `keys`."""
    source, column = trees.source, find_column(trees.table, species, source=trees.source)
    found = labels(trees.table[column]).fillna("")
    codes, distinct = pd.factorize(found)
    places = label_positions(distinct, keys)
    chosen = places[codes]
    rest = counted & (chosen < 0)
    blank = rest & trees.blank(column)
    if OTHER_SPECIES not in keys:
        _refuse_rows(blank, f"{column!r} is empty", trees.table, source)
        if rest.any():
            raise InputError(
                f"{source}: {name!r} has no equation for the species {listed(found[rest].unique())}. "
                f"Add one for each, or one named {OTHER_SPECIES!r} for all the rest."
            )
    if unused := [key for place, key in enumerate(keys) if place not in places and key != OTHER_SPECIES]:
        others = found[rest & ~blank].unique()
        hint = f" {(rest & ~blank).sum():,} trees take {OTHER_SPECIES!r}. {suggest(unused[0], others)}"
        warn(
            f"{source}: no tree is of the species {listed(unused, most=12)}, for which {name!r} has an equation. "
            f"Correct the name, or remove it.{hint if len(others) else ''}"
        )
    if blank.any():
        warn(
            f"{source}: {blank.sum():,} of {counted.sum():,} trees have no {column!r} "
            f"({name_rows(trees.table, blank)}), and take the equation {OTHER_SPECIES!r}. Fill in their "
            "species, or write 'unknown'."
        )
    return np.where(rest, keys.index(OTHER_SPECIES), chosen) if rest.any() else chosen


def _required(expression: Expression, trees: TreeList, rows: np.ndarray) -> Floats:
    values = observe(expression, trees.table, source=trees.source)
    _refuse_rows(rows & np.isnan(values), f"{expression.text!r} has no value", trees.table, trees.source)
    return values


def _refuse_rows(bad: np.ndarray, cause: str, trees: pd.DataFrame, source: str) -> None:
    if bad.any():
        raise InputError(
            f"{source}: {cause} for {bad.sum():,} trees ({name_rows(trees, bad)}). "
            "Fill in what is missing: a tree that is left out makes its plot too small."
        )


def _leave_out(counted: np.ndarray, rows: np.ndarray, why: str, source: str) -> np.ndarray:
    if (counted & rows).any():
        warn(f"{source}: {(counted & rows).sum():,} of {len(counted):,} trees {why}, and are not counted.")
    return counted & ~rows
