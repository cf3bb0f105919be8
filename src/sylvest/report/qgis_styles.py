"""Symbols, renderers and labels, as the elements of a QGIS project.

Names appear only as a category's value or label, or as a field's name: never inside an expression.
"""

import re
from collections.abc import Iterable, Mapping
from itertools import pairwise
from xml.etree.ElementTree import Element

import numpy as np

from sylvest.estimation.display import INK
from sylvest.report.quantities import significant
from sylvest.report.rasters import Preview


def node(tag: str, /, *children: Element, text: object = None, **attributes: object) -> Element:
    element = Element(tag, {name: _xml_text(value) for name, value in attributes.items()})
    element.text = None if text is None else _xml_text(text)
    element.extend(children)
    return element


def fill(colour: str | None, outline: str | None, width: float = 0.2) -> Element:
    options = {"style": "solid" if colour else "no", "color": _rgba(colour or INK)}
    options |= {"outline_style": "solid" if outline else "no", "outline_color": _rgba(outline or INK)}
    return _symbol("fill", "SimpleFill", options | {"outline_width": str(width)})


def marker(colour: str) -> Element:
    options = {"name": "circle", "color": _rgba(colour), "outline_color": _rgba("#ffffff")}
    return _symbol("marker", "SimpleMarker", options | {"size": "2", "outline_width": "0.25"})


def single(symbol: Element) -> Element:
    return node("renderer-v2", _numbered([symbol]), type="singleSymbol")


def categorized(field: str, symbols: Mapping[str, Element]) -> Element:
    categories = [
        node("category", value=value, label=value, symbol=number, render="true")
        for number, value in enumerate(symbols)
    ]
    parts = node("categories", *categories), _numbered(symbols.values())
    return node("renderer-v2", *parts, type="categorizedSymbol", attr=field)


def graduated(field: str, values: np.ndarray, ramp: tuple[str, ...], outline: str) -> Element:
    """Equal steps from the least to the most of some finite values."""
    return stepped(field, _edges(values, len(ramp) if np.ptp(values) else 1), ramp, outline)


def stepped(field: str, edges: list[float], ramp: tuple[str, ...], outline: str) -> Element:
    ranges = [
        node("range", lower=low, upper=high, label=_between(low, high), symbol=number, render="true")
        for number, (low, high) in enumerate(pairwise(edges))
    ]
    symbols = _numbered(fill(colour, outline) for colour in ramp[: len(ranges)])
    return node("renderer-v2", node("ranges", *ranges), symbols, type="graduatedSymbol", attr=field)


def labelled(field: str) -> Element:
    halo = node("text-buffer", bufferDraw=1, bufferSize=0.8, bufferColor=_rgba("#ffffff"))
    font = {"fontSize": 10, "fontWeight": 75, "textColor": _rgba(INK)}
    style = node("text-style", halo, fieldName=field, isExpression=0, **font)
    return node("labeling", node("settings", style, node("placement", placement=4)), type="simple")


def raster_renderer(preview: Preview) -> Element:
    if preview.legend:
        entries = [
            node("paletteEntry", value=code, color=colour, label=preview.legend[code], alpha=255)
            for code, colour in preview.class_colours.items()
        ]
        return node("rasterrenderer", node("colorPalette", *entries), type="paletted", band=1, opacity=1)
    low, high = preview.limits
    stops = zip(np.linspace(low, high, len(preview.ramp)).tolist(), preview.ramp, strict=True)
    items = [node("item", value=at, color=colour, label=significant(at), alpha=255) for at, colour in stops]
    legend = node(
        "rampLegendSettings",
        minimumLabel=significant(low),
        maximumLabel=significant(high),
        useContinuousLegend=1,
        orientation=2,
        direction=0,
    )
    shader = node(
        "colorrampshader", *items, legend, colorRampType="INTERPOLATED", minimumValue=low, maximumValue=high
    )
    limits = {"classificationMin": low, "classificationMax": high, "band": 1, "opacity": 1}
    return node("rasterrenderer", node("rastershader", shader), type="singlebandpseudocolor", **limits)


def _edges(values: np.ndarray, steps: int) -> list[float]:
    """The outer two have room to spare, lest rounding leave a zone in no class."""
    room = 1e-9 * (np.abs(values).max() or 1)
    return np.linspace(values.min() - room, values.max() + room, steps + 1).tolist()


def _between(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys(significant(round(end, 6)) for end in (low, high)))


def _symbol(kind: str, layer: str, options: Mapping[str, str]) -> Element:
    listed = [node("Option", name=name, value=value, type="QString") for name, value in options.items()]
    drawn = node("layer", node("Option", *listed, type="Map"), enabled=1)
    drawn.set("class", layer)
    return node("symbol", drawn, type=kind, alpha=1, clip_to_extent=1)


def _numbered(symbols: Iterable[Element]) -> Element:
    group = node("symbols", *symbols)
    for number, symbol in enumerate(group):
        symbol.set("name", str(number))
    return group


def _rgba(colour: str) -> str:
    return ",".join(map(str, [*bytes.fromhex(colour[1:]), 255]))


def _xml_text(value: object) -> str:
    """A category must match its field, so all that XML can hold is kept."""
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", " ", str(value))
