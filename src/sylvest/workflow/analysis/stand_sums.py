"""The variables' predictions summed over the stands, block by block."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from sylvest.estimation.core.patches import Patches
from sylvest.estimation.core.predictions import PredictionSums
from sylvest.estimation.core.scores import quotient
from sylvest.estimation.core.stand_layout import StandLayout
from sylvest.frame.grid import BLOCK, Window
from sylvest.frame.stand_cells import StandCells, StandSums, added
from sylvest.io.stands import StandLayer
from sylvest.models.model import Model
from sylvest.models.plot_predictions import parametric
from sylvest.workflow.analysis.estimating import Analysis
from sylvest.workflow.analysis.tallying import zone_predictors
from sylvest.workflow.analysis.variables import Variable
from sylvest.workflow.inputs.blocks import over_blocks
from sylvest.workflow.inputs.predictors import cell_values


@dataclass(frozen=True, eq=False)
class SummedStands:
    """By variable, the `sums` over the cells that have predictors, and how many lie `beyond` the plots' range."""

    layout: StandLayout
    sums: Mapping[str, PredictionSums]
    beyond: Mapping[str, np.ndarray]
    overlap: float  # m²

    def outside_range(self, name: str) -> np.ndarray:
        """As a share of each stand, and then of each group."""
        layout = self.layout
        beyond = layout.and_groups(self.beyond[name] * layout.cell_area)
        return quotient(beyond, layout.and_groups(layout.areas)).round(6)


def sum_stands(
    layer: StandLayer,
    group: np.ndarray,
    analysis: Analysis,
    variables: Mapping[str, Variable],
    workers: int | None,
    side: int = BLOCK,
) -> SummedStands:
    frame, plots = analysis.frame, analysis.sample
    stands = StandCells(layer.polygons, frame.grid, frame.boundary)
    modelled = {name: each for name, each in variables.items() if each.model}
    zones = zone_predictors(frame, list(modelled.values()))
    ranges = {name: _ranges(each, analysis) for name, each in modelled.items()}

    def work(window: Window) -> tuple[dict[str, StandSums], np.ndarray, float] | None:
        if not (block := stands.block(window)).runs.key.size:
            return None
        values = cell_values(analysis.predictors, window, frame.cells(window), zones) if modelled else {}
        sums = {name: block.sums(_columns(each, values, ranges[name])) for name, each in modelled.items()}
        return sums, stands.patches(block), block.overlap()

    blocks = [each for each in over_blocks(frame, work, workers, side, label="Summing stands") if each]
    patches, places = np.concatenate([each[1] for each in blocks]), plots.drawn[["x", "y"]].to_numpy(float)
    owner, cell_area = patches[:, 0].astype(int), frame.grid.cell_area
    layout = StandLayout(
        np.bincount(owner, patches[:, 3], len(layer)),
        cell_area,
        Patches.of_squares(owner, patches[:, 1:3], patches[:, 3]),
        group,
        places,
        *stands.holding(*places.T),
    )
    sums = dict.fromkeys(variables, PredictionSums(layout.areas / cell_area, np.zeros(len(layer))))
    beyond = dict.fromkeys(variables, np.zeros(len(layer)))
    for name in modelled:
        total = added([each[0][name] for each in blocks], len(layer))
        beyond[name], sums[name] = (
            total[0],
            PredictionSums(total[1], total[2], total[3:] if len(total) > 3 else None),
        )
    return SummedStands(layout, sums, beyond, sum(each[2] for each in blocks) * cell_area)


def _ranges(variable: Variable, analysis: Analysis) -> dict[str, tuple[float, float]]:
    """Of each numeric predictor on the plots, for a model that does not know its own."""
    model, plots = variable.model, analysis.sample.plots[variable.usable]
    if model is None or isinstance(model, Model):
        return {}
    names = (name for name in model.predictors if name in plots and name not in model.categorical)
    return {name: (plots[name].min(), plots[name].max()) for name in names}


def _columns(
    variable: Variable, values: Mapping[str, Any], ranges: Mapping[str, tuple[float, float]]
) -> Iterator[np.ndarray]:
    """Of each cell with predictors: whether it is beyond the plots' range, 1, its prediction, and the gradient."""
    model = variable.model
    assert model is not None
    regression = parametric(model) if "gradient_0" in variable.on_plots else None
    predictions, gradient = (
        regression.linearise_by_row(values) if regression else (model.evaluate(values), [])
    )
    known = ~np.isnan(predictions)
    beyond = model.outside_range(values) if isinstance(model, Model) else np.zeros(len(known), bool)
    for name, (least, most) in ranges.items():
        known, beyond = (
            known & ~np.isnan(values[name]),
            beyond | (values[name] < least) | (values[name] > most),
        )
    for each in chain((beyond, known, predictions), gradient):
        yield np.where(known, each, np.float32(0))
