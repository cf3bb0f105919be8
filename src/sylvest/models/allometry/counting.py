"""Which trees of a list count, and for how many per hectare."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from sylvest.errors import InputError, listed, note, warn
from sylvest.io.layers import read_features
from sylvest.io.sources import VECTOR_SUFFIXES, is_path, source_name, split_layer
from sylvest.io.tables import find_column, labels, numbers
from sylvest.models.allometry.options import METRES, TreeUnits
from sylvest.models.allometry.rows import TreeList, refuse_rows
from sylvest.models.fitting.field import observe, per_row
from sylvest.models.formulas.expression import Expression
from sylvest.models.values import Floats

_FT2_PER_ACRE = 0.3048**2 / 0.40468564224  # in m²/ha
_LARGEST_PLOT = 60  # hectares: research plots of 50 are usual


@dataclass(frozen=True, eq=False)
class PlotShape:
    """A `radius` in metres, an `area` in hectares, or the basal area factor of an angle count."""

    radius: Any
    area: Any
    baf: Any
    distance: Expression | None
    factors: Any
    units: TreeUnits

    def __post_init__(self) -> None:
        if sum(each is not None for each in (self.radius, self.area, self.baf)) != 1:
            raise InputError(
                "A tree list needs one of the plots' `radius`, their `area`, or the `baf` of an angle count. Give "
                "just one, or plots that are polygons."
            )
        if self.area is not None and self.distance:
            raise InputError(
                "`distance` is for circular plots and angle counts, not for an `area`. Remove it."
            )

    def count(
        self, trees: TreeList, plots: pd.DataFrame, rows: np.ndarray, dbh: str, excluded: dict[str, int]
    ) -> tuple[np.ndarray, Floats]:
        """Those of the `rows` that are in their plot, and what each row stands for. The rest are `excluded`."""
        table, source, radii = trees.table, trees.source, self._radii(trees, plots, rows, dbh)

        def without(marked: np.ndarray, key: str, why: str) -> np.ndarray:
            if count := int((rows & marked).sum()):
                warn(f"{source}: {count:,} of {len(rows):,} trees {why}, and are not counted.")
                excluded[key] = excluded.get(key, 0) + count
            return rows & ~marked

        rows = without(np.isnan(radii), "too thin", "are thinner than the smallest dbh of `radius`")
        if distance := self.distance:
            metres = observe(distance, table, source=source) * METRES[self.units.distance]
            refuse_rows(rows & np.isnan(metres), f"{distance.text!r} has no value", table, source)
            refuse_rows(rows & (metres < 0), f"the distance {distance.text!r} is negative", table, source)
            rows = without(metres > radii, "too far", "stand beyond the radius for their size")
        stems = 10_000 / (np.pi * radii**2)
        if self.factors is not None:
            factors = self.factors(table, radii) if callable(self.factors) else self.factors
            stems = stems * per_row(factors, "factors", table, source, categorical=False)
            cause = "the position is missing, or `factors` is missing or negative,"
            refuse_rows(rows & ~(stems >= 0), cause, table, source)
        return rows, stems

    def _radii(self, trees: TreeList, plots: pd.DataFrame, rows: np.ndarray, dbh: str) -> Floats:
        """The radius within which each tree is tallied; NaN below the smallest dbh."""

        def of_plots(given: Any, key: str, unit: str) -> Floats:
            if isinstance(given, str):
                given = per_row(given, key, plots, source_name(plots, "the plots"), categorical=False)
            return np.broadcast_to(_positive(given, key, unit), len(plots))[trees.owner]

        if self.area is not None:
            hectares = of_plots(self.area, "area", "hectares")
            if (largest := hectares.max(initial=0)) > _LARGEST_PLOT:
                warn(f"A plot's `area` is {largest:g} hectares. If that is m², give {largest / 10_000:g}.")
            return np.sqrt(hectares * 10_000 / np.pi)
        if self.baf is None and not isinstance(self.radius, Mapping):
            return of_plots(self.radius, "radius", "metres")
        diameters = per_row(dbh, "dbh", trees.table, trees.source, categorical=False)
        if self.baf is not None:
            refuse_rows(
                rows & ~(diameters > 0), f"{dbh!r} is missing, 0 or negative", trees.table, trees.source
            )
            baf = of_plots(self.baf, "baf", self.units.baf) * (
                1 if self.units.baf == "m2/ha" else _FT2_PER_ACRE
            )
            return np.where(diameters > 0, 50 * diameters * METRES[self.units.dbh] / np.sqrt(baf), np.nan)
        try:
            limits, radii = np.array(sorted((float(limit), float(r)) for limit, r in self.radius.items())).T
        except (TypeError, ValueError) as error:
            raise InputError(
                "Give concentric circles as {smallest dbh: radius}, such as {7: 5, 20: 10}."
            ) from error
        if (np.diff(_positive(radii, "radius", "metres")) < 0).any():
            raise InputError(
                "In `radius`, thicker trees have smaller circles. Give it as {smallest dbh: radius}."
            )
        refuse_rows(rows & ~(diameters >= 0), f"{dbh!r} is missing or negative", trees.table, trees.source)
        return np.append(np.nan, radii)[np.searchsorted(limits, diameters, side="right")]


def polygon_areas(plots: object) -> Floats | None:
    """In hectares, if every plot is a polygon. A map that distorts area gives way to the ellipsoid."""
    if is_path(plots) and split_layer(plots)[0].suffix.lower() in VECTOR_SUFFIXES:
        plots = read_features(plots)
    if not isinstance(plots, GeoDataFrame) or not plots.geom_type.isin(["Polygon", "MultiPolygon"]).all():
        return None
    if plots.crs is None or not plots.is_valid.all():
        raise InputError(
            "The plots' polygons have no CRS, or cross themselves. Mend them, or give their `area`."
        )
    true = plots.to_crs("EPSG:6933").area.to_numpy()
    mapped = shapely.area(plots.geometry.to_numpy()) * plots.crs.axis_info[0].unit_conversion_factor ** 2
    return (mapped if np.allclose(mapped, true, rtol=0.01) else true) / 10_000


def _positive(values: Any, key: str, unit: str) -> Floats:
    found = np.asarray(values, np.float64)
    if not (np.isfinite(found) & (found > 0)).all():
        raise InputError(f"Every `{key}` must be a positive number of {unit}.")
    return found


def kept_rows(
    condition: Expression, trees: TreeList, rows: np.ndarray, measured: list[str]
) -> tuple[np.ndarray, str]:
    """The rows that meet the condition, and a sentence that counts them."""
    table, source = trees.table, trees.source
    holds = observe(condition, table, source=source)
    rows = rows & ~trees.placeholders(rows & (holds != 0), measured)
    refuse_rows(rows & np.isnan(holds), f"{condition.text!r} has no value", table, source)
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
