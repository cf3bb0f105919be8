"""Our figures beside a paper's."""

import math
from typing import NamedTuple


class Comparison(NamedTuple):
    """`z` is the difference in units of both studies' Monte Carlo errors, where the populations are alike."""

    table: str
    case: str
    figure: str
    paper: float
    ours: float
    mc_error: float
    z: float = math.nan

    def tested(self, *, repeats: int, paper_repeats: int, rounding: float) -> "Comparison":
        """The paper's Monte Carlo error is taken to be what ours would be with its number of repeats."""
        error = math.sqrt(self.mc_error**2 * (1 + repeats / paper_repeats) + rounding**2 / 12)
        return self._replace(z=(self.ours - self.paper) / error)
