"""Samples for several dates: the strategies of Zhao and Grafström (2020)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sylvest.errors import InputError, suggest
from sylvest.sampling.designs.balance import checked_spread
from sylvest.sampling.designs.poisson import correlated_poisson
from sylvest.sampling.designs.probabilities import Seed, checked_probabilities

STRATEGIES = ("coordinated", "permanent", "permanent-geographic", "independent", "split-panel")


def draw_series(
    strategy: str,
    probabilities: ArrayLike,
    spreads: Sequence[ArrayLike],
    *,
    seed: Seed = None,
    keep: float = 0.5,
    coordinates: ArrayLike | None = None,
) -> list[NDArray[np.intp]]:
    """The rows of a sample for each date, given each date's spreading variables.

    - coordinated: spread anew at each date, with the same random numbers.
    - permanent: spread at the first date, and kept. permanent-geographic: spread in `coordinates`, and kept.
    - independent: spread anew at each date.
    - split-panel: the share `keep` is permanent and spread in `coordinates`, and the rest is independent.

    Without `coordinates`, the first date's variables take their place.
    """
    if strategy not in STRATEGIES:
        raise InputError(f"There is no strategy {strategy!r}. {suggest(strategy, STRATEGIES)}")
    random, chances = np.random.default_rng(seed), checked_probabilities(probabilities)
    if strategy == "coordinated":
        numbers = random.random(len(chances))
        return [correlated_poisson(chances, spread, random_numbers=numbers) for spread in spreads]
    if strategy == "independent":
        return [correlated_poisson(chances, spread, seed=random) for spread in spreads]
    lasting = spreads[0] if strategy == "permanent" or coordinates is None else coordinates
    if strategy != "split-panel":
        return [correlated_poisson(chances, lasting, seed=random)] * len(spreads)
    panel = draw_panel(np.arange(len(chances)), kept_count(keep, chances.sum()), lasting, seed=random)
    return [refill(chances, spread, panel, seed=random) for spread in spreads]


def kept_count(keep: float, n: float) -> int:
    if not 0 <= keep <= 1:
        raise InputError(f"`keep` is {keep}, but must be a share from 0 to 1.")
    return min(round(keep * n), int(n + 1e-9))


def draw_panel(among: NDArray[np.intp], n: int, spread: ArrayLike, *, seed: Seed) -> NDArray[np.intp]:
    """A well-spread choice of n of these rows, with equal probabilities."""
    chances = np.full(len(among), n / max(len(among), 1))
    return among[correlated_poisson(chances, np.asarray(spread)[among], seed=seed)]


def refill(
    probabilities: np.ndarray, spread: ArrayLike, panel: NDArray[np.intp], *, seed: Seed
) -> NDArray[np.intp]:
    """The panel, and a well-spread sample of the other units that brings it to its size."""
    if np.ptp(probabilities) > 1e-9 * probabilities.max():
        raise InputError(
            "A split panel needs equal probabilities within each stratum. Coordinate the samples instead."
        )
    others = np.setdiff1d(np.arange(len(probabilities)), panel, assume_unique=True)
    chances = np.full(len(others), max(probabilities.sum() - len(panel), 0) / max(len(others), 1))
    points = checked_spread(spread, len(probabilities))[others]
    return np.union1d(panel, others[correlated_poisson(chances, points, seed=seed)])
