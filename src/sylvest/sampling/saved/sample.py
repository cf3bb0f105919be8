"""A drawn sample, and its files."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import geopandas as gpd
import pandas as pd

from sylvest.errors import InputError
from sylvest.estimation.display import html_table
from sylvest.io.layers import list_layers, read_features
from sylvest.io.outputs import whole_file
from sylvest.io.sources import source_name
from sylvest.io.tables import write_csv
from sylvest.io.vectors import write_layers
from sylvest.sampling.saved.figures import plot_design
from sylvest.sampling.saved.gpx import write_gpx
from sylvest.sampling.saved.stored import FRAME_TABLE, StoredDesign, stored_design

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """Plots or strips, with the design that they were drawn by.

    Attributes:
        layer: A row for each plot or strip, with its place and its `probability`.
    """

    layer: pd.DataFrame
    """The plots or strips: a GeoDataFrame, unless they came from a table without coordinates."""
    design: StoredDesign
    frame: pd.DataFrame | None = None
    """Every unit's permanent random number, for the design "scps"."""

    def __repr__(self) -> str:
        design = self.design
        what = f"{len(self.layer):,} {design.kind}" + (f" in {design.n:,} tracts" if design.tract else "")
        parts = [
            f"{what} drawn by {design.method}" + (f" from {design.population:,}" if design.population else "")
        ]
        if design.balance is not None:
            parts += [f"spread in {', '.join(design.spread)}", f"spatial balance {design.balance:.3f}"]
        return "; ".join(parts + ([] if design.seed is None else [f"seed {design.seed}"]))

    def _repr_html_(self) -> str:
        return html_table(self.summary(), repr(self))

    def plot(self) -> Figure:
        """A map of the sample."""
        design, layer = self.design, self.layer
        if "geometry" not in layer:
            raise InputError(
                "This sample has no map: it was drawn from a table without x and y. See `.layer`."
            )
        drawn = {design.kind: layer.to_crs(design.crs).geometry if design.crs else layer.geometry}
        return plot_design(design.area, strata=design.strata, **drawn)

    def assign(self, **columns: object) -> Sample:
        """The sample with further `columns` in its layer, such as field values."""
        return replace(self, layer=self.layer.assign(**columns))

    def summary(self) -> pd.DataFrame:
        """For each stratum, the number drawn and the range of their probabilities."""
        units = self.design.units
        strata = self.layer.get("design_stratum", pd.Series("all", self.layer.index))
        by_id = pd.Series(strata.to_numpy(), self.layer[self.design.id_column].to_numpy())
        groups = units.groupby(units[self.design.id_column].map(by_id).rename("stratum"))
        counts = {"tracts": groups["cluster"].nunique()} if self.design.tract else {}
        chances = {
            "least_probability": groups["probability"].min(),
            "most_probability": groups["probability"].max(),
        }
        return pd.DataFrame({**counts, self.design.kind: groups.size(), **chances}).reset_index()

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """By the suffix of `path`: a GeoPackage with the design, GPX for receivers, or a CSV field sheet.

        A file that exists may hold field work, so it is replaced only with `overwrite`.
        """
        suffix = check_target(path, overwrite=overwrite)
        if suffix == ".gpx" and not self.is_on_earth:
            raise InputError(
                f"{Path(path).name}: GPX needs longitude and latitude. "
                "Give the frame coordinates and a `crs`."
            )
        with whole_file(path) as temporary, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            if suffix == ".gpx":
                write_gpx(self.layer, self.design, temporary)
            elif suffix == ".csv":
                write_csv(self._field_sheet(), temporary)
            else:
                frame = {} if self.frame is None else {FRAME_TABLE: self.frame}
                tables = self.design.tables(grouped=self.frame is not None and "grouped" in self.frame)
                write_layers(temporary, {self.design.kind: self.layer, **tables, **frame})

    @property
    def is_on_earth(self) -> bool:
        return self.design.crs is not None and not self.design.crs.is_engineering

    def _field_sheet(self) -> pd.DataFrame:
        sheet = pd.DataFrame(self.layer).drop(columns="geometry", errors="ignore")
        if self.design.kind == "plots" and isinstance(self.layer, gpd.GeoDataFrame) and "x" not in sheet:
            sheet = sheet.assign(x=self.layer.geometry.x, y=self.layer.geometry.y)
        return sheet


def check_target(path: str | os.PathLike[str], *, overwrite: bool) -> str:
    """The suffix of a file that a sample may be saved to."""
    target = Path(path)
    if target.suffix.lower() not in (".gpkg", ".gpx", ".csv"):
        raise InputError(
            f"{target.name}: a sample is saved as .gpkg, which keeps its design, or as .gpx or .csv."
        )
    if target.exists() and not overwrite:
        raise InputError(
            f"{target}: exists, and may hold field work. Choose another name, or set `overwrite`."
        )
    return target.suffix.lower()


def load_sample(path: str | os.PathLike[str] | Sample) -> Sample:
    """A saved `Sample`, with any columns that were added to its layer since.

    Args:
        path: The GeoPackage that `Sample.save` wrote.

    >>> import shapely
    >>> area = shapely.box(500_000, 6_700_000, 502_000, 6_701_000)
    >>> sv.sample(area, 20, design="random", radius=8.92, crs="EPSG:25832", seed=1).save("sample.gpkg")
    >>> len(sv.load_sample("sample.gpkg").layer)
    20
    """
    if isinstance(path, Sample):
        return path
    design = stored_design(path)
    if design is None:
        raise InputError(
            f"{source_name(path)}: holds no sample design. Name the GeoPackage that `sylvest sample` wrote."
        )
    frame = _saved_frame(design) if FRAME_TABLE in list_layers(design.file) else None
    return Sample(read_features(design.source), design, frame)


def _saved_frame(design: StoredDesign) -> pd.DataFrame:
    frame = read_features(f"{design.file}|layername={FRAME_TABLE}")
    needed = ["order", "unit", "weight", "stratum", "random_number", "probability", "selected"]
    needed += [] if design.frame == "table" else ["x", "y"]
    if frame.reindex(columns=needed).isna().any(axis=None) or set(frame["order"]) != set(range(len(frame))):
        raise InputError(f"{design.name}: its table {FRAME_TABLE!r} is damaged. Restore it from a copy.")
    return frame.sort_values("order", ignore_index=True)
