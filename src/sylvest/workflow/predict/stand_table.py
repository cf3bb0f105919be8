"""A model's mean in each stand, with limits to an error that no plot shows."""

from collections.abc import Iterator, Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from sylvest.errors import InputError, warn
from sylvest.estimation.core.intervals import quantile
from sylvest.estimation.core.scores import quotient
from sylvest.estimation.rows import joined
from sylvest.frame.frame import Frame
from sylvest.frame.grid import CellSource, Window
from sylvest.frame.stand_cells import StandCells, StandSums, added
from sylvest.io.stands import StandLayer
from sylvest.models.model import Model
from sylvest.workflow.inputs.blocks import over_blocks
from sylvest.workflow.inputs.predictors import cell_values

UPPER_LIMIT = "model-based, without plots: the standard error is an upper limit, if the model holds here"
_SLIVER = 1e-3  # of a stand


def predicted_name(model: Model) -> str:
    """The field value's column, or its expression: a map of `agb > 10` is no map of `agb`."""
    target = model.formula.target
    return model.response if target.tree.op == "column" else target.text


def stand_table(
    model: Model,
    layer: StandLayer,
    frame: Frame,
    predictors: CellSource,
    *,
    is_bounded: bool,
    confidence: float,
    workers: int | None,
) -> gpd.GeoDataFrame:
    """If the frame `is_bounded` by the user, only the part of a stand inside it counts.

    Without plots, nothing tells how much of the cells' error is shared by a whole stand. If all is, the stand's
    error is the mean of its cells', and it cannot be more. If none is, the coefficients' error is what remains.
    """
    stands = StandCells(layer.polygons, frame.grid, frame.boundary if is_bounded else None)

    def work(window: Window) -> StandSums | None:
        if not (block := stands.block(window)).runs.key.size:
            return None
        return block.sums(
            [*_columns(model, cell_values(predictors, window, frame.cells(window), frame.layers))]
        )

    blocks = [each for each in over_blocks(frame, work, workers, label="Summing stands") if each]
    if not any(each.sums[0].any() for each in blocks):
        raise InputError(
            f"{layer.source}: no stand lies where the inputs have data. Check the layer, and its CRS."
        )
    cells, *sums = added(blocks, len(layer))
    beyond, mean, se, *gradient = (quotient(each, cells, np.nan) for each in sums)
    own, inside = np.nan_to_num(shapely.area(layer.polygons)), stands.areas
    seen = quotient(cells * frame.grid.cell_area, inside, np.nan).clip(0, 1).round(6)
    se = se + (1 - seen) * np.nanstd(model.observed)  # a part without data may be like any plot
    margin = se * quantile(max(model.accuracy.n - len(model.coefficients), 1), confidence)
    low = np.maximum(mean - margin, np.minimum(mean, 0) if np.nanmin(model.observed) >= 0 else -np.inf)
    high = np.minimum(mean + margin, 1 if model.link == "logit" else np.inf)
    least = np.full(len(layer), np.nan)
    if model.covariance is not None:
        least = np.minimum(np.sqrt(np.einsum("ij,ij->j", model.covariance @ gradient, gradient).clip(0)), se)
    ends = {
        "": mean,
        "_se": se,
        "_low": low,
        "_high": high,
        "_total": mean * inside / 1e4,
        "_se_least": least,
    }
    ends |= {"_outside_range": (beyond * seen).round(6), "_no_data": (1 - seen).round(6)}
    notes = [
        (cells > 0, UPPER_LIMIT),
        (own == 0, "no polygon"),
        ((own > 0) & (inside == 0), "outside the area"),
        (
            (inside > 0) & (inside < (1 - _SLIVER) * own),
            "partly outside the area: the figures are for the part inside",
        ),
        ((inside > 0) & (cells == 0), "no data"),
        ((cells > 0) & (seen < 1 - _SLIVER), "partly without data: that part is taken to be like the rest"),
    ]
    if (lacking := (own > 0) & (cells == 0)).any():
        warn(
            f"{layer.source}: {lacking.sum():,} of {len(layer):,} stands have no predictors, and so no estimate "
            f"(first: {layer.row_name(int(lacking.argmax()))})."
        )
    columns = {
        "area_ha": own / 1e4,
        "n_plots": 0,
        **{predicted_name(model) + end: each for end, each in ends.items()},
    }
    marks = {
        "estimator": "synthetic",
        "confidence": confidence,
        "notes": joined([*notes], np.ones(len(own), bool)),
    }
    return layer.with_columns(pd.DataFrame(columns | marks))


def _columns(model: Model, values: Mapping[str, Any]) -> Iterator[np.ndarray]:
    """Of each cell with predictors: 1, whether it is beyond the plots' range, its prediction, error and gradient."""
    predictions, gradient = model.linearise(values)
    known = ~np.isnan(predictions)
    for each in (known, model.outside_range(values), predictions, model.prediction_error(values), *gradient):
        yield np.where(known, each, np.float32(0))
