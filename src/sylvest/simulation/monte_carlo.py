"""Repeating a trial, and summing up how its estimates and their standard errors behaved."""

from collections.abc import Callable, Sequence
from typing import Any

import joblib
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from sylvest.errors import InputError
from sylvest.io.memory import reuse_freed_memory
from sylvest.progress import progress as shown

Repeatable = Callable[[np.random.Generator], NDArray[np.float64]]
"""Draws one sample and gives what was found in it, always in one shape."""

Progress = Callable[[int, int], None]
"""Hears how many repeats are done, and of how many."""

_BATCHES = 40


def repeat(
    trial: Repeatable,
    repeats: int,
    *,
    first: int = 0,
    seed: int = 0,
    workers: int | None = 1,
    progress: Progress | None = None,
) -> NDArray[np.float64]:
    """The stacked results. Each repeat has the random stream of its number, so `workers` changes nothing."""
    check_settings(repeats, seed, workers)
    batches = np.array_split(first + np.arange(repeats), min(repeats, _BATCHES))
    # Processes, since a trial is many small steps under the GIL. joblib shares large arrays by memory map.
    parallel = joblib.Parallel(n_jobs=workers or -1, return_as="generator", batch_size=1)
    results: list[Any] = []
    with shown("Simulating", None if progress else repeats) as report:
        for result in parallel(joblib.delayed(_batch)(trial, seed, numbers) for numbers in batches):
            results.append(result)
            (progress or report)(sum(map(len, results)), repeats)
    return np.concatenate(results)


def check_settings(repeats: int, seed: int, workers: int | None) -> None:
    if repeats < 2:
        raise InputError(f"`repeats` is {repeats}, but must be 2 or more.")
    if seed < 0:
        raise InputError(f"`seed` is {seed}, but must be 0 or more.")
    if workers is not None and workers < 1:
        raise InputError(f"`workers` is {workers}, but must be 1 or more.")


def _batch(trial: Repeatable, seed: int, numbers: Sequence[int]) -> NDArray[np.float64]:
    reuse_freed_memory()
    with threadpool_limits(1):
        streams = (np.random.SeedSequence(seed, spawn_key=(int(number),)) for number in numbers)
        return np.array([trial(np.random.default_rng(stream)) for stream in streams])


def summarise(outcomes: NDArray[np.float64], *, groups: NDArray[np.int64] | None = None) -> pd.DataFrame:
    """A row for each estimate, from an array of repeats × (truth, mean, se, covered) × estimates.

    Each figure has its Monte Carlo error in a column ending `_mc`, by linearisation. Repeats in one of
    `groups` share a population, and count as a cluster. `answered` is the share of repeats that gave an
    estimate with an interval; the other figures are of those repeats.
    """
    rows = [_judge(outcomes[:, :, column], groups) for column in range(outcomes.shape[2])]
    figures = [name + end for name in _FIGURES for end in ("", "_mc")]
    return pd.DataFrame(rows, columns=["truth", *figures, "answered", "repeats", "se_ratio", "se_ratio_mc"])


_FIGURES = ("bias", "se_observed", "se_estimated", "se_bias", "se_spread", "coverage")


def _judge(outcomes: NDArray, groups: NDArray | None) -> dict[str, float]:
    truth, mean, se, covered = outcomes.T
    answered = np.isfinite(mean) & np.isfinite(covered)
    # An estimator that offers no standard error is still judged on its bias and its true error.
    kept = answered if answered.any() else np.isfinite(mean)
    row = {"truth": float(truth.mean()), "answered": float(answered.mean()), "repeats": len(truth)}
    if kept.sum() < 2:
        return row
    error, se, covered = (mean - truth)[kept], se[kept], covered[kept]
    observed, observed_pull = _spread(error)
    scale = observed or np.nan
    # Each figure, with the pull of every repeat on it.
    figures = {
        "bias": (error.mean(), error),
        "se_observed": (observed, observed_pull),
        "se_estimated": (se.mean(), se),
        "se_bias": (se.mean() - observed, se - observed_pull),
        "se_spread": _spread(se),
        "se_ratio": (se.mean() / scale, (se - se.mean() / scale * observed_pull) / scale),
        "coverage": (covered.mean(), covered),
    }
    clusters = np.arange(kept.sum()) if groups is None else np.unique(groups[kept], return_inverse=True)[1]
    for name, (value, pull) in figures.items():
        row |= {name: float(value), f"{name}_mc": _error_of_mean(pull, clusters)}
    if covered.mean() in (0, 1):
        row["coverage_mc"] = 1 / len(covered)  # no misses seen is not certainty
    return row


def _spread(values: NDArray) -> tuple[float, NDArray]:
    sd = values.std(ddof=1)
    return sd, (values - values.mean()) ** 2 / (2 * sd or 1)


def _error_of_mean(values: NDArray, clusters: NDArray) -> float:
    sums = np.bincount(clusters, values - values.mean())
    if len(sums) < 2:
        return np.nan
    return float(np.sqrt(sums @ sums * len(sums) / (len(sums) - 1)) / len(values))
