"""Plot values per hectare from tree lists."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, warn
from sylvest.io.sources import source_name
from sylvest.io.tables import find_column, labels, match_labels, read_table
from sylvest.models.fitting.field import name_rows, observe, per_row
from sylvest.models.formulas.expression import parse_expression
from sylvest.models.values import Floats, as_classes

OTHER_SPECIES = "*"
_ID_COLUMNS = ("plot_id", "plot", "plotid", "id")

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
    keep: a condition, such as `status == "live"`.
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
    declared = result.attrs.get("id")
    named = [id] if id else [name for name in (declared, *_ID_COLUMNS) if name and name.lower() != "id"]
    table = read_table(trees, text=[*named, species])
    owner, ids = _owners(table, result, id, source, source_name(plots, "the plots"))
    counted = np.ones(len(table), bool)
    if keep is not None:
        counted = _required(keep, table, counted, source) != 0
    radii = _tree_radii(radius, table, result, owner, counted, dbh=dbh, source=source)
    counted = _leave_out(counted, np.isnan(radii), "are thinner than the smallest dbh of `radius`", source)
    if distance is not None:
        beyond = _required(distance, table, counted, source) > radii
        counted = _leave_out(counted, beyond, "stand beyond the radius for their size", source)
    stems = 10_000 / (np.pi * radii**2)
    if factors is not None:
        stems = stems * per_row(factors, "factors", table, source, categorical=False)
        _refuse_rows(counted & ~(stems >= 0), "`factors` is missing or negative", table, source)
    if (empty := np.bincount(owner, minlength=len(result)) == 0).any():
        warn(
            f"{source}: {empty.sum():,} of {len(result):,} plots have no trees in the list, and count as 0 "
            f"({listed(ids[empty])}). If they were not measured, remove them from the plots."
        )
    for name, equation in equations.items():
        if name in result.columns:
            raise InputError(f"The plots already have a column {name!r}. Give the equation another name.")
        value = _tree_values(name, equation, table, counted, species, source)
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


def _owners(
    trees: pd.DataFrame, plots: pd.DataFrame, id: str | None, source: str, plots_source: str
) -> tuple[np.ndarray, pd.Index]:
    """Each tree's row in the plots, and the plots' ids."""
    declared = plots.attrs.get("id")
    own = find_column(plots, declared or ([id] if id else []) + list(_ID_COLUMNS), source=plots_source)
    # A bare `id` in a tree list is the tree's own, unless the user says otherwise.
    column = find_column(trees, id or [n for n in (own, *_ID_COLUMNS) if n.lower() != "id"], source=source)
    ids, wanted = pd.Index(labels(plots[own])), labels(trees[column])
    if ids.has_duplicates or ids.hasnans:
        raise InputError(f"{plots_source}: {own!r} has empty or repeated ids. Give each plot its own.")
    owner = ids.get_indexer(pd.Index(wanted))
    if (owner < 0).any():
        raise InputError(
            f"{source}: {(owner < 0).sum():,} trees are in plots that {plots_source} does not have "
            f"({listed(wanted[owner < 0].unique())}). Correct the ids, or add the plots."
        )
    return owner, ids


def _tree_values(
    name: str,
    equation: str | Mapping[str, str],
    trees: pd.DataFrame,
    counted: np.ndarray,
    species: str,
    source: str,
) -> Floats:
    if not isinstance(equation, Mapping):
        return _required(equation, trees, counted, source)
    # Spelled in another case, a species would pass unseen to the equation for the rest.
    found = match_labels(per_row(species, "species", trees, source, categorical=True), equation)
    values, waiting = np.zeros(len(trees)), counted.copy()
    for label, text in sorted(equation.items(), key=lambda item: item[0] == OTHER_SPECIES):
        rows = waiting & ((found == as_classes([label])[0]).to_numpy() if label != OTHER_SPECIES else True)
        values[rows] = _required(text, trees, rows, source)[rows]
        waiting &= ~rows
    if waiting.any():
        raise InputError(
            f"{source}: {name!r} has no equation for the species {listed(found[waiting].unique())}. "
            f"Add one for each, or one named {OTHER_SPECIES!r} for all the rest."
        )
    return values


def _required(text: str, trees: pd.DataFrame, rows: np.ndarray, source: str) -> Floats:
    values = observe(parse_expression(text, what="equation"), trees, source=source)
    _refuse_rows(rows & np.isnan(values), f"{text!r} has no value", trees, source)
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
