"""The papers' studies and populations, by name."""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from sylvest.simulation.design import Design
from sylvest.simulation.papers import andersen, hedmark, ringvall, zhao
from sylvest.simulation.populations.population import Population


class Preset(NamedTuple):
    """A paper's population, with its model and its middle design."""

    build: Callable[..., Population]
    formula: str
    link: str
    design: Design


STUDIES: dict[str, Callable[..., pd.DataFrame]] = {
    "andersen": andersen.andersen,
    "ringvall": ringvall.ringvall,
    "zhao": zhao.zhao,
}
PRESETS = {
    "andersen": Preset(andersen.alaska, andersen.FORMULA, "identity", Design(plots=100)),
    "ringvall": Preset(hedmark.hedmark, hedmark.FORMULA, "log", Design(strips=52, plots=ringvall.PLOTS[52])),
}
