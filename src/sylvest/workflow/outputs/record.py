"""run.json: what a run was given, what it did and what it warned of."""

import hashlib
import platform
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from sylvest import __version__
from sylvest.estimation.core.design import CombinedDesign
from sylvest.io.crs import crs_name
from sylvest.io.remote.address import address_of, is_address
from sylvest.io.sources import is_path, real_path, split_layer
from sylvest.models.model import Model
from sylvest.workflow.analysis.estimating import Analysis
from sylvest.workflow.analysis.variables import Variable
from sylvest.workflow.inputs.field_sample import FieldSample

FORMAT = 1
_LARGE = 100e6  # bytes
_LIBRARIES = ("numpy", "pandas", "scipy", "laspy", "rasterio", "shapely", "pyproj", "geopandas")


def describe(analysis: Analysis, inputs: Iterable[object], *, every_checksum: bool = False) -> dict[str, Any]:
    frame, sample, strips = analysis.frame, analysis.sample, analysis.frame.strips
    return {
        "format": FORMAT,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {"sylvest": __version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
        "inputs": _files(inputs, every_checksum=every_checksum),
        "confidence": analysis.confidence,
        "area": {
            "crs": frame.grid.crs and crs_name(frame.grid.crs),
            "area_ha": frame.boundary.area / 1e4,
            "cell_size": frame.grid.cell_size,
            "strata": "stratum" in frame.layers,
            "domains": [name.removeprefix("domain_") for name in frame.layers if name != "stratum"],
            "groups": {column.removeprefix("domain_"): each for column, each in frame.groups.items()},
        },
        "strips": strips
        and {
            "flown": len(strips.names),
            **{
                key: getattr(strips, key) for key in ("population", "design", "weighting", "azimuth", "width")
            },
            "flown_ha": shapely.area(shapely.intersection(strips.polygons, frame.boundary)).sum() / 1e4,
        },
        "plots": {
            "in_area": sample.in_area.sum(),
            "outside_area": (~sample.in_area).sum(),
            "serving_models": sample.elsewhere.sum(),
            "in_strips": strips and analysis.rows.dropna(subset="strip")["plot"].nunique(),
            "id": sample.plots.attrs.get("id"),
            "radius": None if sample.radius is None else np.median(sample.radius),
            "polygons": sample.outlines is not None,
            **sample.design_record(),
            "two_phase": sample.two_phase,
        }
        | _surveys(sample),
        "trees": sample.trees,
        "variables": {name: _variable(variable, analysis) for name, variable in analysis.variables.items()},
        "models": {name: model.summary() for name, model in analysis.models.items()},
    }


def _surveys(sample: FieldSample) -> dict[str, Any]:
    """Of combined surveys: each one's design, the area that it covers, and its share of the weight."""
    if not isinstance(sample.design, CombinedDesign):
        return {}
    drawn, described = sample.drawn, {}
    weight = drawn["edge"] / drawn["probability"]
    for name, design in sample.design.surveys.items():
        own = drawn[drawn["survey"] == name]
        described[name] = {
            "plots": len(own),
            "design": design.kind,
            "stratified": own["pre_stratum"].nunique() > 1,
            "clustered": "cluster" in own and own["cluster"].duplicated().any(),
            "area_ha": own["survey_weight"] @ own["edge"],
            "weight_share": weight[own.index].sum() / weight.sum(),
        }
    return {"surveys": described}


def _variable(variable: Variable, analysis: Analysis) -> dict[str, Any]:
    described = {
        "unit": variable.unit,
        "plots": variable.measured.sum(),
        "carbon_fraction": variable.carbon_fraction,
    }
    if variable.model:
        tallied = analysis.tallied[variable.name]
        described |= {"variance": variable.variance, "fallback": variable.fallback}
        described |= {"missing_ha": tallied.missing_ha, "missing_share": tallied.missing}
    return described | {"baseline": variable.baseline and _model(variable.baseline)}


def _model(variable: Variable) -> dict[str, Any] | None:
    return variable.model.summary() if isinstance(variable.model, Model) else None


def _files(inputs: Iterable[object], *, every_checksum: bool) -> list[dict[str, Any]]:
    """A checksum reads the whole file, which a run from its cache would otherwise leave unread."""
    inputs = list(inputs)
    remote = dict.fromkeys(str(address_of(each)) for each in inputs if is_address(each))
    named = (real_path(split_layer(each)[0]) for each in inputs if is_path(each))
    paths = dict.fromkeys(part for path in named for part in _parts(path))
    states = {path: path.stat() for path in paths if path.is_file()}

    def checksum(path: Path) -> str | None:
        is_large = path.suffix.lower() in (".las", ".laz") or states[path].st_size > _LARGE
        if is_large and not every_checksum:
            return None
        with path.open("rb") as contents:
            return hashlib.file_digest(contents, "sha256").hexdigest()

    with ThreadPoolExecutor(4) as pool:
        checksums = list(pool.map(checksum, states))
    return [
        {
            "file": path,
            "bytes": state.st_size,
            "modified": datetime.fromtimestamp(state.st_mtime, UTC).isoformat(),
            "sha256": digest,
        }
        for (path, state), digest in zip(states.items(), checksums, strict=True)
    ] + [{"file": address, "bytes": None, "modified": None, "sha256": None} for address in remote]


def _parts(path: Path) -> list[Path]:
    """A Shapefile keeps its values and its CRS in files beside it."""
    if path.suffix.lower() != ".shp":
        return [path]
    return [
        path,
        *(
            path.with_suffix(e.upper() if path.suffix.isupper() else e)
            for e in (".dbf", ".shx", ".prj", ".cpg")
        ),
    ]
