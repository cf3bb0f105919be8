"""The record of how a sample was drawn, which travels in its GeoPackage.

It lives in tables of its own, so that adding field values to the plots, or moving them, cannot harm it.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely
from pyproj import CRS

from sylvest import __version__
from sylvest.errors import InputError, listed, warn
from sylvest.estimation.core.design import PANEL_NEIGHBOURS, PlotDesign
from sylvest.frame.tracts import Tract
from sylvest.io.crs import parse_crs
from sylvest.io.layers import list_layers, read_features
from sylvest.io.sources import is_path, source_name, split_layer
from sylvest.io.tables import match_labels

FORMAT = 2
"""That of a series drawn in groups, which a reader of format 1 would carry on with other plots. Others stay 1."""

DESIGN_TABLE, UNITS_TABLE, FRAME_TABLE = "sylvest_design", "sylvest_units", "sylvest_frame"
_PLAIN = (
    "kind",
    "method",
    "frame",
    "n",
    "seed",
    "radius",
    "population",
    "azimuth",
    "width",
    "balance",
    "candidates",
)


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredDesign:
    kind: str
    """Either "plots" or "strips", which is also the name of their layer."""
    method: str
    frame: str
    """One of "table", "raster", "polygon", or "strips" for plots drawn within sampled strips."""
    n: int
    """Plots, tracts or strips drawn."""
    units: pd.DataFrame = field(repr=False)
    """A row for each plot or strip, as it was drawn."""
    crs: CRS | None = field(default=None, repr=False)
    seed: int | None = None
    spread: tuple[str, ...] = ()
    radius: float | None = None
    tract: Tract | None = None
    area: shapely.Geometry | None = field(default=None, repr=False)
    """Where centres could fall."""
    outline: shapely.Geometry | None = field(default=None, repr=False)
    """Of a raster's cells or a table's places, convex and with a margin."""
    hectares: float | None = None
    """Of a raster's cells with data."""
    strata: dict[str, shapely.Geometry] = field(default_factory=dict, repr=False)
    population: int | None = None
    azimuth: float | None = None
    width: float | None = None
    balance: float | None = None
    candidates: int | None = None
    """The random points or cells that a spread sample was picked from, whose own error adds to its variance."""
    keep: float | None = None
    """The share of a split panel that came from the sample before."""
    notes: tuple[str, ...] = ()
    file: str | None = None

    @property
    def name(self) -> str:
        return source_name(self.file, "the sample")

    @property
    def source(self) -> str:
        """The layer of plots or strips in the saved file."""
        return f"{self.file}|layername={self.kind}"

    @property
    def id_column(self) -> str:
        return "plot_id" if self.kind == "plots" else "strip"

    @property
    def boundary(self) -> gpd.GeoSeries | None:
        return None if self.area is None else gpd.GeoSeries([self.area], crs=self.crs)

    @property
    def plot_design(self) -> PlotDesign:
        """For a table with the columns of `rows`, and the plots' own x and y."""
        if not self.spread:
            return PlotDesign()
        names = self.spread if self.spread == ("x", "y") else tuple(f"spread_{name}" for name in self.spread)
        return PlotDesign(
            kind="systematic" if self.method == "systematic" else "spread",
            spread=names,
            neighbours=PANEL_NEIGHBOURS if self.keep else None,
            candidates=self.candidates,
        )

    def rows(self, ids: Iterable[object]) -> pd.DataFrame:
        """The record of these plots or strips, in their order. Refuses any that were not drawn."""
        known = pd.Index(self.units[self.id_column])
        wanted = match_labels(ids, known)
        position = known.get_indexer(pd.Index(wanted))
        if (position < 0).any():
            raise InputError(
                f"{self.name}: the {self.kind} {listed(wanted[position < 0])} were not drawn with "
                "this sample, so "
                "their probabilities are unknown. Correct their ids, or remove them."
            )
        if len(missing := known.difference(pd.Index(wanted))):
            warn(
                f"{self.name}: {len(missing):,} of the {len(known):,} {self.kind} drawn are missing "
                f"({listed(missing)}). The estimates take them to be like the rest."
            )
        return self.units.iloc[position].reset_index(drop=True)

    def tables(self, *, grouped: bool) -> dict[str, pd.DataFrame]:
        record: dict[str, object] = {"format": FORMAT if grouped else 1, "sylvest": __version__}
        record |= {name: getattr(self, name) for name in _PLAIN}
        record |= {
            "spread": self.spread,
            "tract": self.tract and self.tract.offsets,
            "notes": self.notes,
            "crs": self.crs and self.crs.to_wkt(),
            "area": None if self.area is None else self.area.wkb_hex,
            "outline": None if self.outline is None else self.outline.wkb_hex,
            "hectares": self.hectares,
            "keep": self.keep,
            "strata": {name: polygon.wkb_hex for name, polygon in self.strata.items()},
        }
        values = [json.dumps(value, ensure_ascii=False) for value in record.values()]
        return {DESIGN_TABLE: pd.DataFrame({"key": list(record), "value": values}), UNITS_TABLE: self.units}


def stored_design(source: object) -> StoredDesign | None:
    """The design of a sample, or of the file it was saved in. None for anything else."""
    if not is_path(source):
        design = None if isinstance(source, pd.DataFrame) else getattr(source, "design", None)
        return design if isinstance(design, StoredDesign) else None
    file, layer = split_layer(source)
    if file.suffix.lower() != ".gpkg" or DESIGN_TABLE not in list_layers(file):
        return None
    try:
        table = read_features(f"{file}|layername={DESIGN_TABLE}")
        record = {key: json.loads(value) for key, value in zip(table["key"], table["value"], strict=True)}
        if record["format"] > FORMAT:
            raise InputError(
                f"{file.name}: is a sample in format {record['format']}, "
                f"and this sylvest reads up to {FORMAT}. "
                "Upgrade sylvest."
            )
        if layer is not None and layer.casefold() != record["kind"]:
            return None
        return _design(record, read_features(f"{file}|layername={UNITS_TABLE}"), str(file))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{file.name}: its tables {DESIGN_TABLE!r} and {UNITS_TABLE!r} are damaged ({error}). "
            "Restore them "
            "from a copy, or draw the sample again with the same seed."
        ) from None


def _design(record: dict[str, Any], units: pd.DataFrame, file: str) -> StoredDesign:
    design = StoredDesign(
        **{name: record[name] for name in _PLAIN},
        units=units,
        spread=tuple(record["spread"]),
        tract=record["tract"] and Tract(record["tract"]),
        notes=tuple(record["notes"]),
        crs=record["crs"] and parse_crs(record["crs"]),
        area=shapely.from_wkb(record["area"]),
        outline=shapely.from_wkb(record.get("outline")),
        hectares=record.get("hectares"),
        keep=record.get("keep"),
        strata={name: shapely.from_wkb(text) for name, text in record["strata"].items()},
        file=file,
    )
    needed = units[[design.id_column, "probability", *(f"spread_{name}" for name in design.spread)]]
    if (
        needed.isna().any(axis=None)
        or not units[design.id_column].is_unique
        or not (units["probability"] > 0).all()
    ):
        raise ValueError("a value is missing, repeated or not positive")
    return design
