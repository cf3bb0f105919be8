"""`sylvest inspect`: what a delivery of point clouds holds, and which of its files are odd."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

if TYPE_CHECKING:
    import pandas as pd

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
    from sylvest.estimation.display import printable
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
        for label, text in _summary(found.total).items():
            print(f"{label:<9}{printable(text)}")
        print()
    for level, message in zip(found.findings["level"], found.findings["message"], strict=True):
        print(f"{level.capitalize()}: {printable(message)}")
    if found.findings.empty:
        print("Nothing odd was found.")
    if out:
        written = [str(path) for path in (out, density_path(out)) if path.exists()]
        print(f"\nOpen {' and '.join(written)} in QGIS.")


def _summary(total: pd.Series) -> dict[str, str]:
    dates = " to ".join(dict.fromkeys(total[["first_date", "last_date"]].dropna()))
    gaps = "not known" if total["gap_ha"] is None else f"{total['gap_ha']:,.2f} ha inside the cloud"
    return {
        "Files": f"{total['files']:,} of {total['files_given']:,} read, in point format {total['point_format']}",
        "Points": f"{total['points']:,} on {total['area_ha']:,.2f} ha, of which {total['withheld']:,} are withheld",
        "Density": f"{total['point_density']:.2f} points and {total['pulse_density']:.2f} pulses per square metre",
        "Ground": f"{total['ground_share']:.1%} of the points, and none on {total['no_ground_ha']:,.2f} ha",
        "Classes": _shares(total, "class_"),
        "Returns": _shares(total, "return_"),
        "Dates": dates or "not known, as the files have no standard GPS time",
        "CRS": f"{total['crs']}; x and y: {total['xy_unit']}; z: {total['z_unit']}",
        "Heights": "z is height above ground" if total["heights"] == "above_ground" else "z is elevation",
        "Overlap": f"{total['overlap_ha']:,.2f} ha in more than one file",
        "Gaps": gaps,
        "Outliers": f"on {total['outlier_ha']:,.2f} ha",
    }


def _shares(total: pd.Series, prefix: str) -> str:
    counts = total.filter(like=prefix)
    shares = {str(name).removeprefix(prefix): count / counts.sum() for name, count in counts.items()}
    return ", ".join(
        f"{name}: {'<0.1%' if share < 0.001 else f'{share:.1%}'}" for name, share in shares.items()
    )
