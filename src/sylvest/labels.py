"""Labels: the names of plots, species, strata and classes. Letter case and stray spaces do not tell two apart."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pandas as pd


def label(value: object) -> str | None:
    """One value as a label, or None if it is empty.

    >>> [label(value) for value in (1, 1.0, "1,0", "007", "1.10", " NA ", float("nan"))]
    ['1', '1', '1', '007', '1.10', 'NA', None]
    """
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    text = " ".join(unicodedata.normalize("NFC", str(value)).replace("\u200b", "").split())
    whole = re.fullmatch(r"(-?(?:0|[1-9][0-9]*))(?:\.0+|,00?)", text)
    return whole[1] if whole else text or None


@lru_cache(maxsize=4096, typed=True)
def label_key(value: object) -> str:
    """What all spellings of one label share.

    >>> {label_key(each) for each in ("Pinus sp.", " PINUS  sp")}, label_key(1.0)
    ({'pinus sp'}, '1')
    """
    return _folded(label(value) or "")


def one_spelling(codes: np.ndarray, distinct: Iterable[object]) -> list[str | None]:
    """A factorised column's distinct values as labels, each in its commonest spelling.

    >>> one_spelling(np.array([0, 1, 1, 2]), ["Live", "live ", "dead"])
    ['live', 'live', 'dead']
    """
    texts = [label(each) for each in distinct]
    keys = [text and _folded(text) for text in texts]
    if len(set(keys)) == len(set(texts)):
        return texts
    counts = dict.fromkeys(texts, 0)
    for text, count in zip(texts, np.bincount(codes[codes >= 0], minlength=len(texts)), strict=True):
        counts[text] += count
    # Ties go by the alphabet, so that the order of the rows does not matter.
    ranked = sorted(zip(keys, texts, strict=True), key=lambda pair: (-counts[pair[1]], pair[1] or ""))
    chosen = dict(reversed(ranked))
    return [chosen[key] for key in keys]


def label_positions(wanted: Iterable[object], known: Iterable[object]) -> np.ndarray:
    """Where each label stands among the known ones, or -1. The very same spelling goes first.

    >>> label_positions(["OAK", "fir", 1.0], ["1", "Oak"]).tolist()
    [1, -1, 0]
    """
    exact = {each: position for position, each in enumerate(known)}
    wanted = list(wanted)
    if all(each in exact for each in wanted):
        return np.array([exact[each] for each in wanted], int)
    loose = {label_key(each): position for each, position in reversed(exact.items())}
    return np.array([exact.get(each, loose.get(label_key(each), -1)) for each in wanted], int)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().rstrip(".") or text
