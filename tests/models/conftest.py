import numpy as np
import pandas as pd
import pytest


def make_plots(n=120, seed=0):
    """Plots whose biomass is a power of height and density, with an error that grows with it."""
    rng = np.random.default_rng(seed)
    h, d = rng.uniform(3, 28, n), rng.uniform(0.2, 0.95, n)
    cover = rng.choice(["birch", "pine", "spruce"], n)
    mean = 4 * h**1.3 * d**0.7 * np.where(cover == "spruce", 1.2, 1)
    columns = {"h": h, "d": d, "cover": cover, "w": rng.uniform(1, 4, n), "tract": rng.integers(0, n // 3, n)}
    return pd.DataFrame({"agb": mean * rng.gamma(25, 1 / 25, n), **columns})


@pytest.fixture
def plots():
    return make_plots()
