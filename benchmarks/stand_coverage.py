"""How often the intervals of stands cover the truth on Bonanza Creek, where every cell is known.

Run as `python -m benchmarks.stand_coverage [REPEATS [PLOTS]]`, with SYLVEST_TEST_DATA set.
"""

import os
import sys
from itertools import product
from pathlib import Path

import pandas as pd

from sylvest.io.memory import reuse_freed_memory
from tests.estimation.real_stands import PREDICTORS, covered_where_stands_stray, judged

if __name__ == "__main__":
    reuse_freed_memory()
    sizes = dict(zip(("repeats", "plots"), map(int, sys.argv[1:]), strict=False))
    data = Path(os.environ["SYLVEST_TEST_DATA"])
    cases = {
        (predictor, side): judged(data, predictor, side, **sizes)
        for predictor, side in product(PREDICTORS, (200, 1000))
    }
    print(pd.concat(cases, names=["predictor", "side", "estimator"]).round(1).to_string())
    for share, name in product((0.05, 0.15, 0.3, 0.5), ("kriged", "eblup")):
        covered = covered_where_stands_stray(share, name, sizes.get("repeats", 40))
        print(f"stands' own share {share:4}, {name:6}: {covered:.1f}")
