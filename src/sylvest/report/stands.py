"""The report's account of the stands: how their estimates and errors are spread, and where they lie."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from sylvest.estimation.display import GREEN, WIDTH, label, new_figure, style_axes, with_unit
from sylvest.frame.overlay import first_holding
from sylvest.io.crs import Bounds
from sylvest.report import pictures
from sylvest.report.rasters import Preview
from sylvest.report.results import Results
from sylvest.sampling.saved.map_panels import MOST_PANELS, views_of

_LONGEST_SIDE = 400  # pixels
_SHOWN = [0.1, 0.5, 0.9]


@dataclass(frozen=True)
class StandSpread:
    """Of one variable: the tenth, middle and ninth tenth of the stands' estimates and standard errors."""

    estimated: int
    means: list[float]
    errors: list[float]
    extrapolated: int  # stands that lie mostly outside the plots' range
    pictures: dict[str, str]


def stand_variables(results: Results) -> list[str]:
    """Those that some stand has an estimate of, without the multiples."""
    known = results.record.get("stands", {}).get("variables", ())
    return [
        name for name in results.independent if name in known and results.layers["stands"][name].notna().any()
    ]


def is_signed(results: Results, variable: str) -> bool:
    """Whether its estimates can lie about 0, where a relative error means nothing."""
    return bool((results.layers["stands"][f"{variable}_low"] < 0).any())


def stand_spreads(results: Results, drawn: int) -> dict[str, StandSpread]:
    """The first few have pictures."""
    if not (names := stand_variables(results)):
        return {}
    stands = results.layers["stands"]
    panels = [
        _stand_at_pixels(stands.geometry.to_numpy(), view)
        for view in views_of(results.boundary)[:MOST_PANELS]
    ]
    return {
        name: StandSpread(
            int(stands[name].count()),
            stands[name].quantile(_SHOWN).tolist(),
            stands[f"{name}_se"].quantile(_SHOWN).tolist(),
            int((stands[f"{name}_outside_range"] > 0.5).sum()),
            _pictures(results, name, panels) if number < drawn else {},
        )
        for number, name in enumerate(names)
    }


def _stand_at_pixels(polygons: np.ndarray, view: Bounds) -> tuple[np.ndarray, Bounds]:
    """A picture's size does not grow with the stands, as one of their outlines would."""
    left, bottom, right, top = view
    step = max(right - left, top - bottom) / _LONGEST_SIDE
    x, y = np.meshgrid(np.arange(left, right, step) + step / 2, np.arange(top, bottom, -step) - step / 2)
    # Where stands overlap, the smallest shows.
    order = np.argsort(shapely.area(polygons))
    stand = np.append(order, len(order))[first_holding(polygons[order], x.ravel(), y.ravel())]
    return stand.reshape(x.shape), (left, top - step * x.shape[0], left + step * x.shape[1], top)


def _pictures(results: Results, name: str, panels: list[tuple[np.ndarray, Bounds]]) -> dict[str, str]:
    stands, quantity, signed = results.layers["stands"], results.quantities[name], is_signed(results, name)
    means = stands[name] * quantity.scale
    errors, title, unit = (
        (stands[f"{name}_se"] * quantity.scale, "Standard error", quantity.unit)
        if signed
        else (stands[f"{name}_se_percent"].clip(upper=100), "Relative standard error", "%, up to 100")
    )

    def mapped(values: pd.Series, kind: str, unit: str) -> str:
        cells = np.append(values.to_numpy(float), np.nan)
        preview = Preview("", kind, name, unit, {}, [(cells[stand], bounds) for stand, bounds in panels])
        return pictures.map_picture(results, preview)

    figure = new_figure(WIDTH, 2.0)
    shown = (means, with_unit(name, quantity.unit)), (errors, with_unit(title, unit))
    for axes, (values, words) in zip(figure.subplots(1, 2), shown, strict=True):
        axes.hist(np.float32(values.dropna()).astype(float), bins=30, color=GREEN)
        style_axes(axes, x=label(words, 60), y="Stands")
    return {
        "": pictures.embedded(figure),
        "Estimate": mapped(means, "change" if signed else "prediction", quantity.unit),
        title: mapped(errors, "error", unit),
    }
