"""Plots as waypoints and strips as routes, for field receivers and flight planners."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import geopandas as gpd
import numpy as np
import shapely

from sylvest.frame.strips import Heading
from sylvest.io.crs import transformer
from sylvest.io.datums import check_datum_shift
from sylvest.sampling.saved.stored import StoredDesign

# A line that is straight on the map is not straight in degrees.
ROUTE_STEP = 5000
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def write_gpx(layer: gpd.GeoDataFrame, design: StoredDesign, path: Path) -> None:
    root = Element("gpx", version="1.1", creator="sylvest", xmlns="http://www.topografix.com/GPX/1/1")
    to_degrees = transformer(layer.crs, 4326).transform
    check_datum_shift("The GPX file", layer.crs, 4326, *layer.total_bounds.reshape(2, 2).T)
    for name, shape in zip(layer[design.id_column], layer.geometry, strict=True):
        if design.kind == "plots":
            _name(_point(root, "wpt", *to_degrees(shape.centroid.x, shape.centroid.y)), name)
            continue
        route = SubElement(root, "rte")
        _name(route, name)
        for place in _centre_line(shape, design, str(name)):
            _point(route, "rtept", *to_degrees(*place))
    indent(root)
    ElementTree(root).write(path, encoding="UTF-8", xml_declaration=True)


def _point(parent: Element, tag: str, longitude: float, latitude: float) -> Element:
    return SubElement(parent, tag, lat=f"{latitude:.8f}", lon=f"{longitude:.8f}")


def _name(element: Element, name: object) -> None:
    SubElement(element, "name").text = _NOT_IN_XML.sub(" ", str(name))


def _centre_line(strip: shapely.Geometry, design: StoredDesign, name: str) -> np.ndarray:
    heading = Heading(design.azimuth or 0)
    along = heading.along(*shapely.get_coordinates(strip).T)
    steps = np.linspace(along.min(), along.max(), int(np.ptp(along) // ROUTE_STEP) + 2)
    return heading.points(steps, np.full(len(steps), design.units.set_index("strip")["centre"][name]))
