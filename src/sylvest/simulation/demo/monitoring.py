"""A synthetic survey of three dates, whose plots are a coordinated sample."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from affine import Affine

from sylvest.estimation.series import trend_weights
from sylvest.io.raster.geotiff import RasterWriter
from sylvest.sampling.plots import sample
from sylvest.simulation.demo.landscape import PLOT_RADIUS, Landscape

YEARS = (2015, 2021, 2025)
_SLOTS = 4  # along a pixel's side


def write_samples(folder: Path, landscape: Landscape, n: int, seed: int) -> None:
    """For each year a map of canopy height, and the measured plots that were spread in it and in space."""
    (folder / "samples").mkdir()
    drawn, area = None, folder / "boundary.gpkg"
    for year, trees in zip(YEARS, landscape.dates, strict=True):
        rows, cols = (side // _SLOTS for side in trees.height.shape)
        height = trees.height.reshape(rows, _SLOTS, cols, _SLOTS).mean(axis=(1, 3))
        file, transform = (
            folder / "samples" / f"height_{year}.tif",
            landscape.transform @ Affine.scale(_SLOTS),
        )
        with RasterWriter(
            file, bands=["height"], transform=transform, shape=height.shape, crs=landscape.crs
        ) as raster:
            raster.write(height[None], 0, 0)
        drawn = sample(
            area, n, design="scps", rasters={"height": file}, radius=PLOT_RADIUS, previous=drawn, seed=seed
        )
        places = drawn.layer.geometry
        measured = replace(landscape, dates=(trees,)).measure(places.x.to_numpy(), places.y.to_numpy())
        drawn.assign(agb=measured["agb"].to_numpy()).save(folder / "samples" / f"plots_{year}.gpkg")


def series_truth(landscape: Landscape) -> pd.DataFrame:
    """The true stocks, changes and trend of biomass, as `Landscape.truth` gives those of one date."""
    tables = (
        replace(landscape, dates=(trees,)).truth().query("variable == 'biomass'") for trees in landscape.dates
    )
    stocks = dict(zip(YEARS, (each.set_index(["domain", "stratum"])["mean"] for each in tables), strict=True))
    means = {f"biomass_{year}": each for year, each in stocks.items()}
    means["biomass_change"] = stocks[YEARS[-1]] - stocks[YEARS[0]]
    means |= {f"biomass_change_{a}_{b}": stocks[b] - stocks[a] for a, b in pairwise(YEARS)}
    means["biomass_trend"] = (pd.DataFrame(stocks) @ trend_weights(np.array(YEARS))).rename("mean")
    return pd.concat(means, names=["variable"]).reset_index()
