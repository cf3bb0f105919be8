"""What the check of a delivery gives, and how it reads on a screen."""

from dataclasses import dataclass

import geopandas as gpd
import pandas as pd

from sylvest.estimation.display import printable


@dataclass(frozen=True, repr=False)
class Inspection:
    """
    files
        A row for each file, with its figures, its footprint, and in `findings` the checks that name it.
    total
        The same figures for all the files together, and `heights`, how a run would read z.
    findings
        A row for each, with its `level` ("warning" or "note"), `check`, number of `files` and `message`.
    gaps
        The land without echoes inside the cloud.
    """

    files: gpd.GeoDataFrame
    total: pd.Series
    findings: pd.DataFrame
    gaps: gpd.GeoDataFrame

    def __repr__(self) -> str:
        figures = _summary(self.total) if self.total["files"] else {}
        lines = [f"{label:<9}{text}" for label, text in figures.items()] + [""] * bool(figures)
        found = [f"{each.level.capitalize()}: {each.message}" for _, each in self.findings.iterrows()]
        return "\n".join(map(printable, lines + (found or ["Nothing odd was found."])))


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
