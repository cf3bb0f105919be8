"""Rows of a plot table that are no plots of their own: pieces, second visits, and clusters that share a number."""

from __future__ import annotations

import numpy as np
import pandas as pd
import shapely

from sylvest.errors import listed, warn
from sylvest.io.tables import optional_column, row_name
from sylvest.io.visits import visit_columns

_AREA_COLUMNS = ("plot_area", "plot_size", "plot_area_m2", "plot_area_ha", "area_m2", "shape_area")
_SHARE_COLUMNS = ("plot_share", "plot_fraction", "plot_proportion", "condprop_unadj", "condprop")
_SLIVER, _SAME_SIZE = 0.1, 0.9
# Two fixes of one plot's centre under a canopy, in metres.
_SAME_PLACE = 20
_FAR, _COMPACT = 5, 3


def warn_of_pieces(plots: pd.DataFrame, shapes: np.ndarray | None, source: str) -> None:
    """An overlay cuts plots into pieces, and each would weigh as much as a whole plot."""
    cure = (
        "Each row counts as a whole plot. Join the pieces of each plot into one row, weighting their values "
        "by area."
    )
    if share := _numeric_column(plots, _SHARE_COLUMNS, source):
        shares = plots[share].to_numpy(float, na_value=np.nan)
        if (part := shares < 0.99 * np.nanmax(shares, initial=1)).any():
            warn(f"{source}: {_some(plots, part)} are part plots, by their {share!r}. {cure}")
            return
    if shapes is not None and (shapely.get_dimensions(shapes) == 2).all():
        areas, adjoining = shapely.area(shapes), _adjoin(shapes)
    elif column := _numeric_column(plots, _AREA_COLUMNS, source):
        areas, adjoining = plots[column].to_numpy(float, na_value=np.nan), np.zeros(len(plots), bool)
    else:
        return
    if not (areas > 0).any():
        return
    # The size that holds the middle hectare is the plots' own, however many the slivers are.
    ranked = np.sort(areas[areas > 0])
    relative = areas / ranked[np.searchsorted(ranked.cumsum(), ranked.sum() / 2)]
    # A design may have two or three sizes of plot, but each of them recurs.
    alike = np.searchsorted(ranked, areas * 1.02) - np.searchsorted(ranked, areas / 1.02)
    small = (relative < _SLIVER) | ((relative < _SAME_SIZE) & (adjoining | ((alike < 3) & (relative < 0.75))))
    if small.any():
        warn(
            f"{source}: {_some(plots, small)} have a smaller area than the others, down to "
            f"{np.nanmin(relative):.1%} of the usual one, as slivers and part plots do. {cure}"
        )


def warn_of_revisits(plots: pd.DataFrame, places: np.ndarray, source: str) -> None:
    """A second visit may have an id and a GPS fix of its own. `places` are in metres."""
    for column, visit in visit_columns(plots).items():
        points, codes = shapely.points(places), pd.factorize(visit, sort=True)[0]
        one, other = shapely.STRtree(points).query(points, "dwithin", _SAME_PLACE)
        later = (codes[one] > codes[other]) & (codes[other] >= 0) & (places[one] != places[other]).any(axis=1)
        if (again := np.isin(np.arange(len(plots)), one[later])).any():
            warn(
                f"{source}: {_some(plots, again)} lie within {_SAME_PLACE} m of a plot with another {column!r}, "
                "as second visits do. Each row counts as a plot of its own: keep one visit, or give each "
                "visit's values a column."
            )
            return


def warn_of_split_clusters(clusters: pd.Series, places: np.ndarray, source: str) -> None:
    """Clusters that were numbered anew in each region show as tight groups, far apart under one id."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial import KDTree

    members = {name: places[rows] for name, rows in clusters.groupby(clusters).indices.items()}
    links = {name: linkage(own) for name, own in members.items() if 1 < len(own) <= 500}
    if not links or len(members) < 2:
        return
    firsts = np.array([own[0] for own in members.values()])
    spacing = np.median(KDTree(firsts).query(firsts, 2)[0][:, 1])
    far = _FAR * np.median(np.concatenate([each[:, 2] for each in links.values()]))
    gaps = {}
    for name, link in links.items():
        if (gap := link[-1, 2]) > max(far, spacing):
            group = fcluster(link, far, "distance")
            extent = max(np.hypot(*np.ptp(members[name][group == each], axis=0)) for each in set(group))
            if gap > _COMPACT * extent:
                gaps[name] = gap
    if gaps:
        warn(
            f"{source}: {len(gaps):,} of {len(members):,} clusters ({listed(gaps)}) hold groups of plots up to "
            f"{max(gaps.values()) / 1000:,.1f} km apart, and each counts as one cluster. If the clusters were "
            "numbered anew in each region, give them ids that are unique, such as 'west-1'."
        )


def _adjoin(shapes: np.ndarray) -> np.ndarray:
    reach = 1e-3 * np.sqrt(shapely.area(shapes).max())
    one, other = shapely.STRtree(shapes).query(shapes, "dwithin", reach)
    return np.isin(np.arange(len(shapes)), one[one != other])


def _numeric_column(plots: pd.DataFrame, names: tuple[str, ...], source: str) -> str | None:
    column = optional_column(plots, names, source=source)
    return column if column and pd.api.types.is_numeric_dtype(plots[column]) else None


def _some(plots: pd.DataFrame, rows: np.ndarray) -> str:
    return f"{rows.sum():,} of {len(plots):,} plots (first: {row_name(plots, int(np.argmax(rows)))})"
