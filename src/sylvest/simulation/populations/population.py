"""An artificial population: cells whose predictors and true values are all known."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from sylvest.errors import InputError, suggest
from sylvest.estimation.core.reporting_units import Groups
from sylvest.simulation.populations.copula import Copula
from sylvest.simulation.populations.fields import Patchiness

MOST_CELLS = 250_000
"""A user's area of more cells is stood in for by a lattice of this many of its cells."""

# Bounds the memory of a pass over a county's cells.
_PIECE = 2_000_000


@dataclass(frozen=True)
class Layout:
    """Where the cells are: some places of a raster, row by row. Strips are bands of `strip_rows` rows."""

    shape: tuple[int, int]
    cell_size: float
    position: NDArray[np.integer]
    """Each cell's flat index in the raster, ascending."""
    zone: NDArray[np.integer]
    """Each cell's row of `zones`."""
    zones: pd.DataFrame
    """With the columns `stratum` and `domain_<layer>`, as far as there are such."""
    strip_rows: int | None = None
    groups: Groups | None = None

    @classmethod
    def from_mask(
        cls, inside: NDArray[np.bool_], cell_size: float, labels: Mapping[str, NDArray] | None = None
    ) -> Layout:
        """`labels` has, for each layer, a label for each cell that is inside."""
        position = np.flatnonzero(inside)
        if not labels:
            return cls(
                inside.shape, cell_size, position, np.zeros(len(position), int), pd.DataFrame(index=[0])
            )
        groups = pd.DataFrame(labels).astype(str).groupby(list(labels))
        zones = groups.size().index.to_frame(index=False)
        return cls(inside.shape, cell_size, position, groups.ngroup().to_numpy(), zones)

    def with_strips(self, width: float) -> Layout:
        """Cut along the rows into strips, each the whole number of cells nearest to `width` metres."""
        if not 0 < width < np.inf:
            raise InputError(f"The strips' `width` is {width}, but must be a positive number of metres.")
        return replace(self, strip_rows=max(1, round(width / self.cell_size)))

    @cached_property
    def strip_starts(self) -> NDArray[np.int64]:
        """The first cell of each strip that has any, and the end. Without strips, the area is one strip."""
        rows, cols = self.shape
        edges = np.arange(0, rows, self.strip_rows or rows) * cols
        starts = np.searchsorted(self.position, edges.astype(self.position.dtype))
        return np.unique([*starts, len(self.position)])

    def strip_of(self, cells: NDArray[np.integer]) -> NDArray[np.intp]:
        return np.searchsorted(self.strip_starts, cells, side="right") - 1

    @cached_property
    def stratum_names(self) -> pd.Index:
        return pd.Index(self.zones["stratum"].unique() if "stratum" in self.zones else ["all"])

    @cached_property
    def strata(self) -> NDArray[np.intp]:
        """Each zone's stratum, as a position in `stratum_names`."""
        if "stratum" not in self.zones:
            return np.zeros(len(self.zones), np.intp)
        return self.stratum_names.get_indexer(self.zones["stratum"])

    def xy(self, cells: NDArray[np.integer] | slice = slice(None)) -> NDArray[np.float64]:
        """Metres along and across the rows."""
        row, col = np.divmod(self.position[cells], self.shape[1])
        return np.column_stack([col, row]) * float(self.cell_size)

    def scores(self, patchiness: Patchiness, rng: np.random.Generator) -> NDArray[np.float32]:
        """A spatially correlated standard normal value for each cell."""
        return patchiness.draw(self.shape, self.cell_size, rng).ravel()[self.position]


@dataclass(frozen=True)
class Population:
    """Each cell has a true value, and points to one of the `records` for its predictors.

    Cells that share a record share a prediction, so a refitted model is evaluated on the records alone.
    """

    layout: Layout
    response: str
    values: NDArray[np.floating]
    records: Mapping[str, NDArray]
    record: NDArray[np.integer]

    def __len__(self) -> int:
        return len(self.values)

    def with_strips(self, width: float) -> Population:
        """The same population, cut along its rows into strips about `width` metres wide."""
        return replace(self, layout=self.layout.with_strips(width))

    def columns(self, cells: NDArray[np.integer] | slice = slice(None)) -> dict[str, NDArray]:
        """The predictors and the response of some cells."""
        record = self.record[cells]
        predictors = {name: values[record] for name, values in self.records.items()}
        return predictors | {self.response: self.values[cells].astype(float)}

    @cached_property
    def counts(self) -> sparse.csr_array:
        """How many cells have each record, with a row for each strip × zone."""
        layout, records, blocks = self.layout, len(next(iter(self.records.values()))), []
        starts, zones = layout.strip_starts, len(layout.zones)
        firsts = np.unique(starts[:-1] // _PIECE, return_index=True)[1]
        for first, last in pairwise([*firsts, len(starts) - 1]):
            cells = slice(starts[first], starts[last])
            row = (
                np.repeat(zones * np.arange(last - first), np.diff(starts[first : last + 1]))
                + layout.zone[cells]
            )
            keys, counts = np.unique(row * records + self.record[cells], return_counts=True)
            places = tuple(each.astype(np.int32) for each in np.divmod(keys, records))
            blocks.append(sparse.csr_array((counts.astype(float), places), (zones * (last - first), records)))
        return sparse.vstack(blocks, format="csr")

    @cached_property
    def zone_totals(self) -> NDArray[np.float64]:
        """The sum of the true values in each zone."""
        pieces = (slice(start, start + _PIECE) for start in range(0, len(self), _PIECE))
        zone, count = self.layout.zone, len(self.layout.zones)
        return np.sum([np.bincount(zone[piece], self.values[piece], count) for piece in pieces], axis=0)

    @property
    def mean(self) -> float:
        """The true mean."""
        return float(self.zone_totals.sum() / len(self))


def copula_population(
    copula: Copula,
    *,
    response: str,
    shape: tuple[int, int] = (150, 150),
    cell_size: float = 16.0,
    strata: str | None = None,
    patchiness: Patchiness | None = None,
    seed: int = 0,
) -> Population:
    """An artificial forest for `simulate` and `plan`: a raster filled with draws from a copula (Andersen 2019).

    Args:
        copula: From `copula` or `fit_copula`.
        response: The variable that field plots measure.
        shape, cell_size: The raster's rows and columns, and its cells' side in metres.
        strata: A variable whose values are the strata.
        patchiness: A `Patchiness`, to lay the records out in patches: by stratum if there are strata, and
            otherwise by the response.
        seed: One seed gives one population.

    >>> import pandas as pd
    >>> plots = pd.DataFrame({"agb": [21, 39, 62, 78, 55], "height": [5, 12, 15, 20, 11]})
    >>> patches = sv.Patchiness(share=0.7, reach=200)
    >>> len(sv.copula_population(sv.fit_copula(plots), response="agb", shape=(40, 50), patchiness=patches))
    2000
    """
    rng = np.random.default_rng(seed)
    table = copula.draw(shape[0] * shape[1], seed=rng)
    for name in filter(None, (response, strata)):
        if name not in table:
            raise InputError(f"The copula has no variable {name!r}. {suggest(name, table.columns)}")
    if patchiness is not None:
        place = patchiness.draw(shape, cell_size, rng).ravel().argsort().argsort()
        table = table.sort_values(strata or response, kind="stable").iloc[place]
    labels = {"stratum": np.char.mod("%g", table[strata].to_numpy())} if strata else None
    layout = Layout.from_mask(np.ones(shape, bool), cell_size, labels)
    if len(layout.zones) > 100:
        raise InputError(
            f"{strata!r} has {len(layout.zones):,} values. Strata need a variable with a few classes."
        )
    records = {str(name): column.to_numpy() for name, column in table.items()}
    return Population(layout, response, records.pop(response), records, np.arange(len(table)))
