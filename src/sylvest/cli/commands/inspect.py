"""`sylvest inspect`: what a delivery of point clouds holds, and which of its files are odd."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

_MOST_FILES = 30
_COLUMNS = [
    "file",
    "points",
    "area_ha",
    "point_density",
    "pulse_density",
    "ground_share",
    "first_date",
    "findings",
]


def inspect(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="INPUT...", help="LAS, LAZ or COPC files, folders, patterns, addresses or catalogues."
        ),
    ],
    out: Annotated[
        Path | None, Option(metavar="F.gpkg", help="Write the footprints here, and F-density.tif beside it.")
    ] = None,
    crs: Annotated[str | None, Option(help="The CRS of the outputs, and of files that declare none.")] = None,
    workers: Annotated[int | None, Option(min=1, help="Threads. One for each core by default.")] = None,
) -> None:
    """Check a delivery of point clouds, and name its odd files."""
    from sylvest.cli.printing import print_table
    from sylvest.lidar.inspection import density_path, inspect_points

    found = inspect_points(files, out=out, crs=crs, workers=workers)
    if found.total["files"]:
        table = found.files[_COLUMNS].astype({"points": float})
        if len(table) > _MOST_FILES:
            table = table.sort_values("findings", key=lambda checks: checks == "", kind="stable")
        print_table(table[:_MOST_FILES])
        if len(table) > _MOST_FILES:
            print(
                f"and {len(table) - _MOST_FILES:,} more. The odd files come first, and --out writes them all."
            )
        print()
    print(found)
    if out:
        written = [str(path) for path in (out, density_path(out)) if path.exists()]
        print(f"\nOpen {' and '.join(written)} in QGIS.")
