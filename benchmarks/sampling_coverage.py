"""From `sample` to `estimate`, many times for each design: bias, standard errors and coverage.

Run as `python benchmarks/sampling_coverage.py [DRAWS] [DESIGN...]`. The forest is cut up by lakes, and has more
biomass along its edges, so that a mistake at the boundary shows as bias.
"""

import sys
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from rasterio.features import shapes
from scipy import ndimage

import sylvest as sv
from sylvest.frame.disc_cells import tract_means
from sylvest.io.raster.reading import open_raster

CRS, RADIUS, SIDE = "EPSG:25832", 9, 200
RANDOM = np.random.default_rng(1)


def smooth(cells: float) -> np.ndarray:
    field = ndimage.gaussian_filter(RANDOM.normal(size=(SIDE, SIDE)), cells)
    return (field - field.mean()) / field.std()


def raster(values: np.ndarray) -> xr.DataArray:
    steps = np.arange(SIDE) * 20 + 10
    coordinates = {"y": 6_700_000 - steps, "x": 600_000 + steps}
    return xr.DataArray(np.where(IS_FOREST, values, np.nan), coordinates, name="map").rio.write_crs(CRS)


IS_FOREST = np.pad(smooth(12)[1:-1, 1:-1] > -0.7, 1)
SEEN = 100 * np.exp(0.3 * smooth(2) + 0.2 * smooth(25))
EDGE = 60 * np.exp(-ndimage.distance_transform_edt(IS_FOREST) / 4)
MAP, TRUTH = raster(SEEN), raster(SEEN + EDGE + 10 * smooth(15) + 10 * smooth(0.5))
PATCHES = shapes(IS_FOREST.astype("uint8"), IS_FOREST, transform=MAP.rio.transform())
BOUNDARY = gpd.GeoDataFrame(geometry=[shapely.geometry.shape(each) for each, _ in PATCHES], crs=CRS)
PARTS = shapely.box([6e5, 6.01e5], 6.69e6, [6.01e5, 6.1e5], 6.7e6)
STRATA = gpd.GeoDataFrame({"part": ["west", "east"]}, geometry=PARTS, crs=CRS)

DESIGNS = {
    "random": {"design": "random"},
    "stratified": {"design": "stratified", "strata": STRATA, "allocation": "equal"},
    "systematic": {"design": "systematic"},
    "one-per-stratum": {"design": "one-per-stratum"},
    "pps": {"design": "pps", "rasters": MAP, "size": "map"},
    "lpm": {"rasters": MAP},
    "scps": {"design": "scps", "rasters": MAP},
    "lpm-cells": {"frame": MAP},
    "lpm-tracts": {"n": 40, "tract": sv.Tract.square(4, spacing=150), "rasters": MAP},
    "strips-systematic": {"design": "random"},
    "strips-pps": {"design": "random"},
}


def survey(name: str, seed: int) -> pd.DataFrame:
    options, strips = {"frame": BOUNDARY, "n": 100} | DESIGNS[name], None
    if name.startswith("strips"):
        options["frame"] = strips = sv.sample_strips(BOUNDARY, 15, width=60, design=name[7:], seed=seed)
    drawn = sv.sample(**options, radius=RADIUS, candidates=5000, seed=seed + 10**6)
    agb = tract_means(
        open_raster(TRUTH), shapely.get_coordinates(drawn.layer.geometry), sv.Tract(), RADIUS, CRS
    )
    plots = drawn.assign(agb=agb)
    table = sv.estimate(MAP, plots, "agb", boundary=BOUNDARY, strips=strips, workers=1).table
    return table[table["recommended"] | (table["estimator"] == "field")]


if __name__ == "__main__":
    warnings.simplefilter("ignore", sv.SylvestWarning)
    draws, truth = int(sys.argv[1]) if len(sys.argv) > 1 else 100, float(TRUTH.mean())
    print("design             estimator       bias % (± se)  sd %  se / sd  coverage")
    for name in sys.argv[2:] or DESIGNS:
        results = pd.concat([survey(name, seed) for seed in range(draws)])
        for estimator, rows in results.groupby("estimator"):
            error, covered = (
                100 * (rows["mean"] / truth - 1),
                (rows["ci_low"] < truth) & (truth < rows["ci_high"]),
            )
            print(
                f"{name:19}{estimator:15}{error.mean():6.2f} ({error.sem():.2f}){error.std():7.2f}"
                f"{rows['se_mean'].mean() / rows['mean'].std():8.2f}{covered.mean():9.1%}",
                flush=True,
            )
