"""The user's layer of stands: read with every row and column, and written back with more columns."""

from __future__ import annotations

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from sylvest.errors import InputError, listed, warn
from sylvest.io.sources import source_name
from sylvest.io.tables import find_column, labels, row_name, warn_of_case
from sylvest.io.vectors import as_features, read_polygons


@dataclass(frozen=True, eq=False)
class StandLayer:
    """`table` has the user's columns. `polygons` are valid and in `crs`, and None for a row that has none."""

    table: pd.DataFrame
    polygons: np.ndarray
    crs: object
    source: str

    def __len__(self) -> int:
        return len(self.table)

    def row_name(self, position: int) -> str:
        return row_name(self.table, position) if len(self.table.columns) else f"row {position + 1}"

    def labels(self, column: str) -> pd.Series:
        """A column that names stands or their groups, as text."""
        values = self.table[find_column(self.table, column, source=self.source)]
        warn_of_case(values, self.source)
        return labels(values)

    def with_columns(self, added: pd.DataFrame) -> gpd.GeoDataFrame:
        """The layer with these columns at its end. One of the user's by the same name becomes `*_original`."""
        ours = {str(name).casefold() for name in added}
        taken = ours | {str(name).casefold() for name in self.table}

        def kept(name: str) -> str:
            if str(name).casefold() not in ours:
                return name
            while str(name).casefold() in taken:
                name = f"{name}_original"
            return name

        table = pd.concat([self.table.rename(columns=kept), added.set_axis(self.table.index)], axis="columns")
        return gpd.GeoDataFrame(table, geometry=self.polygons, crs=self.crs)


def read_stands(
    source: object, *, crs: object, assume_crs: object = None, id: str | None = None
) -> StandLayer:
    """Stands in `crs`, in the file's order. `id` is a column that must name each stand once."""
    name, features = source_name(source, "the stands"), as_features(source, [id] if id else [])
    if not isinstance(features, gpd.GeoDataFrame):
        raise InputError(f"{name}: is a table without geometry. Name a layer of polygons.")
    table, shapes = pd.DataFrame(features.drop(columns="geometry")), features.geometry.to_numpy()
    drawn = np.flatnonzero(shapely.length(shapes) * (shapely.get_dimensions(shapes) == 2) > 0)
    drawn = drawn if len(drawn) else np.arange(len(shapes))  # for the reader to say what they are
    bare = gpd.GeoDataFrame({"row": drawn}, geometry=shapes[drawn], crs=features.crs)
    bare.attrs["source"] = name
    placed, polygons = read_polygons(bare, crs=crs, assume_crs=assume_crs), np.full(len(table), None)
    polygons[placed["row"]] = placed.geometry.to_numpy()
    layer = StandLayer(table, polygons, placed.crs, name)
    if id:
        _check_ids(layer, id)
    if (none := shapely.is_missing(polygons)).any():
        first = layer.row_name(int(none.argmax()))
        warn(
            f"{name}: {none.sum():,} of {len(none):,} stands have no polygon (first: {first}), and so no estimate."
        )
    return layer


def _check_ids(layer: StandLayer, id: str) -> None:
    column = layer.table.attrs["id"] = find_column(layer.table, id, source=layer.source)
    ids = layer.table[column]
    if (empty := ids.isna()).any():
        raise InputError(f"{layer.source}: row {empty.argmax() + 1} has no {column!r}. Give every stand one.")
    if len(twice := ids[ids.duplicated()].unique()):
        raise InputError(
            f"{layer.source}: {listed(twice)} in {column!r} name more than one row. Join the parts of each "
            "stand into one feature, or leave out `id` to estimate each row by itself."
        )
