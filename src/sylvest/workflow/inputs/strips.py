"""The flown strips of a survey: from a layer, or laid out evenly where the data are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely
from geopandas import GeoDataFrame

from sylvest.errors import InputError, warn
from sylvest.frame.frame import Frame
from sylvest.frame.grid import CellSource
from sylvest.frame.strip_layer import layer_strips
from sylvest.frame.strips import Heading, Strips, spaced_strips
from sylvest.io.crs import transformer
from sylvest.io.sources import source_name
from sylvest.io.vectors import read_layer
from sylvest.sampling.saved.stored import stored_design
from sylvest.workflow.config.samples import StripsSection
from sylvest.workflow.inputs.area import Area
from sylvest.workflow.inputs.field_sample import layer_of
from sylvest.workflow.inputs.sample_checks import check_drawn_over

_PHASES = 36
_MOST_BLOCKS = 64


def read_strip_layer(section: StripsSection, area: Area) -> GeoDataFrame:
    source = layer_of(section.file, stored_design(section.file))
    return read_layer(source, crs=area.crs, assume_crs=section.crs or area.assumed)


def load_strips(section: StripsSection, area: Area, cell_size: float) -> Strips:
    """Strips from a layer. One that `sample` wrote brings its own design. A profile is one cell wide."""
    stored, layer = stored_design(section.file), read_strip_layer(section, area)
    name = source_name(section.file, "the strips")
    options = section.model_dump(include={"id", "width", "population", "probability"})
    if section.profile:
        if (shapely.get_dimensions(layer.geometry.to_numpy()) != 1).any():
            raise InputError(f"{name}: profiles need the flight lines as lines, not as points or polygons.")
        options["width"] = section.width or cell_size
    design: str = section.design or ("pps" if section.probability else "random")
    if stored:
        if stored.kind != "strips":
            raise InputError(f"{name}: is a sample of plots, not of strips. Name it under [plots].")
        check_drawn_over(stored, area)
        layer["probability"] = stored.rows(layer["strip"])["probability"].to_numpy()
        design = section.design or stored.method
        options |= {"width": stored.width, "population": stored.population, "probability": "probability"}
    strips = layer_strips(layer, area.boundary, source=name, design=design, **options)
    if not (stored or section.design) and design == "random" and _evenly_spaced(strips):
        warn(
            f"{name}: the strips are evenly spaced, but no `design` is given, so they were taken as random. "
            'With design = "systematic" under [strips], standard errors are usually smaller and truer.'
        )
    return replace(strips, weighting=section.weighting)


def lay_out_strips(
    section: StripsSection, area: Area, frame: Frame, predictors: CellSource, names: Sequence[str]
) -> Strips:
    """Strips from azimuth, width and spacing: through `origin`, or else where the predictors `names` are."""
    assert section.azimuth is not None and section.width and section.spacing
    heading = Heading(section.azimuth)
    if section.origin:
        centre = float(
            heading.across(*transformer(section.crs or area.assumed, area.crs).transform(*section.origin))
        )
    elif (found := _flown_centre(frame, predictors, names, heading, section.spacing)) is not None:
        centre = found
    else:
        centre = heading.spans(area.boundary).min() + section.width / 2
        warn(
            "[strips] has no `origin`, and the predictors show no strips at that `azimuth` and `spacing`. "
            "The first strip was laid along the edge of the area."
        )
    strips = spaced_strips(
        area.boundary,
        azimuth=section.azimuth,
        width=section.width,
        spacing=section.spacing,
        centre=centre,
        design=section.design or "systematic",
        population=section.population,
    )
    return replace(strips, weighting=section.weighting)


def _flown_centre(
    frame: Frame, predictors: CellSource, names: Sequence[str], heading: Heading, spacing: float
) -> float | None:
    """Where, within one spacing, most cells have predictors. None where about as many do everywhere."""
    blocks = frame.blocks()
    sums = np.zeros((3, _PHASES))
    for window in blocks[:: -(-len(blocks) // _MOST_BLOCKS)]:
        x, y = (each.ravel() for each in np.meshgrid(*frame.grid.centres(window)))
        cells = frame.cells(window)
        inside = cells.runs.dense(x.size, np.ones(len(cells.zones), bool))
        values = predictors.read(window)
        known = np.all([~np.isnan(values[name].ravel()) for name in names], axis=0) * np.ones(x.size)
        turn = heading.across(x, y) / spacing % 1
        phase = np.minimum(turn * _PHASES, _PHASES - 1).astype(int)
        sums += [np.bincount(phase, inside * weight, _PHASES) for weight in (1, known, turn)]
    cells_seen, flown, turns = sums[:, sums[0] > 0]
    shares = flown / cells_seen
    if shares.min() >= shares.max() / 2:
        return None
    return float(np.angle(shares @ np.exp(2j * np.pi * turns / cells_seen)) / (2 * np.pi) * spacing)


def _evenly_spaced(strips: Strips) -> bool:
    centres = Heading(strips.azimuth).across(*shapely.get_coordinates(shapely.centroid(strips.polygons)).T)
    gaps = np.diff(centres)
    return bool(gaps.size >= 3 and gaps.std() < 0.15 * abs(gaps.mean()))
