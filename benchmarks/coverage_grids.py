"""Stated over true error, and coverage, of about 200 plots on a grid, by the area's shape.

Run: python benchmarks/coverage_grids.py
"""

import numpy as np

from sylvest.estimation.core.lattice import on_grid
from sylvest.simulation.populations.fields import gaussian_field

SPACING, SIDE, LANDSCAPES, STARTS = 8, 224, 16, 10
ROWS, COLS = np.indices((SIDE, SIDE)) / SIDE - 0.5


def fragments(rng, reach):
    cover = gaussian_field(ROWS.shape, reach * SPACING, rng, kind="smooth")
    return cover > np.quantile(cover, 0.7)


AREAS = {
    "square": lambda _: (abs(ROWS) < 2 / 7) & (abs(COLS) < 2 / 7),
    "round": lambda _: np.hypot(ROWS, COLS) < 0.3,
    "fragments, a spacing wide": lambda rng: fragments(rng, 1),
    "fragments, three spacings wide": lambda rng: fragments(rng, 3),
}
PATTERNS = {
    "patches": lambda rng, _: gaussian_field(ROWS.shape, 4 * SPACING, rng),
    "steep trend": lambda _, inside: 3 * ROWS / ROWS[inside].std(),
}


def samples(area, pattern):
    """The error and the variance of each. The pattern lies under noise of variance 1."""
    for rng in map(np.random.default_rng, range(LANDSCAPES)):
        inside = area(rng)
        values = pattern(rng, inside) + rng.normal(size=inside.shape)
        for row, col in rng.integers(0, SPACING, (STARTS, 2)):
            grid = np.s_[row::SPACING, col::SPACING]
            plots, operator = values[grid][inside[grid]], on_grid(np.argwhere(inside[grid]) * 1.0, 5)
            yield (
                plots.mean() - values[inside].mean(),
                operator.covariance((plots - plots.mean()) / len(plots)),
            )


if __name__ == "__main__":
    print(f"| area | {' | '.join(PATTERNS)} |\n|---|---|---|")
    for name, area in AREAS.items():
        found = (np.array([*samples(area, pattern)]).T for pattern in PATTERNS.values())
        cells = (
            f"{np.sqrt(v.mean() / (e**2).mean()):.2f}, {(e**2 < 1.98**2 * v).mean():.0%}" for e, v in found
        )
        print(f"| {name} | {' | '.join(cells)} |")
