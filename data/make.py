"""Writes this folder's files from the demo's synthetic landscape: python data/make.py"""

import tempfile
from pathlib import Path

import geopandas as gpd

import sylvest as sv
from sylvest.simulation.demo.files import write_demo

here = Path(__file__).parent
with tempfile.TemporaryDirectory() as scratch:
    folder = Path(scratch)
    write_demo(folder, wall_to_wall=True, size=0.4, n_plots=80)
    boundary = gpd.read_file(folder / "boundary.gpkg")
    boundary.to_file(here / "forest.geojson", COORDINATE_PRECISION=2)
    canopy = sv.grid_metrics(folder / "laz", cell_size=16, metrics="h_p90")["h_p90"].round(1)
    canopy.rio.to_raster(here / "canopy.tif", compress="deflate")
    plots = sv.plot_metrics(folder / "laz", folder / "plots.csv", radius=8.92, metrics="h_p90")
    plots = plots.assign(canopy=plots["h_p90"].round(1))[["plot_id", "x", "y", "agb", "canopy"]]
    plots.to_csv(here / "pilot_plots.csv", index=False)
