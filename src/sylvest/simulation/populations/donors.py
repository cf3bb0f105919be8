"""Nearest-neighbour imputation, with a spatially correlated choice among the neighbours."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import spatial, special

# Cells closer than this, in standard deviations, share one search. It makes a county a matter of seconds.
_RESOLUTION = 0.03


class Donors:
    """Records that can be lent to cells that resemble them.

    A cell takes one of its nearest donors. They are ranked by `rank_by`, and the cell's normal score picks the
    rank: so patchy scores give patchy residuals, while each neighbour stays equally likely.
    """

    def __init__(
        self, features: NDArray[np.floating], rank_by: NDArray[np.floating], *, neighbours: int
    ) -> None:
        self._centre = features.mean(axis=0)
        self._step = _RESOLUTION * np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), 1.0)
        self._tree = spatial.KDTree((features - self._centre) / self._step)
        self._rank_by = rank_by
        self._neighbours = min(neighbours, len(features))

    def choose(self, features: NDArray[np.floating], scores: NDArray[np.floating]) -> NDArray[np.int32]:
        """The donor of each cell."""
        places = np.rint((features - self._centre) / self._step).astype(np.int64)
        search = np.zeros(len(places), np.int64)
        for column in places.T:
            codes, distinct = pd.factorize(column)
            search = pd.factorize(search * len(distinct) + codes)[0]
        example = np.empty(search.max(initial=-1) + 1, np.int64)
        example[search] = np.arange(len(search))
        near = self._tree.query(places[example], list(range(1, self._neighbours + 1)))[1]
        near = np.take_along_axis(near, self._rank_by[near].argsort(axis=1, kind="stable"), axis=1)
        rank = (special.ndtr(scores) * self._neighbours).astype(np.int32)
        return near[search, np.minimum(rank, self._neighbours - 1)].astype(np.int32)
