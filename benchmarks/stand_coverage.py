"""How often the intervals of stands cover the truth on Bonanza Creek, where every cell is known.

Run as `python -m benchmarks.stand_coverage [REPEATS [PLOTS]]`, with SYLVEST_TEST_DATA set.
"""

import os
import sys
from itertools import product
from pathlib import Path

import pandas as pd

from tests.estimation.real_stands import PREDICTORS, judged

if __name__ == "__main__":
    sizes = dict(zip(("repeats", "plots"), map(int, sys.argv[1:]), strict=False))
    data = Path(os.environ["SYLVEST_TEST_DATA"])
    cases = {
        (predictor, side): judged(data, predictor, side, **sizes)
        for predictor, side in product(PREDICTORS, (200, 1000))
    }
    print(pd.concat(cases, names=["predictor", "side", "estimator"]).round(1).to_string())
