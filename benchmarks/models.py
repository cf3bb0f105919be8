"""Fitting with leave-one-out errors and a robust covariance, against statsmodels' fit alone.

Run as `python benchmarks/models.py`. Times are processor time, the best of five rounds.
"""

import time
import timeit
from collections.abc import Callable

import numpy as np
import pandas as pd
import statsmodels.api as sm

from sylvest.models.fit import fit
from sylvest.models.fitting.regression import regress

PLOTS, PREDICTORS = 1300, 5


def milliseconds(call: Callable[[], object]) -> float:
    return min(timeit.repeat(call, timer=time.process_time, number=20, repeat=5)) / 20 * 1000


def compare(link: str, x: np.ndarray, y: np.ndarray) -> dict[str, float]:
    arrays = {f"x{index}": x[:, index] for index in range(1, x.shape[1])}
    model = fit("y ~ " + " + ".join(arrays), pd.DataFrame(arrays).assign(y=y), link=link)
    family = sm.families.Poisson()
    times = {
        "statsmodels ms": milliseconds(
            lambda: (sm.OLS(y, x) if link == "identity" else sm.GLM(y, x, family)).fit(cov_type="HC3")
        ),
        "regress ms": milliseconds(lambda: regress(x, y, form=link).covariance),
        "refit ms": milliseconds(lambda: model.refit(arrays | {"y": y})),
    }
    return times | {"regress / statsmodels": times["regress ms"] / times["statsmodels ms"]}


def main() -> None:
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(PLOTS), rng.uniform(0, 1, (PLOTS, PREDICTORS))])
    y = np.exp(x @ np.linspace(2, 0.2, PREDICTORS + 1)) * rng.gamma(10, 0.1, PLOTS)
    print(pd.DataFrame({link: compare(link, x, y) for link in ("identity", "log")}).T.round(2).to_string())


if __name__ == "__main__":
    main()
