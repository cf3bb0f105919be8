"""Populations from the user's plots: a fitted copula, imputed onto their rasters if they have any."""

import math
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from affine import Affine
from numpy.typing import NDArray
from pyproj import CRS

from sylvest.errors import InputError, listed, warn
from sylvest.io.crs import transformer, working_crs
from sylvest.io.plots import read_plots
from sylvest.io.raster.reading import Raster, open_raster
from sylvest.io.sources import source_name
from sylvest.io.tables import find_column, numbers, read_table
from sylvest.simulation.populations.copula import fit_copula, normal_scores
from sylvest.simulation.populations.donors import Donors
from sylvest.simulation.populations.fields import fit_patchiness
from sylvest.simulation.populations.population import MOST_CELLS, Layout, Population

_DONORS, _NEIGHBOURS = 100_000, 25


def imputed_population(
    plots: pd.DataFrame | str | PathLike[str],
    rasters: Mapping[str, Any],
    *,
    response: str,
    predictors: Sequence[str] = (),
    crs: Any = None,
    seed: int = 0,
) -> Population:
    """Copula plus nearest-neighbour imputation (Ringvall et al. 2016).

    A copula is fitted to the plots' `response`, their other `predictors` and the `rasters` under them. Each cell
    that all rasters cover then takes the values of a copula draw with rasters like its own. Which of the nearest
    draws it takes follows a field as patchy as the plots' residuals.
    `crs` is that of plots whose file declares none, by default the first raster's.
    """
    if not rasters:
        raise InputError("Give at least one raster to impute onto, by name.")
    opened = {name: open_raster(source, assume_crs=crs) for name, source in rasters.items()}
    metric, transform, shape = _lattice(next(iter(opened.values())))
    points = read_plots(plots, crs=metric, assume_crs=crs or next(iter(opened.values())).crs)
    xy = points.get_coordinates().to_numpy()
    under = {name: raster.sample(xy[:, 0], xy[:, 1], metric) for name, raster in opened.items()}
    table = complete_rows(points.assign(**under), [response, *predictors, *opened], source_name(plots))
    patchiness = fit_patchiness(xy[table.index], _unexplained(table, response, list(opened)))

    # The pixel at each centre, since a mean of many pixels would vary less than a plot does.
    layers = np.stack(
        [raster.read_onto(transform, shape, metric, categorical=True) for raster in opened.values()]
    )
    inside = np.isfinite(layers).all(axis=0)
    if not inside.any():
        raise InputError(
            f"The rasters {listed(opened)} have no cell in common. Check their extents and CRSs."
        )
    rng, layout = np.random.default_rng(seed), Layout.from_mask(inside, transform.a)
    drawn = fit_copula(table).draw(_DONORS, seed=rng)
    donors = Donors(drawn[list(opened)].to_numpy(), drawn[response].to_numpy(), neighbours=_NEIGHBOURS)
    record = donors.choose(layers[:, inside].T, layout.scores(patchiness, rng))
    records = {str(name): column.to_numpy() for name, column in drawn.items()}
    return Population(layout, response, records.pop(response)[record], records, record)


def complete_rows(
    plots: pd.DataFrame | str | PathLike[str], names: Sequence[str], source: str
) -> pd.DataFrame:
    """The named columns as numbers, of the plots that have them all."""
    table = read_table(plots).reset_index(drop=True)
    found = pd.DataFrame(
        {name: numbers(table, find_column(table, name, source=source), source=source) for name in names}
    )
    if gaps := int(found.isna().any(axis=1).sum()):
        lacking = listed(found.columns[found.isna().any()])
        warn(f"{source}: {gaps:,} of {len(found):,} plots lack {lacking}, and are left out of the copula.")
    return found.dropna()


def _lattice(raster: Raster) -> tuple[CRS, Affine, tuple[int, int]]:
    """Square cells in metres over a raster, no finer than its own."""
    if raster.crs is None:
        raise InputError(f"{raster.name}: declares no CRS. Give it as `crs`.")
    metric = working_crs(raster.crs, raster.bounds)
    west, south, east, north = transformer(raster.crs, metric).transform_bounds(*raster.bounds)
    size = math.sqrt((east - west) * (north - south) / min(math.prod(raster.shape), MOST_CELLS))
    shape = (max(round((north - south) / size), 1), max(round((east - west) / size), 1))
    return metric, Affine(size, 0, west, 0, -size, north), shape


def _unexplained(table: pd.DataFrame, response: str, rasters: list[str]) -> NDArray[np.float64]:
    """The part of the response's normal score that the rasters' scores do not give."""
    scores = table.apply(normal_scores)
    return (
        scores[response] - scores[rasters] @ np.linalg.lstsq(scores[rasters], scores[response])[0]
    ).to_numpy()
