"""scikit-learn regressors: by object, or by a name from a fixed list, so that a file cannot import code."""

from __future__ import annotations

import importlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sylvest.errors import InputError, suggest
from sylvest.models.values import Floats

MODULES = {
    "DecisionTreeRegressor": "tree",
    "ElasticNet": "linear_model",
    "ExtraTreesRegressor": "ensemble",
    "GaussianProcessRegressor": "gaussian_process",
    "GradientBoostingRegressor": "ensemble",
    "HistGradientBoostingRegressor": "ensemble",
    "HuberRegressor": "linear_model",
    "KNeighborsRegressor": "neighbors",
    "Lasso": "linear_model",
    "LinearRegression": "linear_model",
    "MLPRegressor": "neural_network",
    "PLSRegression": "cross_decomposition",
    "RandomForestRegressor": "ensemble",
    "Ridge": "linear_model",
    "SVR": "svm",
}


@dataclass(frozen=True, eq=False)
class Regressor:
    """An untrained estimator. One chosen by name gets standardised predictors; an object gets them raw."""

    estimator: Any
    standardised: bool

    @property
    def name(self) -> str:
        return type(self.estimator).__name__

    @property
    def takes_weights(self) -> bool:
        return bool(_sklearn("utils.validation").has_fit_parameter(self.estimator, "sample_weight"))

    def settings(self) -> dict[str, Any]:
        """The name and options from which `choose_regressor` makes it again."""
        options = self.estimator.get_params(deep=False)
        listed = self.name in MODULES and type(self.estimator) is _named_class(self.name)
        try:
            if listed:
                return {"name": self.name, **json.loads(json.dumps(options, allow_nan=False))}
        except (TypeError, ValueError):
            pass
        raise InputError(
            f"A model with this {self.name} cannot be saved, since only a pickle could hold it. "
            f"Use plain options and one of {', '.join(MODULES)}, or fit it again where it is needed."
        )

    def train(self, x: Floats, y: Floats, weights: Floats, guides: Floats | None = None) -> Trained:
        """`guides` are the values of the variables that are imputed together."""
        centre, scale = (x.mean(axis=0), x.std(axis=0)) if self.standardised else (0.0, 1.0)
        scale = np.where(scale > 0, scale, 1.0)
        weighted = (
            {"sample_weight": weights / weights.mean()} if np.ptp(weights) and self.takes_weights else {}
        )
        try:
            estimator = _sklearn("base").clone(self.estimator).fit((x - centre) / scale, y, **weighted)
            estimator.predict(((x - centre) / scale)[:1])
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.name} cannot be fitted to {len(y)} plots: {error}") from error
        return Trained(self, estimator, centre, scale, x, y, weights)


@dataclass(frozen=True, eq=False)
class Trained:
    """A trained estimator with its plots, from which it is trained again when a saved model is loaded."""

    regressor: Regressor
    estimator: Any
    centre: Any
    scale: Any
    x: Floats
    y: Floats
    weights: Floats
    guides: Floats | None = None

    def predict(self, x: Floats) -> Floats:
        if not len(x):
            return np.zeros(0, x.dtype)
        return np.asarray(self.estimator.predict((x - self.centre) / self.scale), x.dtype).ravel()


def choose_regressor(regressor: Any, seed: int) -> Regressor:
    """From a class name, a mapping with that `name` and the class's options, or an estimator."""
    if isinstance(regressor, str | Mapping):
        options = {"name": regressor} if isinstance(regressor, str) else dict(regressor)
        estimator = _named_class(str(options.pop("name", "")))()
        known = estimator.get_params(deep=False)
        for option in options.keys() - known.keys():
            raise InputError(f"{type(estimator).__name__} has no option {option!r}. {suggest(option, known)}")
        estimator.set_params(**options)
    elif isinstance(regressor, type) or not all(hasattr(regressor, a) for a in ("predict", "get_params")):
        raise InputError("`regressor` must be a name or a scikit-learn estimator: RandomForestRegressor().")
    else:
        estimator = _sklearn("base").clone(regressor)
    unseeded = [k for k, v in estimator.get_params().items() if k.endswith("random_state") and v is None]
    estimator.set_params(**dict.fromkeys(unseeded, seed % 2**32))
    return Regressor(estimator, standardised=isinstance(regressor, str | Mapping))


def _named_class(name: str) -> Any:
    if name not in MODULES:
        raise InputError(f"There is no regressor named {name!r}. {suggest(name, MODULES)}")
    return getattr(_sklearn(MODULES[name]), name)


def _sklearn(module: str) -> Any:
    try:
        return importlib.import_module(f"sklearn.{module}")
    except ImportError as error:
        raise InputError("A `regressor` needs scikit-learn: pip install 'sylvest[sklearn]'.") from error
