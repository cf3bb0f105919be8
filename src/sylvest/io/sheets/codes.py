"""Numbers that stand for a missing value, and columns whose names say that they cannot be negative."""

from __future__ import annotations

import re

import numpy as np

from sylvest.io.sheets.columns import bare_name

_CERTAIN = (-999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32767, -32768)
_NEGATIVE = (-1, -8, -9, -9.9, -88, -98, -99, -99.9, -888)
_POSITIVE = (99, 99.9, 888, 998, 999, 999.9, 8888, 9998, 9999, 9999.9, 32767, 65535, 99999, 999999)
_FLOAT_NODATA = 1e30
_STOCK = re.compile(r"(agb|bgb|biomass|carbon|vol|volume|basalarea|stems)((mg|t|m2|m3)?ha)?")
_TREE_SIZE = re.compile(
    r"(tree|total|stem)?(d|dbh|dia|diam|diameter|d1/?3|bhd|dap|girth|gbh|circumference|h|ht|height|length|wd"
    r"|wooddensity|density|ba|age|tpa|tph)(mm|cm|dm|m|in|ft)?(\d|\d{4})?"
)


def certain_codes(values: np.ndarray) -> np.ndarray:
    """The rows with a code such as -9999, far below the column's other values."""
    coded = _among(values, _CERTAIN)
    if coded.any() and (values[~coded] < values[coded].max() / 2).any():
        coded[:] = False
    return coded | (np.abs(values) >= _FLOAT_NODATA)


def doubtful_codes(values: np.ndarray) -> np.ndarray:
    """The rows with a code that is too often real to refuse: the only negative values, or far above the rest.

    >>> doubtful_codes(np.array([-1, -9, 999, 3.5, 4, 5, 6, 7, 8])).nonzero()[0].tolist()
    [0, 1, 2]
    """
    negative, high = values < 0, _among(values, _POSITIVE)
    doubtful = np.zeros(len(values), bool)
    if not (negative | high).any():
        return doubtful
    others = np.unique(values[(values >= 0) & ~high])
    if others.size <= 5:
        return doubtful
    below, counts = np.unique(values[negative], return_counts=True)
    # Among measurements with decimals, a whole number that recurs is a code too.
    recurring = (below % 1 == 0) & (counts > 1) & ((others % 1 > 0).mean() > 0.5)
    if below.size <= 4 and (_among(below, _NEGATIVE) | recurring).all():
        doubtful |= negative
    for code, count in zip(*np.unique(values[high], return_counts=True), strict=True):
        if code > others.max() * (3 if count < 3 else 1.5):
            doubtful |= values == code
    return doubtful


def is_stock(column: str) -> bool:
    """Whether a column is named as biomass, volume or the like, and not as a change in it."""
    return bool(_STOCK.fullmatch(bare_name(column)))


def is_tree_size(column: str) -> bool:
    return is_stock(column) or bool(_TREE_SIZE.fullmatch(bare_name(column)))


def _among(values: np.ndarray, codes: tuple[float, ...]) -> np.ndarray:
    """A layer may hold its numbers in single precision."""
    return np.isin(values, [*codes, *np.array(codes, np.float32).tolist()])
