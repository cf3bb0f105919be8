"""What the report tells a verifier."""

import hashlib
import json

import geopandas as gpd
import numpy as np
import pandas as pd

from tests.report import runs
from tests.workflow.surveys import WEST, County


def test_dates_exclusions_errors_and_checksums(tmp_path):
    county = County(tmp_path)
    plots = county.plots.assign(date=np.resize(["2024-07-09", "2024-06-03"], len(county.plots)))
    plots.loc[:1, "agb"] = np.nan
    county.write_plots(pd.concat([plots, plots[5:6].assign(plot_id="far", x=WEST - 30)]))
    gpd.read_file(tmp_path / "cover.gpkg").to_file(tmp_path / "cover.shp")
    carbon = {"variable": "biomass", "root_to_shoot": {"value": 0.2, "se": 0.04}}
    out = runs.finished(county, strata={"file": "cover.shp", "field": "cover"}, carbon=carbon)
    words = runs.section(out, "verification")
    for fact in (
        "compliance with no standard",
        "2024-06-03 to 2024-07-09, by the plots' column date",
        "1 plot outside the area",
        "2 plots with no value of biomass",
        "The carbon in dead wood, litter and soil",
        "Those of fraction under Carbon",
        "given ready-made",
    ):
        assert fact in words
    inputs = json.loads((out / "run.json").read_text(encoding="utf-8"))["inputs"]
    for name in ("survey.toml", "plots.csv", "height.tif", "cover.dbf"):
        digest = hashlib.sha256((tmp_path / name).read_bytes()).hexdigest()
        assert digest in runs.section(out, "record") and digest in {each["sha256"] for each in inputs}
