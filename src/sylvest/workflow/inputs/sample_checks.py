"""Whether a sample fits the survey that it is used in: its area, its CRS and its strips."""

import numpy as np
import shapely
from geopandas import GeoDataFrame

from sylvest.errors import InputError, listed, warn
from sylvest.io.crs import crs_name, transformer
from sylvest.io.plots import explain_outside
from sylvest.io.sources import source_name
from sylvest.sampling.saved.stored import StoredDesign
from sylvest.sampling.undercoverage import check_undercoverage
from sylvest.workflow.config.samples import PlotsSection, StripsSection
from sylvest.workflow.inputs.area import Area


def check_drawn_over(stored: StoredDesign, area: Area) -> None:
    """A sample says nothing of land where none of it could fall."""
    check_undercoverage(stored, area.boundary, area.crs, area.assumed)
    if stored.boundary is None:
        return
    missed = area.boundary.difference(stored.boundary.to_crs(area.crs).union_all()).area
    if missed > 0.01 * area.boundary.area:
        raise InputError(
            f"{stored.name}: was drawn in an area that leaves out {missed / 1e4:,.1f} ha "
            f"({missed / area.boundary.area:.0%}) of this boundary, where no {stored.kind} could fall. "
            "Use the boundary that the sample was drawn in, or a part of it."
        )


def report_unused_design(plots: GeoDataFrame, section: PlotsSection) -> None:
    """A copy of a drawn sample keeps the columns of its design, but not the design."""
    if section.design == "purposive":
        return
    source, unused = source_name(plots, "the plots"), []
    is_weighted = section.probability or section.pre_stratum or section.design == "stratified"
    if "probability" in plots and plots["probability"].dtype.kind == "f" and not is_weighted:
        unused += ["probability"] * bool(plots["probability"].max() > 1.01 * plots["probability"].min())
    if {"cluster", "probability", "weight"} <= {*plots} and not section.cluster:
        unused += ["cluster"] * bool(plots["cluster"].duplicated().any())
    if unused:
        keys = " and ".join(f'{each} = "{each}"' for each in unused)
        warn(
            f"{source}: has columns of a design that are not used ({listed(unused)}), so the plots count as a "
            "simple random sample, and estimates may be far off. Give the `Sample` or its own GeoPackage, or "
            f"set {keys} under [plots]. If they mean something else, rename them."
        )


def report_doubtful_crs(plots: GeoDataFrame, area: Area) -> None:
    """Two datums of one zone put plots some metres apart, and both within the boundary."""
    if area.rival is None:
        return
    x, y = plots.geometry.x.to_numpy(), plots.geometry.y.to_numpy()
    east, north = transformer(area.rival, area.crs).transform(
        *transformer(area.crs, area.assumed).transform(x, y)
    )
    shift = np.median(np.hypot(east - x, north - y))
    if shift > 1 and shapely.intersects_xy(area.boundary, east, north).mean() > 0.5:
        warn(
            f"{source_name(plots)}: declares no CRS, and was read in the predictors', {crs_name(area.assumed)}. "
            f"In the boundary's, {crs_name(area.rival)}, the plots would lie {shift:,.0f} m away. "
            "Say which is right with `crs` under [plots]."
        )


def report_outside(plots: GeoDataFrame, inside: np.ndarray, area: Area) -> None:
    if inside.all():
        return
    finding = explain_outside(plots, area.boundary) or ""
    if not inside.any():
        raise InputError(
            f'{finding} If they are from another forest, set design = "purposive" under [plots].'
        )
    warn(f"{finding} Until then they are left out of the models and the estimates.")


def check_strips_given(source: str, strips: StripsSection | None) -> None:
    """For plots that were drawn in strips."""
    if strips is None:
        raise InputError(
            f"{source}: was drawn within a sample of strips, and its standard errors depend on them. "
            "Name their file under [strips]."
        )
