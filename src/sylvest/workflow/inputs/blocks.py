"""Work on the area's cells, block by block."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import pandas as pd
from threadpoolctl import threadpool_limits

from sylvest.frame.frame import Frame
from sylvest.frame.grid import BLOCK, Window
from sylvest.io.cores import usable_cores
from sylvest.io.memory import reuse_freed_memory
from sylvest.progress import tracked

T = TypeVar("T")


def over_blocks(
    frame: Frame, work: Callable[[Window], T], workers: int | None, side: int = BLOCK, *, label: str
) -> Iterator[T]:
    """`work` on each block of the area, on all cores, in the blocks' order."""
    _, blocks = frame.outlines, frame.blocks(side)
    reuse_freed_memory()
    pool = ThreadPoolExecutor(workers or usable_cores())
    try:
        # The blocks already fill the cores, and a matrix library's own threads would only fight them.
        with threadpool_limits(1):
            yield from tracked(pool.map(work, blocks), label, len(blocks))
    finally:
        pool.shutdown(cancel_futures=True)


def stratum_sizes(frame: Frame, workers: int | None = None) -> pd.Series | None:
    """The cells of each stratum, with no predictor read."""
    if "stratum" not in frame.layers:
        return None

    def count(window: Window) -> pd.DataFrame:
        cells = frame.cells(window)
        return cells.zones.assign(cells=cells.runs.cells(len(cells.zones)))

    return (
        pd.concat(filter(len, over_blocks(frame, count, workers, label="Measuring strata")))
        .groupby("stratum")["cells"]
        .sum()
    )
