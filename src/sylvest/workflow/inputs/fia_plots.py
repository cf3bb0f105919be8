"""The plots of the US inventory in a survey."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

from sylvest.errors import InputError, note, warn
from sylvest.io.national.fia import read_evaluation
from sylvest.io.national.fia_tables import table_files
from sylvest.io.sources import is_path, source_name
from sylvest.io.tables import optional_column
from sylvest.io.vectors import read_layer
from sylvest.workflow.config.samples import PlotsSection
from sylvest.workflow.inputs.area import Area

NAD83 = "EPSG:4269"


def with_fia_plots(section: PlotsSection, area: Area) -> PlotsSection:
    """The section with any evaluation's plots in the area as its `file`, each weighted by the land it stands for.

    FIA's strata give weights only: how many of a stratum's plots fall in a boundary is chance.
    """
    if section.evalid is None:
        if is_path(section.file) and Path(section.file).is_dir() and table_files(section.file):
            raise InputError(
                f"{source_name(section.file)}: is a folder of FIA's tables, so add `evalid` under [plots]."
            )
        return section
    evaluation, name = read_evaluation(section.file, section.evalid), source_name(section.file)
    plots = evaluation.plots.reindex(columns=["PLT_CN", "INVYR", "MEASYEAR", "LON", "LAT"])
    if (unplaced := plots[["LON", "LAT"]].isna().any(axis=1)).any():
        raise InputError(
            f"{name}: {unplaced.sum():,} plots have no LON and LAT (first: CN {plots['PLT_CN'][unplaced].iloc[0]}). "
            "Fill them in, or use `sylvest estimate fia`, which needs none."
        )
    stratum = evaluation.plots["stratum"]
    hectares = stratum.map(evaluation.strata.set_index("stratum")["hectares"] / stratum.value_counts())
    layer = gpd.GeoDataFrame(
        plots.join(evaluation.values).assign(probability=1 / hectares),
        geometry=shapely.points(plots["LON"], plots["LAT"]),
        crs=NAD83,
    )
    layer.attrs["source"] = name
    layer = read_layer(layer, crs=area.crs)
    inside = shapely.intersects(area.boundary, layer.geometry.to_numpy())
    if not inside.any():
        raise InputError(
            f"{name}: none of the {len(layer):,} plots of evaluation {section.evalid} lies in the boundary. "
            "There is about one to 2,400 ha: check the state, or take a larger area."
        )
    note(
        f"{name}: {inside.sum():,} of the {len(layer):,} plots of evaluation {section.evalid} lie in the boundary."
    )
    # Three standard deviations of a count of random points, which a grid seldom reaches.
    covered, expected = hectares[inside].sum(), area.boundary.area / 1e4
    if expected - covered > max(3 * np.sqrt(expected * hectares.mean()), 0.05 * expected):
        warn(
            f"{name}: the plots in the boundary stand for {covered:,.0f} of its {expected:,.0f} ha. If it reaches "
            "into another state or the sea, the estimates take that part to be like the rest: cut it off."
        )
    own = {"file": layer[inside].reset_index(drop=True), "id": "PLT_CN", "probability": "probability"}
    return section.model_copy(update=own)


def warn_of_blurring(plots: gpd.GeoDataFrame, section: PlotsSection) -> None:
    """FIA's plots are known by its columns. Coordinates from others than the public ones are taken as true."""
    name = source_name(plots, "the plots")
    telltales = ("PLT_CN", "CN"), ("INVYR", "MEASYEAR"), ("LON", "LON_PUBLIC")
    found = [optional_column(plots, names, source=name) for names in telltales]
    if all(found) and (section.x or str(found[-1])).casefold() == str(found[-1]).casefold():
        warn(
            f"{name}: FIA's public coordinates are blurred by up to 1.6 km, and some private plots are swapped. "
            "Predictors read there are of other ground: expect little gain over the `field` estimate, and trust "
            "neither maps, `synthetic` and `model_based` estimates, nor small zones."
        )
