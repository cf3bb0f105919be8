"""How often a displaced plot is found again, on the 96 plots of Quatre Montagnes.

    python benchmarks/plot_shifts.py $SYLVEST_TEST_DATA/quatre-montagnes

The points end 20 m from each true centre, which could give that centre away. So they are cut again, to the 15 m
around the displaced centre. That disc is always whole, and says nothing of the truth.
"""

import sys
from pathlib import Path

import laspy
import numpy as np
import pandas as pd
import shapely

from sylvest.lidar.positions.collectors import TopCollector
from sylvest.lidar.positions.matching import NEAR, SURE, match_stems, pixels
from sylvest.lidar.reading.lattice import METRE

SEARCH, CUT, REPEATS = 6.0, 15.0, 3
CASES = {
    "as measured": {},
    "1 echo per m²": {"density": 1.0},
    "trees within 9 m": {"radius": 9.0},
    "8 to 12 m off, past the search": {"off": (8.0, 12.0), "cut": 99.0},
    "another plot's trees": {"swapped": True},
}


def read(folder):
    plots = pd.read_csv(folder / "plots.csv")
    compass = pd.read_csv(folder / "field/plot.metadata.csv", sep=";", index_col="Id")
    tuning = sorted(plots["cluster_id"].unique())[::2]
    for plot in plots.itertuples():
        cloud = laspy.read(folder / f"plots_normalised/{plot.plot_id}.laz")
        points = np.column_stack([cloud.x - plot.X, cloud.y - plot.Y, cloud.z])
        trees = pd.read_csv(folder / f"field/{plot.plot_id}_ArbresTerrain.csv", sep=";", encoding="latin1")
        trees = trees[trees["Etat"].isin([1, 2])].dropna(subset=["Azim_gr", "Pen_gr", "DistS_m", "Dia_cm"])
        north = compass.loc[plot.cluster_id, ["Convergence_gr", "Declinaison_gr"]].sum()
        bearing = (trees["Azim_gr"] + north) * np.pi / 200
        distance = trees["DistS_m"] * np.cos(trees["Pen_gr"] * np.pi / 200)
        stems = np.column_stack([distance * np.sin(bearing), distance * np.cos(bearing), trees["Dia_cm"]])
        yield "tuning" if plot.cluster_id in tuning else "held out", points[cloud.classification != 7], stems


def trial(plots, *, radius=15.0, off=(0.0, 5.0), cut=CUT, density=None, swapped=False):
    random, shape, rows = np.random.default_rng(1), shapely.Point(0, 0).buffer(radius), []
    for number, (half, points, stems) in REPEATS * list(enumerate(plots)):
        turn, distance = random.uniform(0, 2 * np.pi), np.sqrt(random.uniform(*np.square(off)))
        error = distance * np.array([np.sin(turn), np.cos(turn), 0])
        points = points - error
        if density:
            points = points[random.random(len(points)) < density * np.pi * 20**2 / len(points)]
        points = points[np.hypot(*points[:, :2].T) <= min(cut, radius + SEARCH)]
        stems = plots[number - 8][2] if swapped else stems
        tops = TopCollector(np.zeros((1, 2)), [pixels(radius) + pixels(SEARCH)])
        tops.add(np.rint(points * METRE), np.zeros(len(points), int))
        found = match_stems(tops.canopies[0], stems[np.hypot(*stems[:, :2].T) <= radius], shape, SEARCH)
        miss = np.hypot(found.east + error[0], found.north + error[1])
        rows.append((half, found.outcome == SURE, np.inf if swapped else miss, found.lead))
    return pd.DataFrame(rows, columns=["half", "moved", "miss", "lead"])


def shares(rows):
    moved, near = rows["moved"], rows["miss"] <= NEAR
    found = {"recovered": moved & near, "left alone": ~moved, "wrongly moved": moved & ~near}
    found["by over 3 m"] = moved & (rows["miss"] > 3)
    return pd.DataFrame(found).groupby(rows["half"]).mean()


if __name__ == "__main__":
    plots = list(read(Path(sys.argv[1])))
    table = pd.concat({name: shares(trial(plots, **options)) for name, options in CASES.items()})
    print((100 * table).round(1).to_string())
