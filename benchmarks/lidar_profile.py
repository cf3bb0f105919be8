"""Where `sylvest metrics` spends its processor time, step by step.

    python benchmarks/lidar_profile.py FOLDER

FOLDER is one of those that lidar.py leaves in its SCRATCH.
"""

import os
import sys
import time
from collections import Counter
from pathlib import Path

from sylvest.cli.main import main
from sylvest.lidar import schedule
from sylvest.lidar.reading import pieces
from sylvest.lidar.terrain import heights

spent: Counter[str] = Counter()


def watch(owner: object, name: str) -> None:
    function = getattr(owner, name)

    def timed(*arguments: object, **options: object) -> object:
        start = time.thread_time()
        try:
            return function(*arguments, **options)
        finally:
            spent[name] += time.thread_time() - start

    setattr(owner, name, timed)


for each in ((schedule, "unpack"), (schedule, "_compute"), (pieces, "summarise"), (heights, "terrain_at")):
    watch(*each)
main(["metrics", sys.argv[1], "--cell-size", "16", "--out", str(Path(sys.argv[1]).with_suffix(".tif"))])
times = os.times()
steps = {
    "decompressing": times.children_user + times.children_system,
    "sorting onto disk": spent["unpack"] - spent["summarise"],
    "checks of the delivery": spent["summarise"],
    "terrain": spent["terrain_at"],
    "reading back, and metrics": spent["_compute"] - spent["terrain_at"],
    "starting and ending": times.user + times.system - spent["unpack"] - spent["_compute"],
}
print("   ".join(f"{step} {seconds:.1f}" for step, seconds in steps.items()))
