"""A survey's plot values, from its tree list."""

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from sylvest.errors import InputError
from sylvest.frame.discs import Outline
from sylvest.frame.inclusion import InclusionZones
from sylvest.io.crs import transformer
from sylvest.io.datums import check_datum_shift
from sylvest.io.sources import source_name
from sylvest.io.tables import numbers
from sylvest.models.allometry.plots import as_table, sum_trees
from sylvest.models.formulas.expression import parse_expression
from sylvest.workflow.config.samples import PlotsSection
from sylvest.workflow.config.trees import TreesSection
from sylvest.workflow.inputs.area import Area
from sylvest.workflow.inputs.field_sample import FieldSample
from sylvest.workflow.inputs.stems import stem_maps

_PLACING = ("x", "y", "offsets", "bearing", "slope", "angles")
_OWN_RADIUS = "radius of the plot's area"


def with_tree_values(
    sample: FieldSample, section: PlotsSection, area: Area, *, is_matched: bool = False
) -> FieldSample:
    """Add a column for each equation. Trees with positions are weighted by their own inclusion zones."""
    trees = section.trees
    assert trees is not None
    options, plots = trees.model_dump(exclude={"file", *_PLACING}), sample.every_plot
    options["distance"] = trees.level_distance
    if not (trees.radius or trees.area or trees.baf):
        options["radius"] = section.radius or (None if sample.radius is None else sample.radius[0])
        if options["radius"] is None:
            raise InputError(
                f"{source_name(trees.file)}: a tree list needs the plots' `radius`. Set it under [plots]."
            )
        if _is_sized_by_polygons(sample, section.radius):
            plots, options["radius"] = _with_areas(sample, trees), _OWN_RADIUS
    zones, factors = sample.zones or InclusionZones(area.boundary), None
    if trees.x:
        if isinstance(options["radius"], str):
            raise InputError(
                f"{source_name(trees.file)}: with tree positions, `radius` must be metres or circles by dbh, "
                "not a column."
            )
        factors = partial(_edge_factors, trees, zones, section.crs or area.assumed, area)
    reads = [name for each in trees.placing for name in parse_expression(each).names]
    reads += [trees.height] if reads else []
    found = sum_trees(
        trees.file, plots, factors=factors, reads=[trees.x, trees.y] if trees.x else reads, **options
    )
    if trees.x or trees.placing:
        stems = stem_maps(found, trees, plots, section.crs or area.assumed, is_matched=is_matched)
        sample = replace(sample, stems=list(compress(stems, sample.inside)))
    values = as_table(found).loc[sample.inside, list(found.columns)].reset_index(drop=True)
    errors = {name: each[sample.inside] for name, each in found.errors.items()}
    if factors is not None and sample.radius is not None:
        # The sums are already weighted by the edge. The models need them as densities again.
        x, y = sample.drawn["x"].to_numpy(), sample.drawn["y"].to_numpy()
        share = Outline(area.boundary).disc_areas(x, y, sample.radius) / (np.pi * sample.radius**2)
        edge = share * zones.plot_factors(x, y, sample.radius)
        sample, sums = replace(sample, drawn=sample.drawn.assign(edge=edge)), values.columns.drop(found.means)
        values[sums] = values[sums].div(edge, axis="index")
        errors = {name: each * (1 / edge) if name in sums else each for name, each in errors.items()}
    sample = replace(sample, notes=(*sample.notes, *found.notes), errors=errors, trees=found.record)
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
    trees: TreesSection,
    zones: InclusionZones,
    crs: object,
    area: Area,
    table: pd.DataFrame,
    radii: np.ndarray,
) -> np.ndarray:
    source = table.attrs["source"]
    x, y = (numbers(table, str(name), source=source) for name in (trees.x, trees.y))
    # A row without a position gets no factor, which is refused if it is a tree that counts.
    placed, factors = ~np.isnan(x + y + radii), np.full(len(table), np.nan)
    check_datum_shift(source, crs, area.crs, x, y)
    x, y = transformer(crs, area.crs).transform(x[placed], y[placed])
    factors[placed] = zones.tree_factors(x, y, radii[placed])
    if not factors[placed].any():
        raise InputError(
            f"{source}: no tree lies in the area. `x` and `y` must be map coordinates, as the plots' are."
        )
    factors[placed] *= shapely.intersects_xy(area.boundary, x, y)
    return factors
