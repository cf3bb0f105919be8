"""Tree lists: the CPU time and memory of a million trees and of a wide file, as ratios to a peer.

python benchmarks/trees.py SRC, where SRC is the `src` folder of another version of sylvest, runs that as the peer.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

OWN = "0.00005 * dbh^2 * height^0.8"
CASES = {
    "an expression": ("full.csv", OWN),
    "chave2014, 75% of heights and all densities filled in": ("gaps.csv", "chave2014"),
    "nsvb, 75% of heights filled in": ("gaps.csv", "nsvb"),
    "480,000 rows × 200 columns": ("wide.csv", "dbh^2"),
}


def write(folder: Path, count: int = 1_000_000) -> None:
    random = np.random.default_rng(0)
    dbh = (5 + random.gamma(2, 9, count)).round(1)
    height = (1.3 + 30 * (1 - np.exp(-0.04 * dbh)) * random.lognormal(0, 0.12, count)).round(1)
    species = random.choice(["Picea glauca", "Pinus strobus", "Acer rubrum", "Quercus rubra"], count)
    trees = pd.DataFrame({"plot": np.arange(count) // 40, "species": species, "dbh": dbh, "height": height})
    trees.to_csv(folder / "full.csv", index=False)
    trees.assign(height=trees.height.where(random.random(count) < 0.25)).to_csv(
        folder / "gaps.csv", index=False
    )
    trees[["plot"]][::40].to_csv(folder / "plots.csv", index=False)
    rest = ",".join(f"{each:.1f}" for each in random.uniform(0, 90, 198))
    with (folder / "wide.csv").open("w") as file:
        file.write(",".join(["plot", "dbh", *(f"c{at}" for at in range(198))]) + "\n")
        file.writelines(f"{row // 20},{dbh[row]},{rest}\n" for row in range(480_000))


def measure(file: str, equation: str) -> None:
    from sylvest import plot_values

    warnings.simplefilter("ignore")
    start = time.process_time()
    plot_values(file, Path(file).with_name("plots.csv"), equations={"agb": equation}, radius=12)
    print(
        json.dumps([time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024])
    )


def run(folder: Path, file: str, equation: str, source: str | None = None) -> list[float]:
    environment = os.environ | ({"PYTHONPATH": source} if source else {})
    return json.loads(
        subprocess.check_output([sys.executable, __file__, folder / file, equation], env=environment)
    )


if __name__ == "__main__" and len(sys.argv) == 3:
    measure(*sys.argv[1:])
elif __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        write(Path(name))
        peer, _ = run(Path(name), "full.csv", OWN, *sys.argv[1:])
        print(f"the peer, on an expression: {peer:.1f} s", flush=True)
        for case, given in CASES.items():
            seconds, memory = run(Path(name), *given)
            print(f"{case}: {seconds:.1f} s, {seconds / peer:.2f} of that, {memory:.0f} MB", flush=True)
