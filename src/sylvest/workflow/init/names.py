"""What the names of files tell: their part in a survey, their date, and which of them belong together."""

import re
from collections.abc import Collection, Iterable
from itertools import combinations
from pathlib import PurePosixPath

YEAR = r"(?<!\d)(?:19[5-9]\d|20[0-4]\d)(?!\d)"
_ORDER = {"1": "before|pre|t1", "2": "after|post|t2"}
_DATE = re.compile(rf"{YEAR}|(?<![^\W_])(?:{'|'.join(_ORDER.values())})(?![^\W_])", re.IGNORECASE)
_ROLES = {
    "trees": r"\b(trees?|stems?)\b(?! plots?$)|arbre|treelist",
    "strips": r"strip|flown|flight|swath|transect",
    "stands": r"\b(forest)?stands?\b(?! (plot|type|strat|class|cover))|compartment|best[aä]nd|kuvio|peuplement|rodal",
    "strata": r"strat|\bcover\b|land ?(cover|use)|\bclass|(forest|stand) ?type|\blulc\b|\bnlcd\b|corine",
    "boundary": r"boundar|\baoi\b|\barea\b|extent|outline|border|perimeter|\bmask\b",
    "domains": r"domain|municip|district|owner|region|kommun|commune|counties|propert|estates|watershed",
    "terrain": r"\b(dtm|dem|mnt|dgm)\d*\b|terrain",
    "plots": r"plot|placette|field|sample|invent",
}


def title(source: str) -> str:
    """A layer's name, or else its file's. Tiles go by what their names share, or by their folder.

    >>> title("gis/all.gpkg|layername=Land cover"), title("gis/hv.tif"), title("chm/tile_*.tif")
    ('Land cover', 'hv', 'chm')
    """
    file, _, layer = source.partition("|layername=")
    if layer or "*" not in file:
        return layer or PurePosixPath(file).stem
    parts = reversed(PurePosixPath(file).with_suffix("").parts)
    shared = (re.sub(r"(?i)[_ -]*(\*|tiles?(?![a-z]))[_ -]*", "_", each).strip("_") for each in parts)
    return next((each for each in shared if re.search(r"[^\W\d_]{2}", each)), "tiles")


def words(source: str) -> str:
    return re.sub(r"[\W_]+", " ", title(source)).casefold()


def role(source: str) -> str | None:
    """The part that a file's name suggests."""
    return next((name for name, pattern in _ROLES.items() if re.search(pattern, words(source))), None)


def date_of(source: str) -> str | None:
    """The first year in a path, or "1" and "2" for before and after.

    >>> date_of("laz/2015/2020_6700.laz"), date_of("chm_after.tif"), date_of("620150.tif")
    ('2015', '2', None)
    """
    found = _DATE.search(source)
    return found and next(
        (key for key, said in _ORDER.items() if re.fullmatch(said, found[0].lower())), found[0]
    )


def undated(source: str) -> str:
    return _DATE.sub("", source, count=1)


def nearest_date(dates: Collection[str], wanted: str | None, *, is_first: bool = False) -> str:
    """The nearest year. Where either is no year, the first or the last."""
    if wanted and all(len(each) == 4 for each in (wanted, *dates)):
        return min(sorted(dates), key=lambda each: abs(int(each) - int(wanted)))
    return min(dates) if is_first else max(dates)


def patterns_like(source: str) -> list[str]:
    """Those that match a file, with whole words or numbers as *. The one that names most words comes first."""
    path = PurePosixPath(source)
    stem, tokens = path.stem, list(re.finditer(r"\d+|[^\W\d_]+", path.stem))[:12]
    cuts = sorted({0, len(stem), *(edge for each in tokens for edge in each.span())})
    stems = {stem, *(f"{stem[:start]}*{stem[stop:]}" for start, stop in combinations(cuts, 2))}
    stems |= {f"*{each[0]}*" for each in tokens} | {re.sub(rf"(?!{YEAR})(?<!\d)\d+", "*", stem)}
    folders = [path.parent, *([path.parent.with_name("*")] if path.parent.name else [])]
    found = sorted(
        {(folder / f"{each}{path.suffix}").as_posix() for folder in folders for each in stems} - {source}
    )
    return sorted(
        found,
        key=lambda each: (
            "*/" in each,
            -sum(map(str.isalpha, each)),
            sum(map(str.isdigit, undated(each))),
            each.count("*"),
            -len(each),
        ),
    )


def matching(pattern: str, sources: Iterable[str]) -> list[str]:
    return list(filter(re.compile("[^/]*".join(map(re.escape, pattern.split("*")))).fullmatch, sources))


def named_together(files: list[str], among: Collection[str]) -> str | list[str]:
    """A pattern that matches just these, or else their list."""
    if len(files) == 1:
        return files[0]
    patterns = (each for each in patterns_like(files[0]) if {*matching(each, among)} == {*files})
    whole = f"{PurePosixPath(files[0]).with_stem('*')}"
    return whole if "/" in whole and {*matching(whole, among)} == {*files} else next(patterns, files)
