"""Entwine Point Tiles: an octree of LAZ files, which is read as one file whose chunks are the nodes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sylvest.errors import InputError
from sylvest.io.crs import parse_crs
from sylvest.io.las.crs import declared_crs
from sylvest.io.las.documents import linked, read_document, well_formed
from sylvest.io.las.header import PointFile, read_header
from sylvest.io.remote.address import Address, Location
from sylvest.io.remote.stream import overlapped

Wanted = Callable[[np.ndarray], np.ndarray]
"""Says which rows of west, south, east and north are of use."""

# A node is a row like a chunk's, with its points in the third column.
_COUNT, _KEY = 2, [0, 1, 3, 4]  # the key is depth, x, y and z
_DEEPEST = 40


@dataclass(frozen=True)
class EptCloud(PointFile):
    """The scales, offsets and point format are those of its top node. `cube` is the root's square."""

    cube: tuple[float, float, float]  # west, south and side


def is_ept(location: Location) -> bool:
    return location.name.lower() == "ept.json"


def read_ept(location: Location) -> EptCloud:
    about, stamp = read_document(location)
    with well_formed(location, "EPT"):
        if about["dataType"] != "laszip":
            raise InputError(
                f"{location}: stores its points as {str(about['dataType'])[:20]!r}, and only 'laszip' is read. "
                "Convert it to COPC, as `pdal translate` does."
            )
        left, bottom, _, right, _, _ = map(float, about["bounds"])
        west, south, low, east, north, high = map(float, about["boundsConforming"])
        count, srs = int(about["points"]), about.get("srs") or {}
        if not (
            np.isfinite([left, bottom, right]).all() and left < right and west <= east and south <= north
        ):
            raise ValueError
        crs, z_unit = declared_crs(srs.get("wkt", "").encode(), b"", b"", b"", wkt_holds=True)
        if crs is None and srs.get("horizontal"):
            codes = "+".join(str(srs[key]) for key in ("horizontal", "vertical") if srs.get(key))
            crs = parse_crs(f"{srs.get('authority', 'EPSG')}:{codes}")
    nodes = _page(location, np.zeros(5, np.int64))
    while not (nodes[:, _COUNT] > 0).any():
        if not len(nodes):
            raise InputError(f"{location}: no points are in there. Name files that hold the survey's points.")
        nodes = _page(location, nodes[0])
    top = read_header(node_file(location, nodes[nodes[:, _COUNT] > 0][0]))
    cloud = EptCloud(**vars(top), cube=(left, bottom, right - left))
    if crs is not None:
        cloud = replace(cloud, crs=crs, z_unit=z_unit)
    bounds = (west, south, east, north)
    return replace(cloud, path=location, count=count, bounds=bounds, z_range=(low, high), stamp=stamp)


def ept_nodes(cloud: EptCloud, wanted: Wanted | None = None) -> np.ndarray:
    """Those with points. A page of the hierarchy is read only if its own node is wanted."""
    found, roots, is_all = [], np.zeros((1, 5), np.int64), True
    while len(roots):
        pages = overlapped(
            lambda root: _page(cloud.path, root), roots, is_remote=isinstance(cloud.path, Address)
        )
        nodes = np.concatenate(pages)
        if wanted and len(nodes):
            kept = wanted(node_bounds(cloud, nodes))
            nodes, is_all = nodes[kept], is_all and bool(kept.all())
        found.append(nodes[nodes[:, _COUNT] > 0])
        roots = nodes[nodes[:, _COUNT] < 0]
    nodes = np.unique(np.concatenate(found), axis=0)
    if is_all and nodes[:, _COUNT].sum() != cloud.count:
        raise InputError(
            f"{cloud.path}: claims {cloud.count:,} points, but its hierarchy lists {nodes[:, _COUNT].sum():,}. "
            "It was not finished, or has changed. Build it again."
        )
    return nodes


def node_bounds(cloud: EptCloud, nodes: np.ndarray) -> np.ndarray:
    depth, x, y, _ = nodes[:, _KEY].T
    side = cloud.cube[2] / 2.0**depth
    west, south = cloud.cube[0] + x * side, cloud.cube[1] + y * side
    return np.column_stack([west, south, west + side, south + side])


def node_file(location: Location, node: np.ndarray) -> Location:
    return linked(location, f"ept-data/{_name(node)}.laz")


def _name(node: np.ndarray) -> str:
    return "-".join(map(str, node[_KEY].tolist()))


def _page(location: Location, root: np.ndarray) -> np.ndarray:
    """A count of -1 says that the node has a page of its own."""
    page = linked(location, f"ept-hierarchy/{_name(root)}.json")
    counts: Any = read_document(page)[0]
    with well_formed(page, "EPT hierarchy"):
        rows = []
        for key, count in counts.items():
            depth, x, y, z = map(int, key.split("-"))
            if not root[0] + (count < 0) <= depth <= _DEEPEST:
                raise ValueError
            rows += [(depth, x, count, y, z)] if count else []
        return np.array(sorted(rows), np.int64).reshape(-1, 5)
