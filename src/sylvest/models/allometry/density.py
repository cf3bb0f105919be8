"""Wood density for the trees that have none: that of the species, the genus or the plot."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, warn
from sylvest.models.allometry.taxa import densities, is_genus, misspelt, nearest

SOURCE = "Zanne et al. 2009"
ROUTES = ("measured", "species", "genus", "plot", "all plots")
_SD_IN_SPECIES, _SD_IN_GENUS = 0.070823, 0.094134  # g/cm³ (Réjou-Méchain et al. 2017)
_MOST_CHECKED = 50
_BELOW_SPECIES = r"[ _](?:subsp|ssp|var)[ _.]"


class Densities(NamedTuple):
    values: np.ndarray
    sd: np.ndarray  # of those that were not measured
    route: np.ndarray


def fill_densities(
    measured: np.ndarray, taxa: pd.DataFrame, taxon: np.ndarray, plot: np.ndarray, source: str
) -> Densities:
    """`taxon` is each tree's row in `taxa`."""
    of_species, of_genus = (
        means.reindex(taxa[key]).to_numpy() for means, key in zip(densities(), ("name", "genus"), strict=True)
    )
    # The table holds no subspecies, and BIOMASS gives one its genus too.
    of_species = np.where(taxa["given"].str.contains(_BELOW_SPECIES), np.nan, of_species)
    choices = [measured, of_species[taxon], of_genus[taxon]]
    route = np.select([~np.isnan(each) for each in choices], range(3), 3)
    values, known = np.choose(route, [*choices, np.nan]), route < 3
    sd = np.array([0, _SD_IN_SPECIES, _SD_IN_GENUS, np.nan])[route]
    vague = taxa.iloc[pd.Series(taxon[route > 1]).value_counts().index]
    hints = _hints(vague)
    if not known.any():
        raise InputError(
            f"{source}: no wood density is known for the species {listed(vague['given'])}. {hints}Give Latin "
            "names, translate codes with `species_names`, or add a column `wood_density`."
        )
    if hints or known.mean() < 0.5:
        warn(
            f"{source}: {(route == 2).sum():,} of {len(route):,} trees take the wood density of their genus, and "
            f"{(~known).sum():,} that of their plot. {hints}Correct the names, or add a column `wood_density`."
        )
    if not known.all():
        plots = pd.Series(values).groupby(plot).agg(["mean", "std"]).reindex(plot[~known])
        route[~known] += plots["mean"].isna().to_numpy()
        values[~known] = plots["mean"].fillna(values[known].mean())
        sd[~known] = plots["std"].fillna(max(values[known].std(), _SD_IN_GENUS))
    return Densities(values, sd, route)


def _hints(taxa: pd.DataFrame) -> str:
    found = []
    for given, name, genus in taxa[["given", "name", "genus"]].head(_MOST_CHECKED).to_numpy():
        if near := misspelt(name) if is_genus(genus) else nearest(name, cutoff=0.88):
            found.append(f"Is {given!r} {near!r}? ")
    return "".join(found[:3])
