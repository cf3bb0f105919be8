"""Which of a survey's plots a ready model was fitted to. It fits those too well to show its error."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sylvest.models.fitting.columns import design_matrix
from sylvest.models.fitting.regressors import Trained
from sylvest.models.model import Model
from sylvest.models.values import from_table

# Single precision, as rasters and some layers store numbers.
_CLOSE = 1e-5
# Two lists that share this much of this many different values are one list.
_SHARED, _DISTINCT = 0.8, 10


def own_held_out(model: Model, plots: pd.DataFrame, observed: np.ndarray, source: str) -> np.ndarray | None:
    """Held-out predictions for the plots that the model has seen, and NaN for others; None if it saw none."""
    predicted = np.asarray(model.predict(plots), float)
    ours = np.flatnonzero(np.isfinite(observed + predicted))
    theirs = np.flatnonzero(np.isfinite(model.observed + model.fitted))
    if not (ours.size and theirs.size):
        return None
    trained = model.parts[-1].equation.predictor
    if isinstance(trained, Trained):
        # A regressor keeps no fitted values, but it keeps its plots.
        values = from_table(plots, model.predictors, model.categorical, source=source)
        x = design_matrix(model.parts[-1].equation.columns, values, len(observed))
        found = _nearest(np.column_stack([observed, x])[ours], np.column_stack([trained.y, trained.x]))
        twin = np.append(_paired(trained.y, model.observed[theirs]), -1)[found]
    else:
        known = np.column_stack([model.observed, model.fitted])[theirs]
        twin = _nearest(np.column_stack([observed, predicted])[ours], known)
    # Predictors worked out anew, as over another radius, differ a little. The field values do not.
    if _is_one_list(observed[ours], model.observed[theirs]):
        twin = np.where(twin < 0, _paired(observed[ours], model.observed[theirs]), twin)
    ours, theirs = ours[twin >= 0], theirs[twin[twin >= 0]]
    held_out = np.full(len(observed), np.nan)
    moved = 0.0 if isinstance(trained, Trained) else predicted[ours] - model.fitted[theirs]
    held_out[ours] = model.held_out[theirs] + moved
    return None if np.isnan(held_out).all() else held_out


def _nearest(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """For each of our rows, the position of the same row among theirs, or -1."""
    scale = np.abs(theirs).max(axis=0)
    scale = np.where(scale > 0, scale, 1.0)
    twin, finite = np.full(len(ours), -1), np.isfinite(ours).all(axis=1)
    distance, nearest = KDTree(theirs / scale).query(ours[finite] / scale, p=np.inf)
    twin[finite] = np.where(distance <= _CLOSE, nearest, -1)
    return twin


def _paired(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """For the kth of our plots that have a value, the position of the kth of theirs with it, or -1."""

    def keys(values: np.ndarray) -> pd.MultiIndex:
        rounded = pd.Series(values.astype(np.float32))
        return pd.MultiIndex.from_arrays([rounded, rounded.groupby(rounded).cumcount()])

    return keys(theirs).get_indexer(keys(ours))


def _is_one_list(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if len(ours) == len(theirs) and np.allclose(ours, theirs):
        return True
    shared = ours[_paired(ours, theirs) >= 0]
    distinct = max(np.unique(each).size for each in (ours, theirs))
    return np.unique(shared).size >= max(_DISTINCT, _SHARED * distinct) and distinct > len(ours) / 2
