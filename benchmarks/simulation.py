"""A study of Ringvall's size: time, memory, and the ratio to doing each repeat the plain way.

    python benchmarks/simulation.py --repeats 100000 --workers 2

The peer fits the same model with statsmodels and predicts every flown cell with numpy. It estimates nothing.
"""

import argparse
import contextlib
import threading
import time

import numpy as np
import psutil
import statsmodels.api as sm

from sylvest.simulation.design import Design
from sylvest.simulation.papers.hedmark import FORMULA, hedmark
from sylvest.simulation.papers.ringvall import ESTIMATORS, PLOTS
from sylvest.simulation.study import simulate

DESIGN = Design(strips=52, plots=PLOTS[52])


class Usage(threading.Thread):
    """The peak memory and the CPU time of this process and its workers. Shared memory counts once."""

    def __init__(self):
        super().__init__(daemon=True)
        self.peak, self.seconds, self.done = 0, {}, threading.Event()
        self._shared_before = psutil.virtual_memory().shared

    def run(self):
        while not self.done.wait(1):
            used = max(psutil.virtual_memory().shared - self._shared_before, 0)
            for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
                with contextlib.suppress(psutil.NoSuchProcess):
                    memory = process.memory_info()
                    used += memory.rss - memory.shared
                    self.seconds[process.pid] = sum(process.cpu_times()[:2])
            self.peak = max(self.peak, used)


def plain_repeat(population, rng):
    def matrix(cells):
        c = population.columns(cells)
        terms = [c["north"], c["log_d10"], c["d90"], c["h_max"], c["log_elevation"]]
        return np.column_stack([np.ones(len(c["agb"]), np.float32), *terms]), c["agb"]

    starts = population.layout.strip_starts
    flown = DESIGN.draw_strips(DESIGN.strip_probabilities(population.layout), rng)
    x, y = matrix(DESIGN.draw_plots(population, flown, rng).cells)
    slopes = sm.GLM(y, x, family=sm.families.Gaussian(sm.families.links.Log())).fit().params
    for cells in (slice(starts[strip], starts[strip + 1]) for strip in flown):
        np.bincount(population.layout.zone[cells], np.exp(matrix(cells)[0] @ slopes))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5000)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    usage, start = Usage(), time.perf_counter()
    usage.start()
    population = hedmark()
    built = time.perf_counter()
    table = simulate(
        population, DESIGN, formula=FORMULA, link="log", estimators=ESTIMATORS, **vars(arguments)
    )
    end = time.perf_counter()
    usage.done.set()
    usage.join()
    for seed in range(5):
        plain_repeat(population, np.random.default_rng(seed))
    plain, ours = (time.perf_counter() - end) / 5, (end - built) * arguments.workers / arguments.repeats

    print(
        table[table["stratum"] == "all"]
        .drop(columns=["domain", "stratum"])
        .round(4)
        .T.to_string(header=False)
    )
    print(
        f"{len(population):,} cells in {built - start:.0f} s; {arguments.repeats:,} repeats in {end - built:.0f} s"
    )
    print(
        f"in all {end - start:.0f} s, {sum(usage.seconds.values()):.0f} s of CPU, at most {usage.peak / 1e9:.2f} GB"
    )
    print(
        f"a repeat on a core: {ours * 1e3:.1f} ms; the plain way {plain * 1e3:.0f} ms ({plain / ours:.0f} times)"
    )


if __name__ == "__main__":
    main()
