"""Bias and coverage of change and its classes, from two combined surveys whose plots straddle a raster's pixels.

python -m benchmarks.combined_change [REPEATS]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from sylvest.errors import muted
from sylvest.workflow.analyse import analyse
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.opening import load_inputs
from sylvest.workflow.inputs.reading import Machine
from tests.workflow.inputs.test_combined_plots import DOMAINS, LOCAL, write_plots, write_surveys
from tests.workflow.small_survey import write_raster

SURVEY = """
area.boundary = "boundary.gpkg"
rasters = { h_1 = "first.tif", h_2 = "second.tif" }
plots = { file = "plots.csv", radius = 10 }
change.classes = { predictors = "h_diff", rules.cleared = "agb_2 < 0.5 * agb_1" }
change.variables.agb.formula = "agb ~ h"
"""


def study(folder, repeats):
    """80 random plots on 100 ha, and 70 on an estate of 30 ha where three times as much is cleared."""
    write_surveys(folder)
    (folder / "survey.toml").write_text(SURVEY + DOMAINS + LOCAL)
    rng, shape = np.random.default_rng(1), (50, 50)
    north, east = np.meshgrid(990 - 20 * np.arange(50), 10 + 20 * np.arange(50), indexing="ij")
    estate = (east > 300) & (east < 900) & (north < 500)
    height, cleared = rng.gamma(12, 1, shape) + east / 200, rng.random(shape) < np.where(estate, 0.45, 0.15)
    write_raster(folder / "first.tif", height[None])
    later = np.where(cleared, 0.35, 1.05) * height + rng.normal(0, 2.2, shape)
    write_raster(folder / "second.tif", later[None])
    first = 8 * height * rng.lognormal(0, 0.15, shape) + 25 * estate
    second = np.where(cleared, 0.2 * first, first * rng.normal(1.08, 0.05, shape) + 8 * estate)
    change = second - first
    values = {"cleared": cleared, "agb_change": change, "agb_change_cleared": change * cleared}
    values["agb_change_by_mapped_class"] = change
    zones = {"all": np.ones(shape, bool), "owner=estate": estate, "owner=rest": ~estate}
    truth = pd.Series(
        {(v, z, "all"): values[v][zones[z]].mean() for v in values for z in zones}, name="truth"
    )
    tables = []
    for _ in range(repeats):
        places = {"plots": rng.uniform(0, 1000, (80, 2)), "local": rng.uniform((300, 0), (900, 500), (70, 2))}
        for name, xy in places.items():
            at = 49 - (xy[:, 1] // 20).astype(int), (xy[:, 0] // 20).astype(int)
            write_plots(folder / f"{name}.csv", *xy.T, 0, agb_1=first[at], agb_2=second[at])
        with muted():
            table = analyse(load_inputs(SurveyFile.read(folder), workers=1), Machine(1)).table
        tables.append(
            table[table["recommended"]].join(truth, on=["variable", "domain", "stratum"], how="inner")
        )
    rows = pd.concat(tables, ignore_index=True)
    rows["error"], rows["covered"] = (
        rows["mean"] - rows["truth"],
        rows["truth"].between(rows["ci_low"], rows["ci_high"]),
    )
    groups = rows.groupby(["variable", "domain"])
    true_se = groups["error"].std()
    return pd.DataFrame(
        {
            "bias_per_se": groups["error"].mean() / true_se,
            "se_ratio": groups["se_mean"].agg(lambda se: np.sqrt((se**2).mean())) / true_se,
            "coverage": groups["covered"].mean(),
        }
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        print(study(Path(temporary), int(sys.argv[1]) if sys.argv[1:] else 150).round(3).to_string())
