"""Small clouds written as real files, and the metrics computed the plain way."""

import laspy
import numpy as np
import pandas as pd
from pyproj import CRS
from scipy.spatial import KDTree

# A corner of four blocks lies 48 m east and 32 m north of it, so most tests cross seams of the engine's own.
WEST, SOUTH = 600_016.0, 6_700_000.0
UTM = "EPSG:25832"


def plane(x, y):
    return 300 + 0.2 * (x - WEST) - 0.1 * (y - SOUTH)


def hills(x, y):
    return plane(x, y) + 3 * np.sin(x / 9) * np.cos(y / 13)


def forest(count=6000, size=(100, 80), terrain=None, ground=0.25, seed=0):
    """A frame of LAS fields, with the true `height`. Without a terrain, z is that height."""
    rng = np.random.default_rng(seed)
    x, y = np.round(rng.uniform(0, size, (count, 2)) + np.array([WEST, SOUTH]), 2).T
    is_ground = rng.random(count) < ground
    height = np.where(is_ground, 0, np.round(rng.gamma(3, 3, count), 2))
    returns = rng.integers(1, 4, count)
    return pd.DataFrame(
        {
            "x": x,
            "y": y,
            "z": height + (terrain(x, y) if terrain else 0),
            "height": height,
            "classification": np.where(is_ground, 2, 1),
            "number_of_returns": returns,
            "return_number": np.where(is_ground, returns, rng.integers(1, returns + 1)),
            "intensity": rng.integers(0, 2**16, count),
            "gps_time": np.arange(count) / 1000,
        }
    )


def write(path, points, *, crs=UTM, scale=0.001, offsets=None, point_format=1, version=None, vlrs=()):
    header = laspy.LasHeader(point_format=point_format, version=version)
    header.scales = np.broadcast_to(scale, 3).astype(float)
    header.offsets = (
        np.floor(points[["x", "y", "z"]].min().fillna(0).to_numpy()) if offsets is None else offsets
    )
    if crs:
        header.add_crs(CRS(crs))
    header.vlrs.extend(vlrs)
    cloud = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(points), header=header))
    for name in points.columns.intersection(["x", "y", "z", *header.point_format.dimension_names]):
        setattr(cloud, name, points[name].to_numpy())
    path.parent.mkdir(parents=True, exist_ok=True)
    cloud.write(path)
    return path


def write_parts(folder, points, labels, **options):
    for label, part in points.groupby(np.asarray(labels)):
        write(folder / f"{label}.laz", part, **options)
    return folder


def irregular(x, y, count, seed=0):
    """The nearest of some random places, for each point."""
    chosen = np.random.default_rng(seed).choice(len(x), count, replace=False)
    places = np.column_stack([x, y])
    return KDTree(places[chosen]).query(places)[1]


def plain_metric(name, points, min_height=1.3):
    if name.endswith("_first"):
        return plain_metric(name[:-6], points[points.return_number == 1], min_height)
    if name.endswith("_last"):
        return plain_metric(name[:-5], points[points.return_number == points.number_of_returns], min_height)
    heights = points.height.to_numpy()
    h = heights[heights >= min_height]
    if name == "n":
        return len(heights)
    if not len(h):
        return 0
    if name.startswith("h_p"):
        return np.percentile(h, float(name[3:]))
    if name.startswith("d"):
        return np.mean(
            heights >= min_height + int(name[1]) * (np.percentile(h, 95) - min_height) / 10 - 1e-10
        )
    plain = {"cover": len(h) / len(heights), "h_max": h.max(), "h_mean": h.mean()}
    if name in plain or np.ptp(h) == 0:
        return plain.get(name, 0)
    scores = (h - h.mean()) / h.std()
    sd = h.std(ddof=1)
    return {"h_sd": sd, "h_cv": sd / h.mean(), "h_skew": np.mean(scores**3), "h_kurt": np.mean(scores**4)}[
        name
    ]


def plain_grid(points, size, names, min_height=1.3):
    """By the cells' centres, as `cells` gives them."""
    keys = [(np.ceil(points.y / size) - 0.5) * size, (np.floor(points.x / size) + 0.5) * size]
    rows = {
        key: [plain_metric(name, cell, min_height) for name in names] for key, cell in points.groupby(keys)
    }
    return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=["y", "x"]), list(names), float)


def cells(dataset):
    table = dataset.drop_vars("spatial_ref").to_dataframe(["y", "x"])
    return table.dropna(how="all").sort_index().astype(float)


def assert_cells(dataset, expected, atol=1e-6):
    pd.testing.assert_frame_equal(cells(dataset), expected, atol=atol, rtol=1e-6)
