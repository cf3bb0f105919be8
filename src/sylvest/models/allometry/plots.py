"""Plot values per hectare from tree lists."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, note, warn
from sylvest.estimation.core.linearised import ALLOMETRY, MEASUREMENT
from sylvest.estimation.core.plot_errors import PlotErrors
from sylvest.io.plots import ID_NAMES
from sylvest.io.sources import source_name
from sylvest.io.tables import find_column, labels, read_table
from sylvest.labels import label_positions
from sylvest.models.allometry.counted import CountedTrees, ListSettings
from sylvest.models.allometry.counting import PlotShape, kept_rows, polygon_areas
from sylvest.models.allometry.files import read_species_names, read_trees
from sylvest.models.allometry.options import CurveOptions, Measurement, TreeUnits
from sylvest.models.allometry.rows import TreeList, refuse_rows
from sylvest.models.allometry.sums import OF_HEIGHTS, STAND_VALUES, WantedValue
from sylvest.models.fitting.field import observe
from sylvest.models.formulas.expression import parse_expression
from sylvest.progress import progress

_ID_COLUMNS = tuple(dict.fromkeys(("plot_id", "plot", "id", *ID_NAMES)))

Table: TypeAlias = pd.DataFrame | str | PathLike[str]
Radius = float | str | Mapping[Any, float]


@dataclass(eq=False)
class PlotSums:
    """The `plots` as given, their new `columns`, the `errors` of those that have any, and run.json's `record`."""

    plots: pd.DataFrame
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    errors: dict[str, PlotErrors] = field(default_factory=dict)
    record: dict[str, Any] = field(default_factory=dict)
    means: list[str] = field(default_factory=list)  # the columns that are not per hectare
    notes: list[str] = field(default_factory=list)
    listing: TreeList | None = None
    kept: np.ndarray | None = None  # its rows that are trees, and meet `keep`


def plot_values(
    trees: Table | Sequence[Table],
    plots: Table,
    *,
    equations: Mapping[str, Any] | str | PathLike[str] | None,
    radius: Radius | None = None,
    area: float | str | None = None,
    baf: float | str | None = None,
    id: str | None = None,
    species: str = "species",
    genus: str = "genus",
    dbh: str = "dbh",
    height: str = "height",
    wood_density: str = "wood_density",
    distance: str | None = None,
    keep: str | None = None,
    factors: Any = None,
    units: str | Mapping[str, str] | None = None,
    species_names: Mapping[Any, Any] | Table | None = None,
    height_curve: Mapping[str, Any] | None = None,
    measurement: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """Values per hectare from a tree list: the plots, with a column for each equation's sum over their trees.

    Args:
        trees: A table with a row for each tree, a pattern such as `"trees/*.csv"`, or a list of them.
        plots: A table or a layer with a row for each plot, also those without trees.
        equations: By new column, a built-in name, a file of equations, an expression in the trees' columns,
            or one by species with `*` for the rest. One equation alone gives `agb` and the usual values of a
            stand.
        radius: Metres; a column of the plots; or concentric circles as {smallest dbh: radius}.
        area, baf: In place of `radius`, hectares or the factor of an angle count. Polygons need none of the
            three.
        id: The trees' column of plot ids.
        species, genus, dbh, height, wood_density: The trees' columns of these, in cm, m and g/cm³.
        distance: An expression for the horizontal distance from the centre, to leave out trees too far off.
        keep: A condition, such as `status == "live"`. The result's `attrs["kept"]` says how many trees meet
            it.
        factors: A column of the trees, or an array, that multiplies each tree, as an edge correction does.
        units: "us" for inches and feet, or the unit of single columns, as in {"dbh": "mm"}.
        species_names: The Latin name of each of your species codes, as a mapping or a table of two columns.
        height_curve: How missing heights are filled in, as in {"weighted": True}.
        measurement: The standard deviations of the measured `dbh`, `height` and `wood_density`.

    `attrs["trees"]` holds each equation's source and errors, and the counts of trees. See
    docs/reference/methods/trees.md.

    >>> import pandas as pd
    >>> trees = pd.DataFrame({"plot": ["a", "a"], "dbh": [10.0, 40.0]})
    >>> plots = pd.DataFrame({"plot": ["a"]})
    >>> values = sv.plot_values(trees, plots, equations={"stems": "1"}, radius={5: 5.642, 30: 12.616})
    >>> values.stems.round().item()
    120.0
    """
    options = dict(locals())
    if isinstance(equations, Mapping):
        return as_table(sum_trees(**options))
    options["equations"] = usual_values(equations)
    return as_table(sum_trees(**options, is_usual=True), is_usual=True)


def usual_values(equation: object) -> dict[str, Any]:
    return ({"agb": equation} if equation else {}) | {name: {"equation": name} for name in STAND_VALUES}


def as_table(found: PlotSums, *, is_usual: bool = False) -> pd.DataFrame:
    """Beside the usual values, a column of the user's by the same name becomes `*_original`."""
    columns, plots = dict(found.columns), found.plots
    if is_usual and "agb" in found.errors and found.record["equations"]["agb"]["error_included"]:
        columns["agb_se"] = found.errors["agb"].se
    taken = [name for name in columns if name in plots.columns]
    if taken and not is_usual:
        raise InputError(f"The plots already have a column {taken[0]!r}. Give the equation another name.")
    table = plots.rename(columns={name: f"{name}_original" for name in taken})
    table = pd.concat([table, pd.DataFrame(columns, table.index)], axis="columns")
    table.attrs = plots.attrs | {"trees": found.record}
    return table


@progress("Summing trees")
def sum_trees(
    trees: Any,
    plots: Table,
    *,
    equations: Mapping[str, Any],
    id: str | None = None,
    dbh: str = "dbh",
    height: str = "height",
    keep: str | None = None,
    is_usual: bool = False,
    **options: Any,
) -> PlotSums:
    """The other options are those of `plot_values`. Usual values of height are left out where there are none."""
    wanted = [WantedValue.of(name, given, dbh, height) for name, given in equations.items()]
    condition = None if keep is None else parse_expression(keep, what="condition")
    settings = _settings(options)
    # As numbers, the plots 1.1 and 1.10 would be one.
    text = [*([id] if id else []), *_ID_COLUMNS]
    found = PlotSums((plots if isinstance(plots, pd.DataFrame) else read_table(plots, text=text)).copy())
    shape = _shape(plots, settings.units, options)
    used = [
        dbh,
        settings.wood_density,
        *(name for each in wanted for name in each.reads),
        *options.get("reads", ()),
    ]
    used += [name for each in (condition, shape.distance) if each for name in each.names]
    used += parse_expression(settings.curve.keep, what="condition").names if settings.curve.keep else ()
    used += [shape.factors] if isinstance(shape.factors, str) else []
    listing, treeless = _tree_list(trees, found.plots, id, settings, used, source_name(plots, "the plots"))
    source, rows, excluded = listing.source, ~listing.empty_rows(), {}
    listed_trees = int(rows.sum())
    if condition is None:
        rows &= ~listing.placeholders(rows, [settings.species, dbh])
    else:
        rows, found.plots.attrs["kept"] = kept_rows(condition, listing, rows, [settings.species, dbh])
        found.notes.append(found.plots.attrs["kept"])
    if listed_trees > rows.sum():
        excluded["not kept" if condition else "no size"] = listed_trees - int(rows.sum())
    found.record = {"file": source, "listed": listed_trees, "excluded": excluded, "keep": keep}
    found.record |= {"equations": {}, "heights": [], "wood_density": []}
    found.listing, found.kept = listing, rows
    wanted = [each.for_list(listing) for each in wanted]
    everywhere = np.zeros(len(rows), bool)
    for sizes in dict.fromkeys(each.sizes for each in wanted):
        own = {each: _meeting(each, listing, rows) for each in wanted if each.sizes == sizes}
        counted, stems = shape.count(
            listing, found.plots, np.any([*own.values()], axis=0), sizes[0], excluded
        )
        everywhere |= counted
        counted_trees = CountedTrees(listing, found.plots, counted, stems[counted], *sizes, settings)
        for each, meets in own.items():
            if not (is_usual and each.stand_value in OF_HEIGHTS and not _can_give_heights(counted_trees)):
                _add(found, each, counted_trees, meets[counted])
        for key, record in counted_trees.record.items():
            found.record[key].append(record)
            _say(found, f"{source}: the {key.replace('_', ' ')} by route", record["routes"], "measured")
    found.record["counted"] = int(everywhere.sum())
    empty = (np.bincount(listing.owner, minlength=len(found.plots)) == 0) & ~listing.plot_ids.isin(treeless)
    if empty.any():
        warn(
            f"{source}: {empty.sum():,} of {len(empty):,} plots have no trees in the list, and count as 0 "
            f"({listed(listing.plot_ids[empty])}). If they were not measured, remove them from the plots."
        )
    return found


def _settings(options: Mapping[str, Any]) -> ListSettings:
    return ListSettings(
        **{key: options.get(key) or key for key in ("species", "genus", "wood_density")},
        species_names=read_species_names(options.get("species_names")),
        units=TreeUnits.read(options.get("units"), "units"),
        curve=CurveOptions.read(options.get("height_curve"), "height_curve"),
        measurement=Measurement.read(options.get("measurement"), "measurement"),
    )


def _shape(plots: Table, units: TreeUnits, options: Mapping[str, Any]) -> PlotShape:
    radius, area, baf, distance = (options.get(key) for key in ("radius", "area", "baf", "distance"))
    if radius is None and area is None and baf is None:
        area = polygon_areas(plots)
    expression = None if distance is None else parse_expression(distance, what="distance")
    return PlotShape(radius, area, baf, expression, options.get("factors"), units)


def _can_give_heights(trees: CountedTrees) -> bool:
    try:
        return trees.has_heights and trees.height is not None
    except InputError as error:
        trees.record.pop("heights", None)
        warn(f"The plots' heights are left out. {error}")
        return False


def _meeting(wanted: WantedValue, trees: TreeList, rows: np.ndarray) -> np.ndarray:
    """The rows that meet a value's own `keep`."""
    if (condition := wanted.condition) is None:
        return rows
    holds = observe(condition, trees.table, source=trees.source)
    refuse_rows(rows & np.isnan(holds), f"{condition.text!r} has no value", trees.table, trees.source)
    if not (kept := rows & (holds != 0)).any():
        warn(
            f"{trees.source}: no tree meets {condition.text!r}, so {wanted.name!r} has none. Check the condition."
        )
    elif trees.names_a_visit(condition.names):
        trees.check_emptied(rows, kept, condition)
    return kept


def _add(found: PlotSums, wanted: WantedValue, trees: CountedTrees, rows: np.ndarray) -> None:
    columns, record = wanted.on_plots(trees, rows)
    for name, (values, errors) in columns.items():
        if name in found.columns:
            raise InputError(f"Two of the plots' new columns would be named {name!r}. Rename one equation.")
        found.columns[name] = values
        if errors and (errors.shared or errors.own):
            found.errors[name] = errors
    found.means += columns if wanted.options.mean or wanted.stand_value in STAND_VALUES[2:] else ()
    if record is None:
        return
    found.record["equations"][wanted.name] = record | {"columns": list(columns)}
    if errors := found.errors.get(wanted.name):
        found.record["equations"][wanted.name]["se_of_plot_mean"] = _errors_of_mean(errors)
    if "routes" in record:
        said = f"{trees.listing.source}: the equations of {wanted.name!r} by route"
        _say(found, said, record["routes"], "species", "all species")


def _errors_of_mean(errors: PlotErrors) -> dict[str, float]:
    """Of the plain mean of these plots, without the error of sampling."""
    shared = {ALLOMETRY: "equation", MEASUREMENT: "height_curve"}
    own = {ALLOMETRY: "scatter", MEASUREMENT: "measurement"}
    parts = {own[source]: sd @ sd / len(sd) ** 2 for source, sd in errors.own.items()}
    for (source, *_), shifts in errors.shared.items():
        parts[shared[source]] = parts.get(shared[source], 0) + shifts.mean() ** 2
    return {name: float(np.sqrt(each)) for name, each in (parts | {"total": sum(parts.values())}).items()}


def _say(found: PlotSums, what: str, routes: Mapping[str, int], *plain: str) -> None:
    if set(routes) - set(plain) or len(routes) > 1:
        found.notes.append(f"{what}: {', '.join(f'{route} {count:,}' for route, count in routes.items())}.")
        note(found.notes[-1])


def _tree_list(
    trees: Any,
    plots: pd.DataFrame,
    id: str | None,
    settings: ListSettings,
    used: list[str],
    plots_source: str,
) -> tuple[TreeList, list[str]]:
    """The list, and the plots that an empty file of their own shows to be treeless."""
    declared = plots.attrs.get("id")
    if plots.index.name and plots.index.name not in plots:
        plots = plots.reset_index()
    own = find_column(plots, declared or ([id] if id else []) + list(_ID_COLUMNS), source=plots_source)
    ids = pd.Index(labels(plots[own]))
    if ids.has_duplicates or ids.hasnans:
        raise InputError(f"{plots_source}: {own!r} has empty or repeated ids. Give each plot its own.")
    # A bare `id` in a tree list is the tree's own, unless the user says otherwise.
    names = [id] if id else [name for name in (own, *_ID_COLUMNS) if name.lower() != "id"]
    table, treeless = read_trees(
        trees, ids=names, text=[settings.species, settings.genus], used=used, plots=ids
    )
    source = table.attrs["source"]
    column = find_column(table, names, source=source)
    wanted = labels(table[column])
    refuse_rows(wanted.isna().to_numpy(), f"{column!r} is empty", table, source)
    codes, distinct = pd.factorize(wanted)
    owner = label_positions(distinct, ids)[codes]
    if (owner < 0).any():
        raise InputError(
            f"{source}: {(owner < 0).sum():,} trees are in plots that {plots_source} does not have "
            f"({listed(wanted[owner < 0].unique())}). Correct the ids, or add the plots."
        )
    return TreeList(table, column, owner, ids, source), treeless
