"""From the units drawn to their plots: the layer that goes to the field, and the record that stays."""

import geopandas as gpd
import numpy as np
import pandas as pd

from sylvest.frame.discs import Outline
from sylvest.sampling.frames import HECTARE, AreaFrame, RasterFrame, SamplingFrame, TableFrame, UnitList
from sylvest.sampling.request import Request

SHOWN = ("plot_id", "cluster", "design_stratum", "probability", "weight")


def plot_tables(
    drawn: UnitList, spread: pd.DataFrame, frame: SamplingFrame, request: Request
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`drawn.weight` is what each unit stands for in the sample."""
    record = pd.DataFrame({"plot_id": _names(drawn, frame, request)})
    if request.stratified:
        record["design_stratum"] = drawn.strata
    record = record.assign(probability=_extent(frame, request) / drawn.weight, weight=drawn.weight).join(
        spread.add_prefix("spread_")
    )
    own, xy = _own_columns(drawn.values, frame), drawn.xy
    if request.tract is not None and xy is not None and isinstance(frame, AreaFrame):
        plots = request.tract.plots(xy)
        tract, number = np.nonzero(
            Outline(frame.boundary).disc_areas(plots[..., 0], plots[..., 1], request.radius or 0)
        )
        record, own = (table.iloc[tract].reset_index(drop=True) for table in (record, own))
        xy = plots[tract, number]
        record.insert(1, "cluster", record["plot_id"])
        record["plot_id"] += "-" + _padded(number + 1, len(request.tract))
    layer = record[[column for column in SHOWN if column in record]].join(own)
    if request.design == "one-per-stratum":
        # No variance can be had within such strata, so neighbouring ones are compared.
        record = record.drop(columns="design_stratum", errors="ignore")
    if xy is None:
        return layer, record
    points = gpd.points_from_xy(xy[:, 0], xy[:, 1], crs=frame.crs)
    return gpd.GeoDataFrame(layer, geometry=points), record.assign(x=xy[:, 0], y=xy[:, 1])


def _names(drawn: UnitList, frame: SamplingFrame, request: Request) -> pd.Series:
    """A coordinated unit is named by its place in the saved list, and so keeps its name between dates."""
    if isinstance(frame, TableFrame):
        return pd.Series(drawn.ids.astype(str), dtype="str")
    prefix = "T" if request.tract else "P"
    if request.design == "scps":
        return prefix + _padded(drawn.ids, 99_999)
    return prefix + _padded(np.arange(1, len(drawn) + 1), len(drawn))


def _padded(numbers: np.ndarray, largest: int) -> pd.Series:
    return pd.Series(numbers).astype("str").str.zfill(len(str(largest)))


def _extent(frame: SamplingFrame, request: Request) -> float:
    """A unit's own size, in the unit of the weights. A point without a radius is taken as a square metre."""
    if isinstance(frame, TableFrame):
        return 1
    if isinstance(frame, RasterFrame):
        return frame.cell_area / HECTARE
    return (np.pi * request.radius**2 * len(request.tract or [0]) if request.radius else 1) / HECTARE


def _own_columns(values: pd.DataFrame, frame: SamplingFrame) -> pd.DataFrame:
    """Renamed where they could be taken for the design's columns, or for field values."""
    if not isinstance(frame, TableFrame):
        return values.add_prefix("map_")
    return values.rename(columns=lambda name: f"frame_{name}" if str(name).casefold() in SHOWN else name)
