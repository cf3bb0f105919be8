"""Models as JSON files. A file holds numbers and formula text, and nothing that could run."""

import json
import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sylvest.io.outputs import whole_file
from sylvest.models.fitting.curves import Curve
from sylvest.models.fitting.equation import Part
from sylvest.models.fitting.training import Recipe
from sylvest.models.formulas.expression import Expression
from sylvest.models.values import Floats

KIND = "sylvest model"
FORMAT = 2


def save_model(
    path: str | PathLike[str],
    recipe: Recipe,
    parts: Sequence[Part],
    covariance: Floats | None,
    plots: dict[str, Floats],
    about: Mapping[str, Any],
) -> None:
    content = {
        "kind": KIND,
        "format": FORMAT,
        "formula": recipe.formula.text,
        "link": recipe.link,
        "by": recipe.by,
        "select": recipe.select,
        "max_vif": min(recipe.max_vif, sys.float_info.max),
        "seed": recipe.seed,
        "fit_to": recipe.fit_to,
        "dot": recipe.formula.dot,
        "blocks": recipe.blocks,
        "neighbours": recipe.neighbours,
        "together": recipe.together,
        "regressor": recipe.regressor.settings() if recipe.regressor and not recipe.neighbours else None,
        "standardised": bool(recipe.regressor and recipe.regressor.standardised),
        **about,
        "parts": [_part_content(part) for part in parts],
        "covariance": covariance,
        "plots": plots,
    }
    with whole_file(Path(path)) as temporary:
        temporary.write_text(json_text(content, indent=1) + "\n", encoding="utf-8")


def json_text(content: Mapping[str, Any], *, indent: int) -> str:
    return json.dumps(_plain(content), indent=indent, ensure_ascii=False, allow_nan=False)


def _plain(value: Any) -> Any:
    """As JSON has it: no NaN, and nothing but its own types."""
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(each) for each in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def _part_content(part: Part) -> dict[str, Any]:
    equation, predictor = part.equation, part.equation.predictor
    columns = [[f.text if isinstance(f, Expression) else asdict(f) for f in c] for c in equation.columns]
    content: dict[str, Any] = {"stratum": part.stratum, "columns": columns, "open_land": equation.open_land}
    if isinstance(predictor, Curve):
        content["curve"] = asdict(predictor)
    else:
        content["training"] = {
            "x": predictor.x,
            "y": predictor.y,
            "weights": predictor.weights,
            "guides": predictor.guides,
            "predictions": predictor.predict(predictor.x),
        }
    return content | {"support": asdict(part.support)}
