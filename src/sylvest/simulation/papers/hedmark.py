"""A county built to the description in Ringvall et al. (2016), whose own population is not public.

From the paper: the administrative units' sizes, means and standard deviations (Table 1); 625 east-west strips of
32 cells of 250 m², longer in the north; biomass rising southward; a copula sample of 100,000 imputed onto a
satellite image; a model with an error of about 30%. The outline, the borders, the correlations and the
patchiness are not in the paper, and were set once, before any study was run.
"""

import math
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from sylvest.simulation.populations.copula import Empirical, copula
from sylvest.simulation.populations.donors import Donors
from sylvest.simulation.populations.fields import gaussian_field
from sylvest.simulation.populations.population import Layout, Population

STRIPS = 625
FORMULA = "agb ~ north + log_d10 + d90 + h_max + log_elevation"

UNITS = pd.DataFrame(
    {
        "cells": [31_184_859, 34_652_963, 9_197_260, 19_093_027],
        "mean": [35.7, 48.1, 56.2, 64.5],
        "sd": [34.6, 42.1, 46.7, 41.0],
    },
    index=["AU1", "AU2", "AU3", "AU4"],
)

_STRIP_WIDTH = 32 * math.sqrt(250)
_DONORS = 25_000
_OUTLINE = {0: 0.25, 0.1: 0.85, 0.3: 1.0, 0.55: 0.75, 0.8: 0.55, 0.95: 0.3, 1: 0.1}
_BORDER_SLANT = 0.3
_PATCHY_SHARE, _PATCH_REACH = 0.2, 1500.0

# Each variable's marginal, and the correlation of its normal score with that of biomass.
_MEASURED = {
    "satellite": (stats.norm(), 0.7),
    "d10": (stats.beta(2.0, 2.5), 0.93),
    "d90": (stats.beta(1.2, 25), 0.7),
    "h_max": (stats.gamma(6, scale=2.4), 0.9),
    "elevation": (stats.gamma(5, scale=110), -0.4),
}


def hedmark(*, strip_rows: int = 32, seed: int = 0) -> Population:
    """The county, with 94 million cells. Fewer `strip_rows` give the same county in fewer, larger cells."""
    rng = np.random.default_rng(seed)
    layout = _lay_out(strip_rows)
    thinned = slice(None, None, max(1, len(layout.position) // 200_000))
    north, unit = _north(layout, thinned), layout.zone[thinned]
    norths = [np.sort(north[unit == index]) for index in range(len(UNITS))]
    # The trend within a unit is the one between the units' means.
    slope = np.polyfit([each.mean() for each in norths], UNITS["mean"], 1)[0]
    trends = [slope * each.std() / sd for each, sd in zip(norths, UNITS["sd"], strict=True)]
    tables = [
        _draw_donors(*each, rng) for each in zip(norths, trends, UNITS["mean"], UNITS["sd"], strict=True)
    ]
    record = _impute(layout, tables, norths, trends, rng)
    records = {str(name): column.to_numpy(np.float32) for name, column in pd.concat(tables).items()}
    # The logs are taken once here, and not in each of 100,000 repeats.
    records |= {f"log_{name}": np.log(records.pop(name)) for name in ("d10", "elevation")}
    return Population(layout, "agb", records.pop("agb")[record], records, record)


def _lay_out(strip_rows: int) -> Layout:
    rows, cells = STRIPS * strip_rows, UNITS["cells"].to_numpy() * (strip_rows / 32) ** 2
    southward = (np.arange(rows) + 0.5) / rows
    widths = np.interp(southward, list(_OUTLINE), list(_OUTLINE.values()))
    widths = np.diff(np.rint(np.cumsum(widths) * cells.sum() / widths.sum()), prepend=0).astype(int)
    cols = int(widths.max())
    firsts = np.arange(rows) * cols + (cols - widths) // 2
    position = np.concatenate(
        [np.arange(a, a + n, dtype=np.int32) for a, n in zip(firsts, widths, strict=True)]
    )

    def south_east(flat: NDArray) -> NDArray:
        return flat // cols / rows + _BORDER_SLANT * (flat % cols) / cols

    borders = np.quantile(
        south_east(position[:: strip_rows**2 // 8 + 1]), np.cumsum(cells)[:-1] / cells.sum()
    )
    zone = [
        np.searchsorted(borders, south_east(part)).astype(np.uint8) for part in np.array_split(position, 200)
    ]
    zones = pd.DataFrame({"stratum": UNITS.index})
    return Layout((rows, cols), _STRIP_WIDTH / strip_rows, position, np.concatenate(zone), zones, strip_rows)


def _north(layout: Layout, cells: slice) -> NDArray[np.float64]:
    """Kilometres from the southern end."""
    return (layout.shape[0] - layout.position[cells] // layout.shape[1]) * layout.cell_size / 1000


def _draw_donors(
    north: NDArray, trend: float, mean: float, sd: float, rng: np.random.Generator
) -> pd.DataFrame:
    marginals = {"agb": stats.gamma((mean / sd) ** 2, scale=sd**2 / mean), "north": Empirical(north)}
    marginals |= {name: marginal for name, (marginal, _) in _MEASURED.items()}
    loadings = np.array([1.0, trend, *(loading for _, loading in _MEASURED.values())])
    correlation = np.outer(loadings, loadings)
    np.fill_diagonal(correlation, 1)
    return copula(marginals, correlation, of="scores").draw(_DONORS, seed=rng)


def _impute(
    layout: Layout,
    tables: list[pd.DataFrame],
    norths: list[NDArray],
    trends: list[float],
    rng: np.random.Generator,
) -> NDArray[np.int32]:
    """Make the satellite image strip by strip, and give each cell a donor that is like it there."""
    side, cols = layout.shape[0] // STRIPS, layout.shape[1]
    patches = [gaussian_field((STRIPS, cols // side + 1), _PATCH_REACH / _STRIP_WIDTH, rng) for _ in range(2)]
    donors = [
        Donors(t[["north", "satellite"]].to_numpy(), t["agb"].to_numpy(), neighbours=25) for t in tables
    ]
    record = np.empty(len(layout.position), np.int32)
    for strip, (start, stop) in enumerate(pairwise(layout.strip_starts)):
        cells = slice(start, stop)
        north, patch = _north(layout, cells), layout.position[cells] % cols // side
        signal, residual = (
            _PATCHY_SHARE**0.5 * field[strip, patch]
            + (1 - _PATCHY_SHARE) ** 0.5 * rng.standard_normal(len(patch), dtype=np.float32)
            for field in patches
        )
        for unit in np.flatnonzero(np.bincount(layout.zone[cells])):
            own = np.flatnonzero(layout.zone[cells] == unit)
            rank = (np.searchsorted(norths[unit], north[own].mean()) + 0.5) / (len(norths[unit]) + 1)
            tilt = trends[unit] * _MEASURED["satellite"][1]
            satellite = tilt * stats.norm.ppf(rank) + math.sqrt(1 - tilt**2) * signal[own]
            features = np.column_stack([north[own], satellite])
            record[start + own] = unit * _DONORS + donors[unit].choose(features, residual[own])
    return record
