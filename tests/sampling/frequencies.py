"""Whether many draws take each unit as often as they should."""

import numpy as np
from scipy.stats import binom


def assert_frequencies(counts, probabilities, draws):
    """Each count lies in its binomial interval. All together, a right design fails once in 10,000 seeds."""
    low, high = binom.interval(1 - 1e-4 / len(counts), draws, probabilities)
    wrong = (counts < low) | (counts > high)
    assert not wrong.any(), f"units {np.flatnonzero(wrong)}: {counts[wrong] / draws}"


def assert_unbiased(estimates, truth):
    error = np.mean(estimates) - truth
    assert abs(error) <= 4 * np.std(estimates) / np.sqrt(len(estimates)) + 1e-9 * abs(truth)
