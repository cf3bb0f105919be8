"""Pixels without data: those that a band declares, and those that it fills with a code and does not."""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np

from sylvest.errors import warn

_USUAL_CODES = (
    (-9999, -32768, -32767, -99999, -999999),
    (-999,),
    (32767, 65535),
    (-(2**31), 1 - 2**31),
    (2**31 - 1, 2**32 - 1),
)
"""In groups of a like size."""
_LOW_CODES, _HIGH_CODES = (0, -1, -99, -128), (255, 999, 9999, 99999)
"""Too often real to be masked."""
_HUGE = 1e19
_MOST_CLASSES = 20
_SAMPLE_SIDE, _SAMPLES_ACROSS = 128, 4

StoredValues = Callable[[slice, slice], np.ndarray]


def as_floats(raw: np.ndarray, nodata: float | None) -> np.ndarray:
    """Uses up `raw`. Small integers become float32, all else keeps its precision, and nodata is NaN."""
    values = raw.astype(np.result_type(raw.dtype, np.float32), copy=False)
    if nodata is not None and not np.isnan(nodata):
        with np.errstate(over="ignore"):
            values[values == values.dtype.type(nodata)] = np.nan
    return values


class UndeclaredVoids:
    """Watches the reading of one band. Codes that cannot be values are masked, and doubtful ones named."""

    def __init__(self, name: str, real: Collection[float] = ()) -> None:
        self._name = name
        self._judged = set(real)

    def screened(
        self,
        read: StoredValues,
        rows: slice,
        cols: slice,
        shape: tuple[int, ...],
        nodata: float | None,
        offset: float,
    ) -> np.ndarray:
        """A window of the band, before its scale and offset are applied."""
        values = read(rows, cols)
        for code in _mask_codes(values, offset):
            warn(f"{self._name}: holds {code:.0f} without declaring it as nodata. It was read as nodata.")
        # With an offset, a type's whole range is in use, and its lowest value often means 0.
        doubtful = (*_LOW_CODES, *_HIGH_CODES) if offset == 0 else _HIGH_CODES
        for code in _extremes(values) if nodata is None else ():
            if code in doubtful and code not in self._judged:
                # A plot's few pixels say little of what is usual in the band.
                sample = _spread_sample(read, shape)
                _mask_codes(sample, offset)
                self._judge(code, sample[~np.isnan(sample)], values)
                self._judged.add(code)
        return values

    def _judge(self, code: float, sample: np.ndarray, window: np.ndarray) -> None:
        others = np.union1d(sample, window[~np.isnan(window)])
        others = others[others != code]
        if not _stands_apart(code, others):
            return
        share = np.count_nonzero(sample == code) / max(sample.size, 1)
        amount = f"about {share:.0%}" if share >= 0.01 else "under 1%"
        warn(
            f"{self._name}: holds {code:.0f}, far {'above' if code > 0 else 'below'} its other values, in {amount} "
            "of its pixels, and it was read as a value. If it marks voids, declare it as nodata, as "
            f"`gdal_translate -a_nodata {code:.0f}` does. If it is real, declare another nodata value."
        )


def _extremes(values: np.ndarray) -> tuple[float, float]:
    """NaN if there are no values."""
    low, high = (float(pick.reduce(values, axis=None, initial=np.nan)) for pick in (np.fmin, np.fmax))
    return low, high


def _mask_codes(values: np.ndarray, offset: float) -> list[float]:
    """A stray -9999 would wreck every mean. Among other values of its size it may be real, and stays."""
    low, high = _extremes(values)
    if low < -_HUGE or high > _HUGE:
        values[np.abs(values) > _HUGE] = np.nan
    masked = []
    for codes in _USUAL_CODES if offset == 0 else ():
        stored = np.array(codes, values.dtype)
        if ((low <= stored) & (stored <= high)).any():
            marked = np.isin(values, stored)
            if marked.any() and not (values[~marked] / min(codes, key=abs) > 0.5).any():
                masked.append(float(values[marked].min()))
                values[marked] = np.nan
    return masked


def _stands_apart(code: float, others: np.ndarray) -> bool:
    """`others` are the band's other distinct values, in order."""
    if code in _HIGH_CODES:
        # With just one other value, as in a mask of 0 and 255, it is a class.
        return len(others) > 1 and others[-1] < code / 2
    # Among classes, 0 and -1 are classes too.
    if len(others) <= _MOST_CLASSES and code >= -1 and (others % 1 == 0).all():
        return False
    if code < 0:
        return len(others) > 0 and others[0] >= code / 2 and (code < -1 or others[0] >= 0)
    # Heights and biomass reach down to their true zeros.
    return others[0] > (others[-1] - others[0]) / 4


def _spread_sample(read: StoredValues, shape: tuple[int, ...]) -> np.ndarray:
    """All of a small band, and of a large one some blocks spread evenly over it."""
    rows, cols = (_spread_over(size) for size in shape)
    return np.concatenate([read(down, across).ravel() for down in rows for across in cols])


def _spread_over(size: int) -> list[slice]:
    if size <= _SAMPLES_ACROSS * _SAMPLE_SIDE:
        return [slice(0, size)]
    middles = (np.arange(_SAMPLES_ACROSS) + 0.5) * size / _SAMPLES_ACROSS
    return [slice(int(start), int(start) + _SAMPLE_SIDE) for start in middles - _SAMPLE_SIDE / 2]
