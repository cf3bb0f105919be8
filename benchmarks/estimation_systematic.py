"""Compare variance estimators for systematic strips and plots, on populations with known structure.

Every possible start is enumerated, so each population's true variance is exact.
Run: python benchmarks/estimation_systematic.py
"""

import numpy as np

from sylvest.estimation.core import variance
from sylvest.estimation.core.lattice import on_grid
from sylvest.estimation.core.scores import Scores
from sylvest.estimation.estimate import half_width
from sylvest.simulation.populations.fields import gaussian_field

SPACING = 12
STRIPS, SIDE = 52, 15  # flown strips; plots along a side of the grid


def wave(shape, period, rng):
    rows = np.indices(shape)[0]
    return np.sqrt(2) * np.sin(2 * np.pi * (rows / (period * SPACING) + rng.random()))


def trend(shape):
    slope = np.indices(shape).sum(axis=0) * 1.0
    return (slope - slope.mean()) / slope.std()


def patches(shape, reach, rng):
    return gaussian_field(shape, reach * SPACING, rng).astype(float)


# Each pattern has variance 1, and lies under independent noise of variance 1. Lengths are in spacings.
PATTERNS = {
    "noise alone": lambda shape, rng: np.zeros(shape),
    "trend": lambda shape, rng: trend(shape),
    "steep trend (×3)": lambda shape, rng: 3 * trend(shape),
    "patches, reach 0.3": lambda shape, rng: patches(shape, 0.3, rng),
    "patches, reach 1": lambda shape, rng: patches(shape, 1, rng),
    "patches, reach 4": lambda shape, rng: patches(shape, 4, rng),
    "trend and patches, reach 1": lambda shape, rng: trend(shape) + patches(shape, 1, rng),
    "waves, period 6.3": lambda shape, rng: wave(shape, 6.3, rng),
    "waves, period 2": lambda shape, rng: wave(shape, 2, rng),
    "waves, period 1.1": lambda shape, rng: wave(shape, 1.1, rng),
    "waves, period 1": lambda shape, rng: wave(shape, 1, rng),
}


def strip_operators():
    inclusion = np.full(STRIPS, 1 / SPACING)
    pairs = variance.with_replacement(np.arange(STRIPS) // 2, np.full(STRIPS // 2, 1 - 1 / SPACING))
    return {
        "random": variance.without_replacement(inclusion),
        "pairs": variance.Operator(pairs.parts, 0.5),
        "first differences": variance.successive_differences(inclusion),
        "second differences": differences(inclusion, [1, -2, 1]),
        "fourth differences": differences(inclusion, [1, -4, 6, -4, 1]),
    }


def differences(inclusion, stencil):
    size, stencil = len(inclusion), np.array(stencil, float)
    count = size - len(stencil) + 1
    contrasts = np.array([np.pad(stencil, (start, count - 1 - start)) for start in range(count)])
    overlap = np.correlate(stencil, stencil, "full") / (stencil @ stencil)
    weights = np.full(count, (1 - inclusion.mean()) * size / (count * (stencil @ stencil)))
    return variance.Operator(((weights, contrasts),), 1 / (overlap @ overlap))


def plot_operators(places):
    return {
        "random": variance.with_replacement(np.zeros(len(places), int)),
        **{f"local mean, k = {k}": variance.local_mean(places, k) for k in (2, 5, 9)},
        "k = 5 with edges": on_grid(places, 5),
    }


def strip_samples():
    """The area, and for each start its sample of cells and the operators to compare."""
    area = np.ones((STRIPS * SPACING, 1), bool)
    return area, [(np.arange(start, area.size, SPACING), strip_operators()) for start in range(SPACING)]


def plot_samples(*, round_area):
    side = round(SIDE * SPACING * (2 / np.sqrt(np.pi) if round_area else 1))
    rows, columns = np.indices((side, side))
    area = np.hypot(rows - side / 2, columns - side / 2) < (side / 2 if round_area else np.inf)
    places, samples = np.column_stack([rows[area], columns[area]]), []
    for start in np.ndindex(SPACING, SPACING):
        cells = np.flatnonzero((places % SPACING == start).all(axis=1))
        samples.append((cells, plot_operators(places[cells] * 1.0)))
    return area, samples


def judge(pattern, area, samples, populations, rng):
    """For each operator: the root mean estimated variance over the true standard error, and the coverage."""
    values = np.array(
        [(pattern(area.shape, rng) + rng.normal(size=area.shape))[area] for _ in range(populations)]
    ).T
    errors = np.array([values[cells].mean(axis=0) for cells, _ in samples]) - values.mean(axis=0)
    scores = [Scores.of((values[cells] - values[cells].mean(axis=0)) / len(cells)) for cells, _ in samples]
    results = {}
    for name in samples[0][1]:
        variances = np.array([each[name].variances(x) for (_, each), x in zip(samples, scores, strict=True)])
        df = np.array([[(len(cells) - 1) * each[name].df_share] for cells, each in samples])
        covered = np.abs(errors) <= half_width(np.sqrt(variances), df)
        results[name] = np.sqrt(variances.mean() / np.mean(errors**2)), covered.mean()
    return results


def print_study(title, area, samples, populations):
    names = list(samples[0][1])
    print(f"| {title} | " + " | ".join(names) + " |\n" + "|---" * (len(names) + 1) + "|")
    for number, (name, pattern) in enumerate(PATTERNS.items()):
        results = judge(pattern, area, samples, populations, np.random.default_rng(number)).values()
        print(f"| {name} | " + " | ".join(f"{ratio:.2f}, {covered:.0%}" for ratio, covered in results) + " |")
    print()


if __name__ == "__main__":
    print_study("strips", *strip_samples(), 1000)
    print_study("plots, square area", *plot_samples(round_area=False), 100)
    print_study("plots, round area", *plot_samples(round_area=True), 100)
