"""How well positions on one datum carry over to another."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike
from pyproj import CRS, Geod, Transformer
from pyproj.exceptions import ProjError

from sylvest.errors import warn
from sylvest.io.crs import WGS84, crs_name, horizontal, parse_crs, transformer

_HARMLESS = 2.0
"""Metres. WGS 84 itself is defined no better."""
_COARSE = 10.0
"""Metres. A shift of this stated accuracy can move a plot by its own radius."""
_EARTH = Geod(ellps="WGS84")


def check_datum_shift(name: str, source: object, target: object, x: ArrayLike, y: ArrayLike) -> None:
    """Warn if places of `name`, with `x` and `y` in `source`, cannot be put in `target` to a few metres.

    Where PROJ has no shift between two datums it silently applies none, which it calls a ballpark.
    """
    source, target = horizontal(parse_crs(source)), horizontal(parse_crs(target))
    if source.geodetic_crs is None or target.geodetic_crs is None:
        return
    if source.geodetic_crs.datum == target.geodetic_crs.datum:
        return
    # PROJ chooses a shift for each place, so a layer may lie partly outside a shift's region.
    doubts = [_doubt(source, target, *place) for place in _outermost(np.ravel(x), np.ravel(y))]
    if any(doubts):
        warn(
            f"{name}: {next(filter(None, doubts))} Convert it to {crs_name(target)} in your GIS, with the "
            "datum transformation or grid that your mapping agency gives."
        )


def _outermost(x: np.ndarray, y: np.ndarray) -> list[tuple[float, float]]:
    known = np.isfinite(x) & np.isfinite(y)
    x, y = x[known], y[known]
    ends = [pick(each) for each in (x, y) for pick in (np.argmin, np.argmax)] if known.any() else []
    return [(float(x[end]), float(y[end])) for end in dict.fromkeys(ends)]


def _doubt(source: CRS, target: CRS, x: float, y: float) -> str | None:
    moved, shift = _moved(source, target, x, y)
    if not np.isfinite(moved).all():
        return None
    between = f"from {_datum_name(source)} to {_datum_name(target)}"
    if not _is_ballpark(shift):
        is_coarse = shift.accuracy >= _COARSE
        return f"the datum shift {between} is good to only {shift.accuracy:.0f} m." if is_coarse else None
    before, after = _on_wgs84(source, x, y), _on_wgs84(target, *moved)
    error = _EARTH.inv(*before, *after)[2] if before and after else math.nan
    if error <= _HARMLESS:
        return None
    size = "may be off by hundreds of metres" if math.isnan(error) else f"are off by about {error:.0f} m"
    return f"no datum shift {between} is known here, so none was applied, and its positions {size}."


def _moved(source: CRS, target: CRS, x: float, y: float) -> tuple[tuple[float, float], Transformer]:
    """The place in `target`, and the operation that took it there."""
    operation = transformer(source, target)
    moved = operation.transform(x, y)
    # A transformer that has a single operation may keep no record of using it.
    with suppress(ProjError):
        operation = operation.get_last_used_operation()
    return moved, operation


def _is_ballpark(operation: Transformer) -> bool:
    return "ballpark" in operation.description.casefold()


def _on_wgs84(crs: CRS, x: float, y: float) -> tuple[float, float] | None:
    """The place's longitude and latitude, or None if its datum has no known tie to WGS 84 there."""
    moved, shift = _moved(crs, WGS84, x, y)
    return None if _is_ballpark(shift) and not _is_geocentric(crs) else moved


def _is_geocentric(crs: CRS) -> bool:
    """Datums on GRS 80 or WGS 84 agree to a metre or two, and products on a sphere use their latitudes."""
    shape = crs.ellipsoid
    assert shape is not None
    axes = (shape.semi_major_metre, shape.semi_minor_metre)
    return axes[0] == axes[1] or math.dist(axes, (_EARTH.a, _EARTH.b)) < 0.01


def _datum_name(crs: CRS) -> str:
    assert crs.geodetic_crs is not None
    return f"{crs.geodetic_crs.name} ({crs_name(crs)})"
