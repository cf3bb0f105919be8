"""Stated over true error, and coverage, of systematic strips on unlike landscapes.

Run: python benchmarks/coverage_strips.py [DATA_FOLDER]
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.simulation.real_populations import BONANZA, HMB
from tests.simulation.strip_landscapes import demo_forest, judged, patches

ARTIFICIAL = {
    "patches": {},
    "a steep trend across the strips": {"trend": 4},
    "a fragmented area": {"mask": 0.4},
    "faint ridges along the strips": {"ridges": 0.15},
    "clear ridges along the strips": {"ridges": 0.6},
    "ridges in the model's errors alone": {"ridges": 0.3, "hidden": True},
    "patches drawn out along the strips": {"stretch": (0, 10)},
}


def show(name, populations, formula, **design):
    found = judged(populations, formula, **design)
    keys = ("whole", "poststratified"), ("whole", "ratio"), ("strata", "ratio")
    cells = ("{:.2f}, {:.1%}".format(*found.loc[key]) if key in found.index else "" for key in keys)
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    print("| landscape | `poststratified` | `ratio` | `ratio` in a stratum |\n|---|---|---|---|")
    real = {"Bonanza Creek": (*BONANZA, {4: 600, 6: 400, 8: 300, 11: 150}), "HMB": (*HMB, {8: 600})}
    for name, (load, formula, plots) in real.items() if sys.argv[1:] else ():
        population = load(Path(sys.argv[1]))
        for every, count in plots.items():
            title = f"{name}, 1 strip in {every}, {count} plots"
            show(title, [population], formula, every=every, plots=count, repeats=600)
    show("the demo's forest", map(demo_forest, range(14)), "y ~ height", every=8, plots=600, repeats=20)
    for name, options in ARTIFICIAL.items():
        landscapes = (patches(seed, **options) for seed in range(40))
        show(name, landscapes, "y ~ height", every=8, plots=600, repeats=8)
