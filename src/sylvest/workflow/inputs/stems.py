"""Where the trees of a list stand in their plots."""

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from sylvest.errors import InputError, warn
from sylvest.io.crs import transformer
from sylvest.io.tables import numbers, optional_column
from sylvest.models.allometry.options import METRES, TreeUnits
from sylvest.models.allometry.plots import PlotSums
from sylvest.models.fitting.field import name_rows, observe
from sylvest.models.formulas.expression import parse_expression
from sylvest.workflow.config.trees import TreesSection

_FARTHEST = 1000  # metres from the centre
_PAST_A_CIRCLE = 385  # degrees, with room for a declination


def stem_maps(
    found: PlotSums, trees: TreesSection, plots: GeoDataFrame, crs: object, *, is_matched: bool
) -> list[np.ndarray]:
    """For each plot, its kept trees' metres east and north of the centre, size and height (or NaN).

    `crs` is that of the trees' `x` and `y`. Trees that lack a place matter only if the map `is_matched`.
    """
    assert found.listing and found.kept is not None
    table, source, owner = found.listing.table, found.listing.source, found.listing.owner
    units = TreeUnits.read(trees.units, "units")
    if trees.x:
        x, y = (numbers(table, str(name), source=source) for name in (trees.x, trees.y))
        places = np.column_stack(transformer(crs, plots.crs).transform(x, y))
        places -= plots.get_coordinates().to_numpy()[owner]
    else:
        places = _offsets(trees, table, source) * METRES[units.distance]
    dbh, height = (_sizes(table, name, source) for name in (trees.dbh, trees.height))
    size = next((each for each in (dbh, height) if (each > 0).any()), np.ones(len(table)))
    placed = found.kept & np.isfinite(places).all(axis=1) & (size > 0)
    if (far := placed & (np.hypot(*places.T) > _FARTHEST)).any() and (is_matched or not trees.x):
        raise InputError(
            f"{source}: {far.sum():,} trees stand over {_FARTHEST:,} m from their plot's centre "
            f"({name_rows(table, far)}). Map coordinates are `x` and `y`, and metres from the centre `offsets`."
        )
    if is_matched and (lacking := found.kept & ~placed).any():
        warn(
            f"{source}: {lacking.sum():,} of {found.kept.sum():,} trees have no position or no size "
            f"({name_rows(table, lacking)}). They count, but do not help to find their plots."
        )
    rows = np.column_stack([places, size, height * METRES[units.height]])[placed]
    order = np.lexsort((*rows.T, owner[placed]))
    return np.split(rows[order], np.searchsorted(owner[placed][order], np.arange(1, len(plots))))


def _offsets(trees: TreesSection, table: pd.DataFrame, source: str) -> np.ndarray:
    first, second = (observe(parse_expression(each), table, source=source) for each in trees.placing)
    if trees.offsets:
        return np.column_stack([first, second])
    if trees.angles == "degrees" and (first > _PAST_A_CIRCLE).mean() > 0.01:
        raise InputError(
            f"{source}: the bearing {trees.bearing!r} reaches {np.nanmax(first):g}, which is past 360 degrees. If "
            'a circle has 400, set angles = "grads" under [plots.trees]. Leave an unknown bearing empty.'
        )
    return second[:, None] * np.column_stack([np.sin(first * trees.radians), np.cos(first * trees.radians)])


def _sizes(table: pd.DataFrame, name: str, source: str) -> np.ndarray:
    """A column that no equation reads may be absent, or hold anything."""
    column = optional_column(table, name, source=source)
    is_number = column and pd.api.types.is_numeric_dtype(table[column])
    values = table[column].to_numpy(float, na_value=np.nan) if is_number else np.full(len(table), np.nan)
    return np.where(values > 0, values, np.nan)
