"""Drawing the strips to fly."""

import math

import numpy as np

from sylvest.errors import InputError, suggest
from sylvest.estimation.core.design import STRIP_KINDS
from sylvest.frame.strips import Heading, tile_strips
from sylvest.sampling.designs.classic import random_pps, systematic
from sylvest.sampling.designs.probabilities import Seed, proportional
from sylvest.sampling.frames import HECTARE, AreaFrame, open_frame
from sylvest.sampling.request import check_positive, recorded
from sylvest.sampling.saved.sample import Sample
from sylvest.sampling.saved.stored import StoredDesign


def sample_strips(
    boundary: object,
    n: int,
    *,
    width: float,
    azimuth: float = 0.0,
    design: str = "systematic",
    crs: object = None,
    seed: Seed = None,
) -> Sample:
    """Draw a `Sample` of the M parallel strips that cover an area.

    Args:
        boundary: The polygons of the area.
        n: The number of strips to fly.
        width: Of a strip, in metres.
        azimuth: Their direction, in degrees clockwise from grid north.
        design: "systematic", every (M / n)th strip from a random start; "random"; or "pps", with
            probabilities in proportion to area.
        crs: The working CRS, and that of a boundary that declares none.
        seed: One seed gives one sample.

    >>> import shapely
    >>> area = shapely.box(500_000, 6_700_000, 502_000, 6_701_000)
    >>> flown = sv.sample_strips(area, 5, width=100, crs="EPSG:25832", seed=1)
    >>> flown.layer["probability"].tolist()
    [0.25, 0.25, 0.25, 0.25, 0.25]
    """
    if design not in STRIP_KINDS:
        raise InputError(f"{design!r} is not a design for strips. {suggest(design, STRIP_KINDS)}")
    check_positive("n", n, whole=True)
    check_positive("width", width)
    if not math.isfinite(azimuth):
        raise InputError(f"`azimuth` is {azimuth}, but must be a number of degrees.")
    random, seed = recorded(seed)
    frame = open_frame(boundary, crs=crs)
    if not isinstance(frame, AreaFrame):
        raise InputError(f"{frame.name}: strips need polygons as their frame.")
    strips = tile_strips(frame.boundary, azimuth=azimuth, width=width).set_crs(frame.crs)
    if not 2 <= n <= len(strips):
        raise InputError(
            f"{frame.name}: holds {len(strips):,} strips {width:g} m wide, so {n} cannot be drawn. "
            "Draw at least 2, which a variance needs, and at most all."
        )
    strips["order"] = np.arange(1, len(strips) + 1)
    strips["probability"] = proportional(strips.area if design == "pps" else np.ones(len(strips)), n)
    strips["area_ha"] = strips.area / HECTARE
    draw = systematic if design == "systematic" else random_pps
    flown = strips.iloc[draw(strips["probability"], seed=random)].reset_index(drop=True)
    heading, inside = Heading(azimuth), flown.representative_point()
    edge = heading.spans(frame.boundary).min()
    centres = edge + ((heading.across(inside.x, inside.y) - edge) // width + 0.5) * width
    stored = StoredDesign(
        kind="strips",
        method=design,
        frame="polygon",
        n=len(flown),
        units=flown[["strip", "order", "probability"]].assign(centre=centres),
        crs=frame.crs,
        seed=seed,
        area=frame.boundary,
        population=len(strips),
        azimuth=float(azimuth),
        width=float(width),
    )
    return Sample(flown, stored)
