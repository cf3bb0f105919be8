"""Large LAZ surveys for the benchmark, made from a small real cloud with elevations and ground class 2."""

import ast
import shutil
import struct
import sys
from pathlib import Path

import laspy
import numpy as np
from scipy.interpolate import LinearNDInterpolator

PATCH = np.array([180, 310])  # metres
COPIES = np.array([4, 2])  # mirrored, so that the terrain goes on across copies and across tiles
TILE = PATCH * COPIES


def write_tile(source: Path, kind: str, path: Path, copies: list[tuple[int, int]] | None = None) -> None:
    """The source's own echoes, in its own order.

    `dense_ground` moves last echoes down until 40% are ground.
    """
    clouds = [laspy.read(file) for file in sorted(source.glob("*.la[sz]"))]
    header = clouds[0].header
    records = np.concatenate([cloud.points.array for cloud in clouds])
    cloud = laspy.ScaleAwarePointRecord(records, header.point_format, header.scales, header.offsets)
    corner = np.round([np.median(cloud.x), np.median(cloud.y)] - PATCH / 2)
    xy = np.column_stack([cloud.x, cloud.y]) - corner
    ground = np.asarray(cloud.classification == 2)
    terrain = LinearNDInterpolator(xy[ground], np.asarray(cloud.z)[ground])
    inside = ((xy > 0) & (xy < PATCH)).all(axis=1)
    cloud, xy, ground = cloud[inside], xy[inside], ground[inside]
    if kind.startswith("normalised"):
        cloud.z = np.nan_to_num(np.asarray(cloud.z) - terrain(xy))
    elif kind == "dense_ground":
        rng, below = np.random.default_rng(0), terrain(xy)
        is_last = np.asarray(cloud.return_number) == np.asarray(cloud.number_of_returns)
        last = np.flatnonzero(is_last & ~ground & np.isfinite(below))
        moved = np.zeros(len(xy), bool)
        moved[rng.choice(last, int(0.4 * len(xy)) - ground.sum(), replace=False)] = True
        cloud.z = np.where(moved, below + rng.normal(0, 0.03, len(xy)), cloud.z)
        cloud.classification = np.where(moved, 2, cloud.classification)
    if kind.endswith("format_6"):
        wide = laspy.convert(laspy.LasData(header, cloud), point_format_id=6, file_version="1.4")
        wide.scan_angle = np.rint(cloud.scan_angle_rank / 0.006)
        if crs := header.parse_crs():
            wide.header.add_crs(crs)
        header, cloud = wide.header, wide.points
    with laspy.open(path, "w", header=header) as writer:
        for copy in copies or np.ndindex(*COPIES):
            cloud.x, cloud.y = (corner + PATCH * copy + np.where(np.array(copy) % 2, PATCH - xy, xy)).T
            writer.write_points(cloud)


def lay_out(tile: Path, places: list[tuple[int, int]], folder: Path, step: np.ndarray = TILE) -> None:
    """Copies of a tile at these columns and rows. Only the offsets and bounds in the header change."""
    folder.mkdir(parents=True, exist_ok=True)
    for place in places:
        copy = folder / "{}_{}_{}.laz".format(tile.stem, *place)
        if copy.exists():
            continue
        shutil.copyfile(tile, copy)
        east, north = step * place
        with copy.open("r+b") as file:
            file.seek(155)
            values = np.array(struct.unpack("<7d", file.read(56)))
            file.seek(155)
            file.write(struct.pack("<7d", *(values + np.array([east, north, 0, east, east, north, north]))))


def main(source: str, kind: str, folder: str, places: str) -> None:
    tile = Path(folder).with_name(f"{kind}.laz")
    if not tile.exists():
        tile.parent.mkdir(parents=True, exist_ok=True)
        write_tile(Path(source), kind, tile)
    lay_out(tile, ast.literal_eval(places), Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
