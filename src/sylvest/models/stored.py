"""Reading a saved model, and refusing one that is damaged."""

import json
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sylvest.errors import InputError, warn
from sylvest.io.metric_settings import MetricSettings
from sylvest.metric_names import further_metrics
from sylvest.models.fit import make_recipe
from sylvest.models.fitting.accuracy import Accuracy
from sylvest.models.fitting.columns import Level
from sylvest.models.fitting.curves import LINKS, TRANSFORMS, Curve
from sylvest.models.fitting.diagnostics import Diagnostics
from sylvest.models.fitting.equation import Equation, Part, Support
from sylvest.models.fitting.regressors import Regressor, Trained
from sylvest.models.formulas.expression import Expression, parse_expression
from sylvest.models.formulas.formula import parse_formula
from sylvest.models.model import Model
from sylvest.models.saving import FORMAT, KIND
from sylvest.models.values import Floats


def load_model(path: str | PathLike[str]) -> Model:
    """Read a saved `Model`. A scikit-learn regressor is trained again on the stored plots.

    Args:
        path: The JSON file that `Model.save` or a run wrote.

    >>> import pandas as pd
    >>> plots = pd.DataFrame({"agb": [21.0, 39.0, 62.0, 78.0], "h": [5.0, 10.0, 15.0, 20.0]})
    >>> sv.fit("agb ~ h", plots).save("model.json")
    >>> sv.load_model("model.json").predictors
    ('h',)
    """
    try:
        content = json.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("kind") != KIND:
        raise InputError(
            f"{path}: is not a sylvest model. Give a run's NAME_model.json, or a file that `Model.save` wrote."
        )
    if isinstance(content.get("format"), int) and content["format"] > FORMAT:
        raise InputError(
            f"{path}: has model format {content['format']}, and this sylvest reads up to {FORMAT}. "
            "Upgrade sylvest."
        )
    try:
        return _model(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (AttributeError, IndexError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{path}: the model is damaged ({error!r}). Fit and save it again.") from error


def _model(content: dict[str, Any]) -> Model:
    options = {key: content[key] for key in ("link", "by", "select", "max_vif", "regressor", "seed")}
    options |= {key: content[key] for key in ("fit_to", "blocks", "neighbours", "together") if key in content}
    recipe = make_recipe(parse_formula(content["formula"], content.get("dot")), **options)
    if recipe.regressor:
        recipe = replace(recipe, regressor=replace(recipe.regressor, standardised=content["standardised"]))
    parts = tuple(_part(each, recipe.regressor) for each in content["parts"])
    by, size = content["by"], sum(len(part.equation.coefficients) for part in parts)
    if (
        content["format"] not in (1, FORMAT)
        or parts[-1].stratum is not None
        or (by is None and len(parts) > 1)
    ):
        raise ValueError("its parts do not fit together")
    covariance = _numbers(content["covariance"], size, size) if size else None
    accuracy = Accuracy(**_with_nan(content["accuracy"]))
    plots = np.array([content["plots"][name] for name in ("observed", "fitted", "held_out")], np.float64)
    # Format 1 did not keep them.
    settings = None if content["format"] == 1 else content["metric_settings"]
    observed, fitted, held_out = plots
    model = Model(
        recipe,
        parts,
        covariance,
        accuracy,
        observed,
        fitted,
        held_out,
        settings and MetricSettings.of(settings),
        float(_numbers(content["cell_size"])) if content.get("cell_size") else None,
        examination=_diagnostics(content["diagnostics"]) if "diagnostics" in content else None,
    )
    # There were no further metrics in the days of format 1.
    foreign = model.predictors if content["format"] == 1 else content.get("foreign", ())
    model = replace(model, foreign=further_metrics(foreign))
    # What would fail on a user's cells fails here instead, where the message can name the file.
    trial = {name: np.ones(1) for name in model.predictors or [""]}
    model.prediction_error(trial), model.outside_range(trial), repr(model), repr(model.diagnostics)
    return model


def _with_nan(figures: dict[str, Any]) -> dict[str, Any]:
    return {key: np.nan if value is None else value for key, value in figures.items()}


def _diagnostics(content: dict[str, Any]) -> Diagnostics:
    blocked = content["blocked"] and Accuracy(**_with_nan(content["blocked"]))
    found = Diagnostics(**_with_nan(content))
    return replace(found, importance=_with_nan(content["importance"]), blocked=blocked)


def _part(content: dict[str, Any], regressor: Regressor | None) -> Part:
    columns = tuple(tuple(_factor(factor) for factor in column) for column in content["columns"])
    predictor = _trained(content["training"], regressor) if regressor else _curve(content["curve"])
    open_land = None if content["open_land"] is None else float(_numbers(content["open_land"]))
    stored = content["support"]
    support = partial(
        Support,
        {name: (float(low), float(high)) for name, (low, high) in stored["ranges"].items()},
        {name: tuple(known) for name, known in stored["classes"].items()},
        _numbers(stored["levels"], -1),
        _numbers(stored["squared_errors"], -1),
        float(stored["coefficient_variance"]),
    )
    return Part(content["stratum"], Equation(columns, predictor, open_land), support)


def _factor(content: Any) -> Expression | Level:
    if isinstance(content, str):
        return parse_expression(content, what="term")
    return Level(
        content["column"], content["label"], float(_numbers(content["share"])), tuple(content["known"])
    )


def _curve(content: dict[str, Any]) -> Curve:
    if content["form"] not in LINKS + TRANSFORMS:
        raise ValueError(f"no form {content['form']!r}")
    return Curve(content["form"], _numbers(content["coefficients"], -1), float(_numbers(content["ceiling"])))


def _trained(content: dict[str, Any], regressor: Regressor) -> Trained:
    y = _numbers(content["y"], -1)
    x = np.asfortranarray(_numbers(content["x"], len(y), -1))
    guides = _numbers(content["guides"], len(y), -1) if content.get("guides") else None
    trained = regressor.train(x, y, _numbers(content["weights"], len(y)), guides)
    if not np.allclose(trained.predict(x), _numbers(content["predictions"], len(y)), rtol=1e-6):
        warn(
            f"Trained again with this version of scikit-learn, the saved {regressor.name} predicts "
            "differently. Its stored accuracy is that of the earlier training."
        )
    return trained


def _numbers(content: Any, *shape: int) -> Floats:
    values = np.array(content, np.float64).reshape(shape)
    if not np.isfinite(values).all():
        raise ValueError("a number is missing")
    return values
