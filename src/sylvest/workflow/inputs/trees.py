"""A survey's plot values, from its tree list."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import shapely
from geopandas import GeoDataFrame

from sylvest.errors import InputError
from sylvest.frame.discs import Outline
from sylvest.frame.inclusion import InclusionZones
from sylvest.io.crs import transformer
from sylvest.io.datums import check_datum_shift
from sylvest.io.sources import source_name
from sylvest.io.tables import numbers, read_table
from sylvest.models.allometry import plot_values
from sylvest.workflow.config.survey_file import PlotsSection, TreesSection
from sylvest.workflow.inputs.area import Area
from sylvest.workflow.inputs.field_sample import FieldSample

_OWN_RADIUS = "radius of the plot's area"


def with_tree_values(sample: FieldSample, section: PlotsSection, area: Area) -> FieldSample:
    """Add a column for each equation. Trees with positions are weighted by their own inclusion zones."""
    trees = section.trees
    assert trees is not None
    radius = trees.radius or section.radius or (None if sample.radius is None else sample.radius[0])
    if radius is None:
        raise InputError(
            f"{source_name(trees.file)}: a tree list needs the plots' `radius`. Set it under [plots]."
        )
    plots = sample.every_plot
    if not trees.radius and _is_sized_by_polygons(sample, section.radius):
        plots, radius = _with_areas(sample, trees), _OWN_RADIUS
    zones = sample.zones or InclusionZones(area.boundary)
    factors = _edge_factors(trees, radius, zones, section.crs or area.assumed, area) if trees.x else None
    options = trees.model_dump(include={"equations", "id", "species", "dbh", "distance", "keep"})
    values = plot_values(trees.file, plots, radius=radius, factors=factors, **options)
    if "kept" in values.attrs:
        sample = replace(sample, notes=(*sample.notes, values.attrs["kept"]))
    values = values.loc[sample.inside, list(trees.equations)].reset_index(drop=True)
    if factors is not None and sample.radius is not None:
        # The sums are already weighted by the edge. The models need them as densities again.
        x, y = sample.drawn["x"].to_numpy(), sample.drawn["y"].to_numpy()
        share = Outline(area.boundary).disc_areas(x, y, sample.radius) / (np.pi * sample.radius**2)
        edge = share * zones.plot_factors(x, y, sample.radius)
        sample, values = replace(sample, drawn=sample.drawn.assign(edge=edge)), values.div(edge, axis="index")
    return sample.with_columns(values)


def _is_sized_by_polygons(sample: FieldSample, stated: float | str | None) -> bool:
    """Polygons that are drawn from the stated radius are circular plots like any other."""
    radii = numbers(sample.plots, stated, source=sample.source) if isinstance(stated, str) else stated
    return sample.outlines is not None and bool(np.any(sample.radius != radii))


def _with_areas(sample: FieldSample, trees: TreesSection) -> GeoDataFrame:
    """Every plot, with the radius that spreads its trees over its polygon's area."""
    if trees.x or trees.distance:
        raise InputError(
            f"{source_name(trees.file)}: trees' positions and distances are for circular plots, but "
            f"{sample.source} holds polygons. Under [plots.trees], remove `x`, `y` and `distance`, or give "
            "the `radius` that the trees were counted within."
        )
    plots, radii = sample.every_plot.copy(), np.ones(len(sample.inside))
    radii[sample.inside] = sample.radius
    plots[_OWN_RADIUS] = radii
    return plots


def _edge_factors(
    trees: TreesSection, radius: object, zones: InclusionZones, crs: object, area: Area
) -> np.ndarray:
    source, table = source_name(trees.file), read_table(trees.file)
    x, y = (numbers(table, str(name), source=source) for name in (trees.x, trees.y))
    if isinstance(radius, Mapping):
        limits, radii = np.array(sorted((float(dbh), float(each)) for dbh, each in radius.items())).T
        circle = np.searchsorted(limits, numbers(table, trees.dbh, source=source), side="right") - 1
        radius = radii[np.maximum(circle, 0)]
    elif isinstance(radius, str):
        raise InputError(
            f"{source}: with tree positions, `radius` must be metres or circles by dbh, not a column."
        )
    # A row without a position gets no factor, which `plot_values` refuses if it is a tree that counts.
    placed, factors = ~np.isnan(x + y), np.full(len(table), np.nan)
    check_datum_shift(source, crs, area.crs, x, y)
    x, y = transformer(crs, area.crs).transform(x[placed], y[placed])
    factors[placed] = zones.tree_factors(x, y, np.broadcast_to(np.asarray(radius, float), len(table))[placed])
    if not factors[placed].any():
        raise InputError(
            f"{source}: no tree lies in the area. `x` and `y` must be map coordinates, as the plots' are."
        )
    factors[placed] *= shapely.intersects_xy(area.boundary, x, y)
    return factors
