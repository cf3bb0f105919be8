"""Hybrid estimates from GEDI's footprints, with ground tracks as clusters (Patterson et al. 2019)."""

import glob
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from scipy.linalg import block_diag

from sylvest.errors import InputError, listed, note, warn
from sylvest.estimation.builder import PointRows, survey_data
from sylvest.estimation.core.design import PlotDesign
from sylvest.estimation.core.predictions import PlotPredictions
from sylvest.estimation.core.reporting_units import ReportingUnits
from sylvest.estimation.core.sample import SampleRows
from sylvest.estimation.results import Inventory
from sylvest.frame.zones import PolygonZones, polygon_zones
from sylvest.io import limits
from sylvest.io.crs import WGS84, transformer
from sylvest.io.national.gedi import (
    ORBIT,
    QUALITY_FLAGS,
    TRACK,
    BeamShots,
    FootprintModel,
    ShotFilter,
    read_beams,
)
from sylvest.io.sources import local_file, source_name
from sylvest.io.tables import find_column
from sylvest.io.vectors import read_polygons, working_crs_of
from sylvest.progress import tracked

EQUAL_AREA = CRS("EPSG:6933")  # of the whole world, with straight meridians and parallels
REACH = 51.8  # degrees of latitude, a little past the orbit's 51.6
_SOURCE = "The footprints"


@dataclass(frozen=True, eq=False)
class GediArea:
    """The boundary in `crs`, and its zones' `hectares` by name."""

    boundary: shapely.Geometry
    crs: CRS
    zones: PolygonZones
    hectares: pd.Series

    def locate(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        x, y = transformer(WGS84, self.crs).transform(longitude, latitude)
        inside, zone = (
            shapely.intersects_xy(self.boundary, x, y) & (np.abs(latitude) <= 90),
            np.full(len(x), -1),
        )
        if inside.any():
            zone[inside] = self.hectares.index.get_indexer(self.zones.at(x[inside], y[inside]))
        return zone

    def share_among(self, places: np.ndarray) -> float:
        """How much of the area lies in the convex hull of some longitudes and latitudes."""
        points = shapely.multipoints(np.column_stack(transformer(WGS84, self.crs).transform(*places)))
        return self.boundary.intersection(points.convex_hull).area / self.boundary.area


@dataclass(eq=False)
class TrackSums:
    """Sums by ground track × zone. Of the shots themselves only the numbers stay, to know any that come again."""

    parts: list[pd.DataFrame] = field(default_factory=list)
    models: dict[FootprintModel, int] = field(default_factory=dict)
    seen: dict[int, np.ndarray] = field(default_factory=dict)
    left: Counter[str] = field(default_factory=Counter)
    places: list[np.ndarray] = field(default_factory=list)

    def add(self, shots: BeamShots) -> int:
        """Count the shots in, and say how many were counted before."""
        self.left.update(shots.left)
        self.places.append(shots.places)
        track, new = shots.number // TRACK, np.ones(len(shots.number), bool)
        for each in np.unique(track).tolist():
            before = self.seen.get(each, shots.number[:0])
            new &= ~np.isin(shots.number, before)
            self.seen[each] = np.concatenate([before, shots.number[new & (track == each)]])
        for place in np.unique(shots.model[new]).tolist():
            model, own = shots.models[place], new & (shots.model == place)
            number = self.models.setdefault(model, len(self.models))
            rows = pd.DataFrame(model.gradients(shots.xvar[own])).add_prefix(f"{number}_")
            rows = rows.assign(shots=1, agbd=shots.agbd[own], cluster=track[own], zone=shots.zone[own])
            self.parts.append(rows.groupby(["cluster", "zone"], as_index=False).sum())
        return int((~new).sum())


def estimate_gedi(
    granules: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    boundary: object,
    *,
    domain: str | None = None,
    quality: str = QUALITY_FLAGS[0],
    min_sensitivity: float | None = None,
    drop_degraded: bool = False,
    crs: object = None,
    confidence: float = 0.95,
) -> Inventory:
    """The mean above-ground biomass `agb` in Mg/ha, from GEDI's footprints. Gives an `Inventory`.

    Args:
        granules: Files of the product L4A, or folders or patterns of them.
        boundary: The polygons of the area.
        domain: A column of the boundary, each of whose values gets an estimate too.
        quality: The flag that must be 1 for a footprint to count.
        min_sensitivity: The least canopy cover, from 0 to 1, that its beam must be able to see through.
        drop_degraded: Keep only footprints whose `degrade_flag` is 0.
        crs: That of a boundary that declares none.
        confidence: The level of the intervals.

    In a folder where `granules` holds those that cross your districts:

    >>> biomass = sv.estimate_gedi("granules", "districts.gpkg", domain="name")
    >>> biomass.table["estimator"].iloc[0]
    'hybrid'
    """
    chosen = ShotFilter(quality=quality, min_sensitivity=min_sensitivity, drop_degraded=drop_degraded)
    paths, area, sums = granule_paths(granules), _area(boundary, domain, crs), TrackSums()
    repeats = {
        path.name: sum(map(sums.add, read_beams(path, area.locate, chosen)))
        for path in tracked(paths, "Reading granules")
    }
    if again := [name for name, count in repeats.items() if count]:
        warn(f"{listed(again)}: {sum(repeats.values()):,} shots are in an earlier file too, and count once.")
    name = source_name(boundary, "the boundary")
    if not sums.left:
        raise InputError(
            f"{name}: no shot of {listed(repeats, most=2)} lies in it. Check its CRS and the granules."
        )
    steps = ", ".join(f"{count:,} with {test}" for test, count in sums.left.items() if test)
    account = f"{name}: holds {sums.left['']:,} shots: {steps}."
    if not sums.parts:
        raise InputError(f"{account} None is left: loosen the filter, or add granules.")
    note(account)
    _warn_of_gaps(sums, area, name)
    found = _hybrid(sums, area.hectares, domain)
    tests = ", ".join(list(sums.left)[2:])
    notes = (f"Mg/ha, from footprints with {tests}", "n_plots counts footprints, in clusters by ground track")
    return replace(found.with_confidence(confidence), notes=notes)


def granule_paths(granules: str | os.PathLike[str] | Iterable[str | os.PathLike[str]]) -> list[Path]:
    """The files, each once and in order."""
    found: set[Path] = set()
    for source in [granules] if isinstance(granules, str | os.PathLike) else granules:
        path = Path(source).expanduser()
        if path.is_dir():
            files = [each for each in path.glob("[!.]*") if each.suffix.lower() in (".h5", ".hdf5")]
            if not files:
                raise InputError(f"{path}: has no .h5 files. Name the granules, or their own folder.")
        else:
            files = [path] if path.exists() else [*map(Path, glob.glob(str(path)))] or [path]  # noqa: PTH207
        found |= {local_file(each).resolve() for each in files}
    if not found:
        raise InputError("Name at least one granule of GEDI L4A.")
    return sorted(found)


def _area(boundary: object, domain: str | None, crs: object) -> GediArea:
    layer, name = read_polygons(boundary, assume_crs=crs), source_name(boundary, "the boundary")
    if layer.crs is None or layer.crs.geodetic_crs is None:
        raise InputError(f'{name}: declares no CRS on the Earth. Give its `crs`, such as "EPSG:4326".')
    working = EQUAL_AREA if layer.crs.is_geographic else working_crs_of(layer, layer.crs)
    # An edge is straight in the layer's own CRS, and may be hundreds of kilometres long.
    step = np.ptp(layer.total_bounds.reshape(2, 2), axis=0).max() / 500
    layer["geometry"] = layer.geometry.segmentize(step)
    layer = read_polygons(layer, crs=working)
    whole = shapely.union_all(layer.geometry.to_numpy())
    shapely.prepare(whole)
    zones = PolygonZones.of({"": whole})
    if domain is not None:
        limits.GROUPS.check(layer[find_column(layer, domain, source=name)].nunique(), name)
        zones = polygon_zones(layer, domain, whole, source=name, option="domain")
    _, latitude = transformer(working, WGS84).transform(*shapely.get_coordinates(whole).T)
    if (farthest := np.abs(latitude).max()) > REACH:
        warn(
            f"{name}: reaches latitude {farthest:.1f}°, and GEDI only 51.6°. The estimate takes the land beyond "
            "to be like the rest: cut it off."
        )
    return GediArea(
        whole, working, zones, pd.Series(shapely.area(zones.polygons) / 1e4).groupby(zones.labels).sum()
    )


def _warn_of_gaps(sums: TrackSums, area: GediArea, name: str) -> None:
    if len({track * TRACK // ORBIT for track in sums.seen}) == 1:
        warn(
            f"{name}: all its footprints are of one pass, whose tracks lie within 4.2 km of each other. For a "
            "wider area the standard error is too small: add granules of other orbits."
        )
    elif (share := area.share_among(np.hstack(sums.places))) < 0.5:
        warn(
            f"{name}: the shots span only {share:.0%} of it, and the estimate takes the rest to be alike. Add "
            "granules, and check that they were not cut down to a smaller area."
        )
    if len(bare := area.hectares.drop(area.hectares.index[pd.concat(sums.parts)["zone"].unique()])):
        warn(
            f"{name}: no footprint counts in {listed(bare.index)}, {bare.sum():,.0f} ha. The estimate of the "
            "whole takes that land to be like the rest."
        )


def _hybrid(sums: TrackSums, hectares: pd.Series, domain: str | None) -> Inventory:
    """A row is a track's part in a zone, and weighs as many as its footprints. They stand in for plots too."""
    table = pd.concat(sums.parts, ignore_index=True).groupby(["cluster", "zone"], as_index=False).sum()
    zones = pd.DataFrame({f"domain_{domain}": hectares.index} if domain else {}, range(len(hectares)))
    targets = ReportingUnits.of(zones, _SOURCE)
    location, shots = targets.locate(zones, _SOURCE), table["shots"].to_numpy(float)
    rows = SampleRows(
        location.take(table["zone"].to_numpy()),
        PlotDesign(kind="purposive"),
        cluster=pd.factorize(table["cluster"])[0],
        weight=shots,
    )
    models = sorted(sums.models)
    columns = [f"{sums.models[model]}_{j}" for model in models for j in range(len(model.par))]
    means, gradients = table["agbd"].to_numpy() / shots, table[columns].to_numpy().T / shots
    covariance = block_diag(*(model.vcov for model in models))
    data = survey_data(
        targets,
        targets.sums(location, hectares.to_numpy()),
        rows,
        means,
        model=PlotPredictions(means, covariance=covariance, df=min(model.df for model in models)),
        predictions=PointRows(rows, means, gradients),
    )
    found = Inventory.of(data, "agb", cell_area=10_000, estimators=["hybrid"])
    return replace(found, results={"hybrid": replace(found.results["hybrid"], plots=data.sample.weight_sums)})
