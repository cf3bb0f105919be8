"""Which equation of a table each tree takes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, warn
from sylvest.io.tables import optional_column
from sylvest.labels import label_key
from sylvest.models.allometry.counted import CountedTrees
from sylvest.models.allometry.tables import TreeEquation
from sylvest.models.allometry.taxa import TRAITS, is_genus, latin, misspelt, nearest
from sylvest.models.fitting.field import name_rows
from sylvest.models.values import from_table

ROUTES = ("species", "genus", "group", "group of the genus", "all species")
_GROUPS = {0.0: "broadleaves", 1.0: "conifers"}


def column_of(trees: CountedTrees, name: str, *, categorical: bool = False) -> Any:
    """What an equation reads by a name: a size, a column of the trees or of the plots, or a species' trait."""
    if name in ("dbh", "height"):
        return getattr(trees, name)
    if name == "wood_density":
        return trees.densities.values
    source, kinds = trees.listing.source, [name] * categorical
    if name in TRAITS and not trees.has(name):
        return trees.taxa[name].to_numpy()[trees.species[0]]
    if not trees.has(name) and optional_column(trees.plots, name, source=source):
        return from_table(trees.plots, [name], kinds, source="the plots")[name][trees.plot]
    return from_table(trees.listing.table, [name], kinds, source=source)[name][trees.counted]


def match(name: str, rows: Sequence[TreeEquation], trees: CountedTrees) -> tuple[np.ndarray, np.ndarray]:
    """Each tree's row and route: the first usable row of its species, its genus, its group, or `*`."""
    usable = [at for at, row in enumerate(rows) if all(_is_there(trees, each) for each in row.reads)]
    by_key: dict[str, list[int]] = {}
    for at in usable or range(len(rows)):
        for key in rows[at].species.split(";"):
            by_key.setdefault(label_key(key), []).append(at)
    if not usable:
        for each in rows[-1].reads:
            column_of(trees, each)
    if list(by_key) == ["*"] and not (trees.has(trees.settings.species) or trees.has(trees.settings.genus)):
        taxa, taxon = pd.DataFrame({"given": [""]}), np.zeros(len(trees.plot), int)
    else:
        taxa, taxon = trees.taxa, trees.species[0]
    chosen, route = np.full((2, len(taxon)), -1, np.int32)
    columns: dict[str, Any] = {}
    members = pd.Series(taxon).groupby(taxon).indices
    for position, each in enumerate(taxa.to_dict("records")):
        left = members.get(position, np.zeros(0, int))
        for at, level in ((at, level) for key, level in _keys(each) for at in by_key.get(key, ())):
            if not len(left):
                break
            holds = np.ones(len(left), bool)
            if condition := rows[at].condition:
                for read in set(condition.names) - set(columns):
                    columns[read] = column_of(trees, read, categorical=read in condition.categorical)
                holds &= condition.evaluate({read: columns[read][left] for read in condition.names}) > 0
            by_genus = level == 2 and each["of_genus"] and bool(set(rows[at].reads) & set(TRAITS))
            chosen[left[holds]], route[left[holds]], left = at, level + by_genus, left[~holds]
    if list(by_key) != ["*"]:
        _check_names(name, [key for key in by_key if latin(key)[:1].isalpha()], trees, route)
    if (chosen < 0).any():
        raise InputError(
            f"{trees.listing.source}: {name} has no equation whose `when` holds for {(chosen < 0).sum():,} trees "
            f"({name_rows(trees.listing.table, trees.in_list(chosen < 0))}). Add one."
        )
    return chosen, route


def _keys(taxon: dict[str, Any]) -> list[tuple[str, int]]:
    """The names that it may go by in a table, nearest first, each with its route."""
    if "name" not in taxon:
        return [("*", 4)]
    if taxon["name"] in _GROUPS.values():
        return [(taxon["name"], 2), ("*", 4)]
    own = 0 if " " in taxon["name"] or not is_genus(taxon["genus"]) else 1
    names = [(key, own) for key in (label_key(taxon["given"]), taxon["code"], taxon["name"])]
    return [*names, (taxon["genus"], 1), (_GROUPS.get(taxon["conifer"], ""), 2), ("*", 4)]


def _is_there(trees: CountedTrees, name: str) -> bool:
    if name == "height":
        return trees.has_heights
    is_known = name in ("dbh", "wood_density", *TRAITS) or trees.has(name)
    return is_known or optional_column(trees.plots, name, source="the plots") is not None


def _check_names(name: str, known: list[str], trees: CountedTrees, route: np.ndarray) -> None:
    taxa, taxon, table, source = trees.taxa, trees.species[0], trees.listing.table, trees.listing.source
    vague = taxa.iloc[np.flatnonzero(np.bincount(taxon[route != 0], minlength=len(taxa)))]
    typos = {at: near for at, text in vague["name"].items() if (near := misspelt(text))}
    wrong = (route < 0) | (np.isin(taxon, list(typos)) & (route != 4))
    if not wrong.any():
        for at, near in list(typos.items())[:3]:
            warn(f"{source}: {taxa['given'][at]!r} takes the equation '*' of {name}. Did you mean {near!r}?")
        return
    lacking = taxa.iloc[pd.unique(taxon[wrong])]
    first = lacking.iloc[0]
    is_code = first["given"].isupper() and " " not in first["given"]
    near = typos.get(first.name) or (
        None if is_code or is_genus(first["genus"]) else nearest(first["name"], known)
    )
    names = listed(lacking["given"].replace("", "(empty)"), most=40)
    hint = f"Did you mean {near!r}? " if near else ""
    raise InputError(
        f"{source}: {name} has no equation for the species {names} "
        f"({wrong.sum():,} trees: {name_rows(table, trees.in_list(wrong))}). {hint}Give a Latin name, a genus or "
        f"an FIA code, or name a species to stand for it in `species_names`. `sylvest equations {name}` lists them."
    )
