"""How alike the predictions are along the strips, and what that says of the error of evenly spaced strips.

All distances are in cells. A variable counts as 0 outside its area or stratum, so the covariogram
g(k) = Σ z(x) z(x + k) holds the effect of their outlines too.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sylvest.estimation.core.scores import quotient, sums_by

MOST_CELLS = 200_000  # more would cost time and memory, and add no precision that matters
_LINE = 2**32 + 2**16 + 1  # longer than any, and odd, so that the cells' keys hash well
_GOLDEN = (5**0.5 - 1) / 2
_STEPS = 64  # of the spectrum, between two multiples of the strips' frequency


@dataclass(frozen=True, eq=False)
class Transects:
    """Flown cells in lines along the strips, each with its `row` of a tally, or -1 if it lies in none mostly."""

    line: np.ndarray
    position: np.ndarray
    row: np.ndarray
    step: float = 1.0  # from one position to the next, which is further in an oblique line

    def sums(self, values: np.ndarray, strata: np.ndarray, spacing: float) -> dict[str, np.ndarray]:
        """The tally's columns for the cells' `values`. `strata` numbers the stratum of each of its rows.

        >>> cells = Transects(np.zeros(4, int), np.arange(4), np.zeros(4, int))
        >>> found = cells.sums(np.array([1.0, 1, 3, 3]), np.zeros(1, int), spacing=2)
        >>> [float(found[f"products_{lag}"][0]) for lag in (0, 1, 2)]
        [4.0, 1.0, -2.0]
        """
        lags = [0, *(2**power for power in range(max(int(np.ceil(np.log2(1.5 * spacing))), 3) + 1))]
        shifts = [max(round(lag / self.step), min(lag, 1)) for lag in lags]
        place, known = self._places(shifts[-1]), self.row >= 0
        at, row, line, values = place[known], self.row[known], self.line[known], values[known]

        def laid_out(where: np.ndarray, what: np.ndarray | float) -> np.ndarray:
            grid = np.zeros(place.max(initial=0) + shifts[-1] + 1)
            grid[where] = what
            return grid

        stratum = strata[row]
        whole, within = (_deviations(values, line, groups) for groups in (0 * stratum, stratum))
        wholes, withins, strata_at = laid_out(at, whole), laid_out(at, within), laid_out(at, stratum)
        unknown = laid_out(place[~known], 1.0)
        sums = {"line_cells": sums_by(row, None, len(strata))}
        for lag, shift in zip(lags, shifts, strict=True):
            ahead = at + shift
            # A partner that a strip's side or a border cuts is not 0 but unknown, and the other pairs stand for it.
            lost = (unknown[ahead].sum() + unknown[at - shift].sum()) / 2
            raised = len(at) / max(len(at) - lost, 1)
            same = within * withins[ahead] * (strata_at[ahead] == stratum)
            sums[f"products_{lag}"] = sums_by(row, whole * wholes[ahead], len(strata)) * raised
            sums[f"stratum_products_{lag}"] = sums_by(row, same, len(strata)) * raised
        here, there = self._side_by_side()
        sums["beside_pairs"] = sums_by(row[here], None, len(strata))
        both, lines, signs = np.r_[here, there], np.tile(line[here], 2), np.repeat([1, -1], len(here))
        for kind, each, groups in (
            ("", whole, lines),
            ("stratum_", within, lines * len(strata) + stratum[both]),
        ):
            parts, group = each[both] * signs, pd.factorize(groups)[0]
            sums[f"{kind}beside_squares"] = sums_by(
                row[both], parts * np.bincount(group, parts)[group], len(strata)
            )
        return sums

    def _side_by_side(self) -> tuple[np.ndarray, np.ndarray]:
        """Among the cells that have a row, the pairs at one position in neighbouring lines."""
        keys = self._keys[self.row >= 0]
        there = pd.Index(keys).get_indexer(pd.Index(keys + _LINE))
        return np.flatnonzero(there >= 0), there[there >= 0]

    @cached_property
    def _keys(self) -> np.ndarray:
        return self.line.astype(np.int64) * _LINE + self.position

    def _places(self, reach: int) -> np.ndarray:
        """Each cell's place in one long line, in which gaps and other lines are just out of `reach`."""
        keys = self._keys
        order, places = np.argsort(keys, kind="stable"), np.empty(len(keys), np.int64)
        places[order] = reach + np.cumsum(
            np.minimum(np.diff(keys[order], prepend=keys[order][:1]), reach + 1)
        )
        return places


def kept_lines(line: np.ndarray, flown_cells: float) -> np.ndarray:
    """Which lines to use: all, or in a large survey a share that is even and in step with no spacing.

    They come in twos, side by side.
    """
    return line // 2 * _GOLDEN % 1 < MOST_CELLS / flown_cells


def _deviations(values: np.ndarray, line: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The values less their group's mean and its trend across the lines."""

    def mean(each: np.ndarray) -> np.ndarray:
        return quotient(np.bincount(groups, each), np.bincount(groups))[groups]

    centred, across = values - mean(values), line - mean(line)
    deviations = centred - across * quotient(mean(centred * across), mean(across**2))
    return np.where(np.abs(deviations) > 1e-6 * np.abs(values), deviations, 0.0)  # the rest is rounding


class IsotropicVariances(NamedTuple):
    """What the variogram implies if patches have no direction. Each is per cell, a number or an array."""

    true: Any  # of the mean of evenly spaced strips
    differences: Any  # what the differences between those strips make of it
    beside: Any  # of the difference between the sums of two lines that lie side by side


def isotropic_variances(
    lags: np.ndarray, covariances: np.ndarray, width: float, flown: float
) -> IsotropicVariances:
    """From the `covariances` along the strips at the `lags`, of which the first is 0. `flown` is width / spacing.

    With no patches, even spacing gains nothing:

    >>> np.round(isotropic_variances(np.array([0, 1, 2, 4]), np.array([10.0, 0, 0, 0]), width=2, flown=0.2))
    array([ 8.,  8., 20.])
    """
    from scipy.optimize import nnls

    variogram, lags = covariances[0] - covariances[1:], lags[1:]
    if not (variogram > 0).all():
        return IsotropicVariances(0, 0, 0)
    ranges = 2.0 ** np.arange(np.log2(lags[-1]) + 1)
    shapes = np.column_stack([np.ones(len(lags)), -np.expm1(-((lags[:, None] / ranges) ** 2))])
    sills = nnls(shapes * (variogram[-1] / variogram)[:, None], np.ones(len(lags)), maxiter=1000)[0]
    return IsotropicVariances(*_of_unit_sills(tuple(ranges), width, flown) @ sills * variogram[-1])


@lru_cache(maxsize=16)
def _of_unit_sills(ranges: tuple[float, ...], width: float, flown: float) -> np.ndarray:
    """The three figures, for a nugget and a Gaussian of each range.

    Even spacing cancels every wave across the strips but those that repeat with it. Differences see all waves.
    """
    harmonic = np.arange(1, _STEPS * np.ceil(width / flown) + 1) / _STEPS
    reach = np.array(ranges)[:, None]
    spectrum = np.pi * reach**2 * np.exp(-((np.pi * reach * harmonic * flown / width) ** 2))
    power = 2 * flown * spectrum * np.sinc(harmonic * flown) ** 2
    true = power[:, _STEPS - 1 :: _STEPS].sum(axis=1)
    differences = (1 - flown) * power @ (1 - np.cos(2 * np.pi * harmonic)) / _STEPS
    beside = -2 * np.sqrt(np.pi) * (reach * np.expm1(-1 / reach**2)).ravel()
    return np.array([[1 - flown, *true], [1 - flown, *differences], [2, *beside]])
