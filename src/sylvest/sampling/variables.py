"""The auxiliary variables of a frame's units: its own columns or bands, further rasters, and x and y."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sylvest.errors import InputError, listed, suggest, warn
from sylvest.frame.disc_cells import tract_means
from sylvest.frame.tracts import Tract
from sylvest.io.raster.reading import Raster, open_raster
from sylvest.io.sources import is_path, is_raster
from sylvest.io.tables import numbers
from sylvest.sampling.designs.balance import standardise
from sylvest.sampling.frames import RasterFrame, SamplingFrame, UnitList, open_bands
from sylvest.sampling.request import SPREADING, Request

COORDINATES = ("x", "y")


def open_rasters(sources: object, crs: object) -> dict[str, Raster]:
    """From a mapping of names to rasters, or from rasters that go by their bands' or files' names."""
    if sources is None:
        return {}
    if is_path(sources) or is_raster(sources):
        sources = [sources]
    if isinstance(sources, Mapping):
        named = [(str(name), open_raster(source, assume_crs=crs)) for name, source in sources.items()]
    elif isinstance(sources, Sequence):
        named = [pair for source in sources for pair in open_bands(source, crs).items()]
    else:
        raise InputError(
            f"`rasters` must be rasters, or a mapping of names to them, not a {type(sources).__name__}."
        )
    names = pd.Index([*COORDINATES, *(name for name, _ in named)])
    if names.has_duplicates:
        raise InputError(
            f"Two variables are called {names[names.duplicated()][0]!r}. Give each raster a name of its own."
        )
    return dict(named)


def spread_names(
    request: Request, frame: SamplingFrame, rasters: Mapping[str, Raster], *, placed: bool
) -> list[str]:
    """By default the coordinates and every raster or band."""
    if request.spread is not None or request.design not in SPREADING:
        return list(dict.fromkeys(request.spread or ()))
    bands = frame.bands if isinstance(frame, RasterFrame) else {}
    return list(dict.fromkeys([*(COORDINATES if placed else ()), *bands, *rasters]))


def with_rasters(
    units: UnitList,
    frame: SamplingFrame,
    rasters: Mapping[str, Raster],
    names: Sequence[str],
    request: Request,
) -> UnitList:
    """Adds the rasters among `names`: means over each tract or plot, or values at points with no radius."""
    if unused := [name for name in rasters if name not in names]:
        raise InputError(
            f"The design {request.design!r} makes no use of the rasters {listed(unused)}. "
            "Name them in `spread`, `size` or `allocate_by`, or leave them out."
        )
    bands = frame.bands if isinstance(frame, RasterFrame) else {}
    if twice := [name for name in rasters if name in units.values or name in bands]:
        raise InputError(f"{frame.name}: has a variable {twice[0]!r} already. Give the raster another name.")
    if units.xy is None:
        if rasters:
            raise InputError(
                f"{frame.name}: has no coordinates at which to read the rasters. Add 'x' and 'y'."
            )
        return units
    known = [*COORDINATES, *bands, *rasters]
    if not units.values.shape[1] and (unknown := [name for name in names if name not in known]):
        raise InputError(
            f"There is no variable {unknown[0]!r}. {suggest(unknown[0], known)} Others come from `rasters`."
        )
    added = {}
    if isinstance(frame, RasterFrame):
        added = {name: frame.values(name, units.xy) for name in names if name in bands}
    for name, raster in rasters.items():
        if request.radius is None:
            added[name] = raster.sample(units.xy[:, 0], units.xy[:, 1], frame.crs)
        else:
            added[name] = tract_means(raster, units.xy, request.tract or Tract(), request.radius, frame.crs)
    return replace(
        units, values=pd.concat([units.values, pd.DataFrame(added, index=units.values.index)], axis=1)
    )


def variable(units: UnitList, name: str, source: str) -> NDArray[np.float64]:
    if name in COORDINATES and units.xy is not None:
        return units.xy[:, COORDINATES.index(name)]
    values = numbers(units.values, name, source=source)
    if np.isnan(values).all():
        raise InputError(
            f"{name!r} has no value anywhere in {source}. Check that it covers the frame, and its CRS."
        )
    return values


def spread_matrix(units: UnitList, names: Sequence[str], source: str) -> NDArray[np.float64]:
    """Standardised variables. x and y share one scale, so that a kilometre is the same in every direction."""
    raw = np.column_stack([variable(units, name, source) for name in names] or [np.empty((len(units), 0))])
    for name, missing in zip(names, np.isnan(raw).sum(axis=0), strict=True):
        if missing:
            warn(
                f"{source}: {name!r} is missing for {missing:,} of {len(units):,} units. They keep their "
                "probabilities, and are spread as if they had its mean."
            )
    matrix = standardise(raw) if names else raw
    both = [names.index(name) for name in COORDINATES if name in names]
    if len(both) == 2 and (scale := np.nanvar(raw[:, both], axis=0)).any():
        matrix[:, both] *= np.sqrt(scale / scale.mean())
    return matrix
