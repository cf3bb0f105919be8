"""The strata that a sample is drawn in: a column of the frame, polygons or a raster of classes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from sylvest.errors import InputError, listed
from sylvest.frame.zones import UNCLASSIFIED, polygon_zones
from sylvest.io.raster.reading import Raster, open_raster
from sylvest.io.sources import is_raster, source_name
from sylvest.io.tables import labels
from sylvest.io.vectors import read_polygons


@dataclass(frozen=True)
class PolygonStrata:
    polygons: dict[str, shapely.Geometry]

    def at(self, xy: NDArray[np.float64]) -> NDArray[np.object_]:
        names = np.array([*self.polygons, UNCLASSIFIED], dtype=object)
        stratum, point = shapely.STRtree(shapely.points(xy)).query(list(self.polygons.values()), "intersects")
        first = np.full(len(xy), len(self.polygons))
        np.minimum.at(first, point, stratum)
        return names[first]


@dataclass(frozen=True)
class RasterStrata:
    raster: Raster
    crs: object

    def at(self, xy: NDArray[np.float64]) -> NDArray[np.object_]:
        codes, position = np.unique(self.raster.sample(xy[:, 0], xy[:, 1], self.crs), return_inverse=True)
        if (codes % 1 > 0).any():
            raise InputError(
                f"{self.raster.name}: strata must be whole numbers, "
                f"but it holds {codes[codes % 1 > 0][0]:g}. "
                "Classify it first, or give it under `rasters` to spread the sample in it."
            )
        return named(pd.Series(codes))[position]


Strata = PolygonStrata | RasterStrata


def read_strata(
    source: object, field: str | None, *, crs: object, boundary: shapely.Geometry | None
) -> Strata:
    """Polygons are cut to the boundary, where there is one, and then fill it."""
    if is_raster(source):
        return RasterStrata(open_raster(source, band=field), crs)
    layer = read_polygons(source, crs=crs)
    name, columns = source_name(layer, "the strata"), layer.columns.drop("geometry")
    if field is None and len(columns) > 1:
        raise InputError(
            f"{name}: say with `strata_field` which column names the strata. It has {listed(columns, most=12)}."
        )
    zones = polygon_zones(layer, field, boundary or layer.union_all(), source=name)
    names = sorted(set(zones.labels))
    return PolygonStrata({name: shapely.union_all(zones.polygons[zones.labels == name]) for name in names})


def named(values: pd.Series) -> NDArray[np.object_]:
    return labels(values).fillna(UNCLASSIFIED).to_numpy(dtype=object)
