"""Time the estimators on a large tally, beside a pandas group-by of the same tally.

Times are CPU seconds. Run: python benchmarks/estimation_speed.py
"""

import time

import numpy as np
import pandas as pd

from sylvest.estimation.core.design import StripDesign
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.inventory import inventory

STRIPS, STRATA, DOMAINS, PLOTS = 1000, 20, 500, 50_000


def survey(domains_crossed, rng):
    """Each strip crosses `domains_crossed` neighbouring domains, and every stratum in each."""
    strip, step, stratum = np.indices((STRIPS, domains_crossed, STRATA)).reshape(3, -1)
    domain = (strip // 2 + step) % DOMAINS
    cells = rng.uniform(20, 200, len(strip))
    names = {"strip": (strip, STRIPS), "stratum": (stratum, STRATA), "domain": (domain, DOMAINS)}
    keys = {name: pd.Series(range(count)).astype(str).array.take(at) for name, (at, count) in names.items()}
    table = pd.DataFrame({**keys, "cells": cells, "prediction_sum": cells * rng.gamma(9, 10, len(strip))})
    plots = table.sample(PLOTS, random_state=1)[list(keys)].assign(predicted=rng.gamma(9, 10, PLOTS))
    plots["observed"] = plots["predicted"] * rng.gamma(20, 0.05, PLOTS)
    sizes = table.groupby(["stratum", "domain"], as_index=False)["cells"].sum()
    return table, plots, sizes.assign(cells=sizes["cells"] * 12)


def best_of(times, function, *arguments, **options):
    seconds = []
    for _ in range(times):
        start = time.process_time()
        result = function(*arguments, **options)
        seconds.append(time.process_time() - start)
    return min(seconds), result


def estimate(table, plots, sizes, kind):
    strips = StripDesign([str(each) for each in range(STRIPS)], population=12 * STRIPS, kind=kind)
    return inventory(plots, sizes, Tally(table), strips=strips, cell_area=250).table


def group(table):
    return table.groupby(["strip", "stratum", "domain"], sort=False).sum()


def main():
    rng = np.random.default_rng(0)
    for crossed in (25, DOMAINS):
        tables = survey(crossed, rng)
        peer, _ = best_of(1, group, tables[0])
        for kind in ("random", "systematic"):
            seconds, rows = best_of(2, estimate, *tables, kind)
            print(
                f"{len(tables[0]):>10,} tally rows, {kind:<10} strips: {len(rows):,} estimates in {seconds:.2f} s, "
                f"{seconds / peer:.1f} x one group-by"
            )


if __name__ == "__main__":
    main()
