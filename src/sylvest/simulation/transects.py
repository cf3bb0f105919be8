"""The variogram's sums of simulated strips, as a run would tally them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from sylvest.estimation.core.reporting_units import Location, ReportingUnits
from sylvest.estimation.core.spacing import VariogramRows
from sylvest.estimation.core.variogram import Transects, kept_lines
from sylvest.models.values import CellModel
from sylvest.simulation.populations.population import Population


@dataclass(frozen=True)
class PopulationLines:
    """A population's rows of cells, which run along its strips. `zones` places its zones among the `targets`."""

    population: Population
    targets: ReportingUnits
    zones: Location

    def variogram(
        self, flown: NDArray[np.intp], share: float, model: CellModel, less: CellModel | None
    ) -> VariogramRows:
        """For a tally of flown strips × zones, of the `model`'s predictions `less` those of any second source."""
        layout, starts = self.population.layout, self._starts
        lines = np.flatnonzero(np.isin(self._strip, flown) & self._kept(share))
        cells = np.concatenate([np.arange(0), *(np.arange(starts[line], starts[line + 1]) for line in lines)])
        line, position = np.divmod(layout.position[cells], layout.shape[1])
        row = np.searchsorted(flown, self._strip)[line] * len(layout.zones) + layout.zone[cells]
        columns = self.population.columns(cells)
        values = model.evaluate(columns).astype(float) - (less.evaluate(columns) if less else 0)
        strata, spacing = np.tile(self.zones.stratum, len(flown)), (layout.strip_rows or 1) / share
        sums = Transects(line, position, row).sums(values, strata, spacing)
        everywhere = self.targets.sums(self.zones, self._across.sum(axis=0))
        return VariogramRows(sums | {"across_sum": self._across[flown].ravel()}, everywhere)

    def _kept(self, share: float) -> NDArray[np.bool_]:
        return kept_lines(np.arange(len(self._strip)), len(self.population) * share)

    @cached_property
    def _starts(self) -> NDArray[np.intp]:
        """The first cell of each line, and the end."""
        position, (lines, length) = self.population.layout.position, self.population.layout.shape
        return np.searchsorted(position, (np.arange(lines + 1) * length).astype(position.dtype))

    @cached_property
    def _strip(self) -> NDArray[np.intp]:
        return self.population.layout.strip_of(self._starts[:-1])

    @cached_property
    def _across(self) -> NDArray[np.float64]:
        """Strips × zones: the sum of the cells' lines."""
        layout = self.population.layout
        strips = (slice(*ends) for ends in pairwise(layout.strip_starts))
        return np.array(
            [
                np.bincount(layout.zone[at], layout.position[at] // layout.shape[1], len(layout.zones))
                for at in strips
            ]
        )
