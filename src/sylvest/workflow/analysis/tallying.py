"""One pass over the area's cells, block by block, that leaves only tallies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from sylvest.estimation.core.predictions import Moments
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.core.variogram import Transects
from sylvest.estimation.inventory import Baseline
from sylvest.frame.frame import Frame
from sylvest.frame.grid import BLOCK, CellSource, Window
from sylvest.frame.raster_zones import RasterZones
from sylvest.frame.zoned_cells import ZonedCells
from sylvest.models.plot_predictions import parametric
from sylvest.workflow.analysis.transects import GridLines
from sylvest.workflow.analysis.variables import Variable, predictors_used
from sylvest.workflow.inputs.area import check_group_count
from sylvest.workflow.inputs.blocks import over_blocks
from sylvest.workflow.inputs.predictors import cell_values, with_parts_apart

_FEW_PREDICTORS = 4


@dataclass(frozen=True, eq=False)
class Tallied:
    """What the cells say of a variable. `missing` is the share of the cells that count that had no predictors."""

    tally: Tally | None = None
    baseline: Baseline | None = None
    missing: float = 0.0
    missing_ha: float = 0.0
    bare: Tally | None = None
    """The cells that count, with every prediction 0."""
    excess: float = 0.0
    """What implausible predictions add to the mean."""


def tally_cells(
    frame: Frame,
    source: CellSource,
    variables: Sequence[Variable],
    *,
    two_phase: bool = False,
    workers: int | None = None,
) -> tuple[pd.DataFrame, dict[str, Tallied]]:
    """The `cells` of each stratum × domain, and each variable's tallies. Under `two_phase`, only baselines'."""
    models = {(each.name, "main"): each for each in variables if each.model and not two_phase}
    models |= {(each.name, "baseline"): each.baseline for each in variables if each.baseline}
    keys = list(frame.layers)
    seen: set[tuple[str, ...]] = set()
    checked = 0
    blocks, lines = [], GridLines.of(frame)
    work = partial(_tally_block, frame, source, models, lines)
    for block in over_blocks(frame, work, workers, _block_side(frame, source), label="Tallying cells"):
        if len(block.zones):
            blocks.append(block)
            seen.update(block.zones[keys].itertuples(index=False, name=None))
            if len(seen) > 2 * checked:  # soon enough to spare the memory, and seldom enough to cost nothing
                checked = len(seen)
                check_group_count(pd.DataFrame(list(seen), columns=keys))
    zones = pd.concat([block.zones for block in blocks], ignore_index=True)
    check_group_count(zones)
    sums = {key: pd.concat([block.sums[key] for block in blocks], ignore_index=True) for key in models}
    if lines:
        sums = {key: each.assign(**_variogram(lines, blocks, zones, *key)) for key, each in sums.items()}
    tallied = {}
    for name in (each.name for each in variables):
        moments = [each for block in blocks for each in block.moments.get(name, ())]
        tallied[name] = _tallied(
            frame, zones, sums.get((name, "main")), sums.get((name, "baseline")), moments
        )
    counts = list(zones.filter(["cells", "across_sum"]))
    sizes = zones.groupby(keys, as_index=False)[counts].sum() if keys else zones[counts].sum().to_frame().T
    return sizes, tallied


def zone_predictors(frame: Frame, variables: Sequence[Variable]) -> set[str]:
    """The layers of zones that the variables' models, or their baselines, use as predictors."""
    baselines = [each.baseline for each in variables if each.baseline]
    return set(predictors_used([*variables, *baselines])) & set(frame.layers)


@dataclass(frozen=True, eq=False)
class _BlockSums:
    zones: pd.DataFrame
    sums: dict[tuple[str, str], pd.DataFrame]
    moments: dict[str, list[Moments]]
    transects: Transects | None
    along: dict[tuple[str, str], np.ndarray]  # the predictions in the transects' cells


def _variogram(
    lines: GridLines, blocks: Sequence[_BlockSums], zones: pd.DataFrame, name: str, role: str
) -> dict[str, np.ndarray]:
    """Lines run through many blocks. Beside a baseline, the strips estimate the model less the baseline."""
    firsts = np.cumsum([0, *(len(block.zones) for block in blocks[:-1])])
    parts = [
        (first, block.transects, own - block.along[name, role] if role == "baseline" else own)
        for first, block in zip(firsts, blocks, strict=True)
        if block.transects and (own := block.along.get((name, "main"))) is not None
    ]
    return lines.sums(parts, zones) if parts else {}


def _block_side(frame: Frame, source: CellSource) -> int:
    """Where a cell costs little, larger blocks spread the cost of each block's outlines and tables."""
    has_raster_zones = any(isinstance(layer, RasterZones) for layer in frame.layers.values())
    return BLOCK if has_raster_zones or len(source.names) > _FEW_PREDICTORS else 2 * BLOCK


def _tallied(
    frame: Frame,
    zones: pd.DataFrame,
    main: pd.DataFrame | None,
    second: pd.DataFrame | None,
    moments: list[Moments],
) -> Tallied:
    """A model counts on the flown cells, and its baseline on all."""
    counted = zones[zones["strip"].notna()] if frame.strips else zones
    baseline, gaps, excess = None, [(0.0, 0.0)], [0.0]
    if second is not None:
        baseline = Baseline(
            wall=_tally(zones.drop(columns="strip", errors="ignore"), second),
            sampled=_tally(counted, second) if frame.strips else None,
            moments=reduce(add, moments) if moments else None,
        )
    for rows, sums in ((counted, main), (zones, second)):
        if sums is not None:
            missing = sums["missing"][rows.index].sum()
            gaps.append((missing / rows["cells"].sum(), missing * frame.grid.cell_area / 1e4))
            excess.append(sums["excess"][rows.index].sum() / rows["cells"].sum())
    bare = Tally.sum([Tally(counted.assign(prediction_sum=0.0))])
    tally = None if main is None else _tally(counted, main)
    return Tallied(tally, baseline, *max(gaps), bare, max(excess, key=abs))


def _tally(zones: pd.DataFrame, sums: pd.DataFrame) -> Tally:
    return Tally.sum([Tally(zones.join(sums.fillna(0.0)))])


def _tally_block(
    frame: Frame,
    source: CellSource,
    models: Mapping[tuple[str, str], Variable],
    lines: GridLines | None,
    window: Window,
) -> _BlockSums:
    cells = frame.cells(window)
    zones = cells.zones.assign(cells=cells.runs.cells(len(cells.zones)))
    is_flown = zones["strip"].notna().any() if frame.strips else len(zones) > 0
    if lines:
        zones["across_sum"] = lines.across_sums(cells, window)
    picked, transects = lines.cells(cells, window) if lines and is_flown else (np.arange(0), None)
    wanted = {key: each for key, each in models.items() if is_flown or (key[1] == "baseline" and len(zones))}
    layers = zone_predictors(frame, list(wanted.values()))
    values = cell_values(source, window, cells, layers) if wanted else {}
    if layers:
        values, cells = with_parts_apart(values, cells, layers)
    unread = dict.fromkeys(("prediction_sum", "missing", "excess"), np.zeros(len(zones)))
    found = {key: _sums(each, values, cells, picked) for key, each in wanted.items()}
    sums = {key: pd.DataFrame(found[key][0] if key in found else unread) for key in models}
    moments = {each.name: _moments(each, values, cells) for each in wanted.values() if each.baseline}
    return _BlockSums(zones, sums, moments, transects, {key: along for key, (_, along) in found.items()})


def _sums(
    variable: Variable, values: Mapping[str, Any], cells: ZonedCells, picked: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The sums by zone, and the predictions in the `picked` cells."""
    assert variable.model is not None
    regression, keys = parametric(variable.model), len(cells.zones)
    predictions, gradient = (
        regression.linearise_by_row(values) if regression else (variable.model.evaluate(values), [])
    )
    total, missing = cells.runs.sums(predictions, keys)
    sums = {"prediction_sum": total + variable.fallback * missing, "missing": missing}
    excess = variable.plausible.excess(predictions)
    sums["excess"] = np.zeros(keys) if excess is None else cells.runs.sums(excess, keys)[0]
    sums |= {f"gradient_{j}": cells.runs.sums(row, keys)[0] for j, row in enumerate(gradient)}
    return sums, np.nan_to_num(predictions[picked].astype(float), nan=variable.fallback)


def _moments(variable: Variable, values: Mapping[str, Any], cells: ZonedCells) -> list[Moments]:
    """For the hierarchical estimator, strip by strip, over the cells that both models can predict."""
    model = parametric(variable.model)
    baseline = parametric(variable.baseline.model if variable.baseline else None)
    if not (model and baseline):
        return []
    columns = baseline.gradient(values), model.gradient(values), model.evaluate(values)
    known = ~np.isnan(columns[2]) & ~np.isnan(baseline.evaluate(values))
    moments = []
    for strip in cells.zones["strip"].dropna().unique():
        shares = cells.runs.dense(known.size, (cells.zones["strip"] == strip).to_numpy())
        if (at := np.flatnonzero(known & (shares > 0))).size:
            parts = (each[..., at] for each in columns)
            moments.append(Moments.from_cells(*parts, strip=np.full(at.size, strip), shares=shares[at]))
    return moments
