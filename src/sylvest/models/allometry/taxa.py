"""What is known of a species from its Latin name or its code in the US inventory."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

TRAITS = ("conifer", "woodland", "jenkins_group", "specific_gravity")
_NO_EPITHET = re.compile(r"spp?|sp\d+|species|indet\w*|unknown|\d.*")
_QUALIFIERS = {"x", "×", "cf", "aff"}


def latin(text: str) -> str:
    """The genus and the epithet, or the genus alone, in lower case.

    >>> [latin(each) for each in ("Picea_abies (L.) Karst.", "Populus × canadensis", "Salix sp.")]
    ['picea abies', 'populus canadensis', 'salix']
    """
    words = [each for each in re.split(r"[\s_.]+", text.casefold()) if each and each not in _QUALIFIERS]
    has_epithet = len(words) > 1 and words[1][0].isalpha() and not _NO_EPITHET.fullmatch(words[1])
    return " ".join(words[: 1 + has_epithet])


def look_up(species: Iterable[str]) -> pd.DataFrame:
    """For each species: `given`, `name`, `genus`, `code`, the `TRAITS`, and whether they are `of_genus`."""
    fia, given = _shipped("fia"), list(species)
    codes = pd.Index(fia["code"].astype(str))
    row = codes.get_indexer([each.lstrip("0") for each in given])
    names = [latin(text) if at < 0 else fia["name"].iat[at] for text, at in zip(given, row, strict=True)]
    first = fia.reset_index().drop_duplicates("name").set_index("name")["index"]
    row = np.where(row < 0, first.reindex(names, fill_value=-1), row)
    genera = [name.partition(" ")[0] for name in names]
    traits = fia[list(TRAITS)].reindex(row).reset_index(drop=True).astype(float)
    return traits.fillna(_genera().reindex(genera).reset_index(drop=True)).assign(
        given=given,
        name=names,
        genus=genera,
        code=np.where(row < 0, "", codes.to_numpy(object)[row]),
        of_genus=row < 0,
    )


@cache
def densities() -> tuple[pd.Series, pd.Series]:
    """Mean wood density by species, and the mean of those by genus."""
    table = _shipped("wood_density")
    named = table[table["name"] != table["genus"]]
    return named.groupby("name")["wood_density"].mean(), table.groupby("genus")["wood_density"].mean()


def misspelt(name: str) -> str | None:
    """The known species of its genus that an unknown one differs from by a letter or two."""
    genus, _, epithet = name.partition(" ")
    known = _epithets().get(genus, [])
    near = difflib.get_close_matches(epithet, known, 1, 0.85) if epithet not in known else []
    return f"{genus} {near[0]}".capitalize() if near else None


def nearest(name: str, preferred: Iterable[str] = (), cutoff: float = 0.7) -> str | None:
    """The known name that is most like one of an unknown genus."""
    genus, _, epithet = name.partition(" ")
    if near := difflib.get_close_matches(name, list(preferred), 1, max(cutoff, 0.8)):
        return near[0].capitalize()
    if not (genera := difflib.get_close_matches(genus, _epithets(), 3, cutoff)):
        return None
    names = [f"{each} {word}" for each in genera for word in _epithets()[each] if epithet]
    return (difflib.get_close_matches(name, names, 1, 0.8) or genera)[0].capitalize()


def is_genus(genus: str) -> bool:
    return genus in _epithets()


@cache
def _shipped(name: str) -> pd.DataFrame:
    table = pd.read_csv(Path(__file__).with_name("species") / f"{name}.csv", skiprows=1, encoding="utf-8")
    names = (table["genus"] + " " + table["epithet"].fillna("")).map(latin)
    return table.assign(name=names, genus=names.str.split(" ").str[0])


@cache
def _genera() -> pd.DataFrame:
    """FIA's own entry for a genus, or failing that what is usual in it."""
    fia = _shipped("fia")
    usual = (
        fia.value_counts(["genus", "jenkins_group"]).sort_index().sort_values(ascending=False, kind="stable")
    )
    traits = fia.groupby("genus").agg({"conifer": "median", "woodland": "min", "specific_gravity": "mean"})
    traits["jenkins_group"] = usual.reset_index().groupby("genus")["jenkins_group"].first()
    own = fia[fia["name"] == fia["genus"]].groupby("genus")[list(TRAITS)].first()
    others = _shipped("wood_density").groupby("genus")[["conifer"]].first()
    return own.combine_first(traits).combine_first(others).astype(float)


@cache
def _epithets() -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name in dict.fromkeys([*_shipped("fia")["name"], *_shipped("wood_density")["name"]]):
        genus, _, epithet = name.partition(" ")
        found.setdefault(genus, []).extend([epithet] * bool(epithet))
    return found
