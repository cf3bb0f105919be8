"""Combining independent field surveys of one area from their tree lists."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from scipy.spatial import KDTree

from sylvest.errors import InputError, suggest
from sylvest.estimation.combining import Draws, SurveyCounts, design_total, inclusion, pooled_weights
from sylvest.estimation.core.columns import WHOLE
from sylvest.estimation.core.intervals import CONFIDENCE, checked_confidence, quantile
from sylvest.estimation.core.scores import quotient
from sylvest.frame.inclusion import InclusionZones
from sylvest.frame.tracts import Tract
from sylvest.frame.zones import PolygonZones
from sylvest.io.plots import explain_outside, read_plots
from sylvest.io.sources import source_name
from sylvest.io.tables import numbers, optional_column, read_table
from sylvest.io.vectors import read_layer, read_polygons
from sylvest.sampling.frames import HECTARE, AreaFrame, open_frame, open_strata
from sylvest.sampling.request import DESIGNS
from sylvest.sampling.saved.stored import StoredDesign, stored_design

_INDEPENDENT = ("random", "stratified")
_COMBINED = ("single_count", "multiple_count", "pooled")


@dataclass(frozen=True)
class FieldSurvey:
    """A survey for `combine_surveys` that `sample` did not draw. Its intensity is even within each stratum.

    Args:
        plots: Every centre of a plot or tract, also those without trees.
        boundary: Where centres could fall.
        radius: In metres, or a column of the trees where it depends on their size.
        design: How the centres were placed, as for `sample`, but not "pps".
        strata, strata_field: The polygons that they were drawn in, and their column of names.
        tract: The `Tract`, if the plots are in clusters.
    """

    plots: object
    _: KW_ONLY
    boundary: object
    radius: float | str
    design: str = "random"
    strata: object = None
    strata_field: str | None = None
    tract: Tract | None = None


@dataclass(frozen=True)
class _Placement:
    design: str
    radius: float | str
    tract: Tract
    plots: np.ndarray
    strata: list[tuple[shapely.Geometry, float]]
    """Each stratum and its number of centres."""
    unit: np.ndarray
    """Each plot's tract."""
    stratum: np.ndarray
    """The stratum of each plot's tract."""


def combine_surveys(
    trees: object,
    surveys: Mapping[str, object],
    variable: str,
    *,
    crs: object = None,
    confidence: float = CONFIDENCE,
) -> pd.DataFrame:
    """The total of a variable over all trees, from each of an area's independent surveys and from all together.

    Args:
        trees: Each tree that any survey found, listed once, with its position. A column with a survey's name
            says how often that survey counted it; without one, a tree is counted where it stands within a
            plot's radius.
        surveys: By name, a `FieldSurvey`, a `Sample` or a saved sample's path.
        variable: The trees' column to sum.
        crs: The working CRS, and that of files that declare none.
        confidence: The level of the intervals.

    With one tree at the centre of each plot, in place of field work:

    >>> import pandas as pd, shapely
    >>> area = shapely.box(500_000, 6_700_000, 502_000, 6_701_000)
    >>> national = sv.sample(area, 15, design="random", radius=10, crs="EPSG:25832", seed=1)
    >>> local = sv.sample(area, 30, design="random", radius=7, crs="EPSG:25832", seed=2)
    >>> trees = pd.concat([national.layer, local.layer], ignore_index=True)[["geometry"]].assign(volume=0.6)
    >>> totals = sv.combine_surveys(trees, {"national": national, "local": local}, "volume")
    >>> totals["estimator"].tolist()
    ['national', 'local', 'single_count', 'multiple_count', 'pooled']
    """
    if not isinstance(surveys, Mapping) or len(surveys) < 2 or surveys.keys() & set(_COMBINED):
        raise InputError(
            "Give two surveys or more by names of their own, as in {'national': ..., 'local': ...}."
        )
    working = _working_crs(next(iter(surveys.values())), crs)
    name = source_name(trees, "the trees")
    table = read_table(trees)
    table = read_plots(
        table.assign(sylvest_row=range(len(table))),
        crs=working,
        assume_crs=crs,
        id="sylvest_row",
        may_coincide=True,
    )
    values = numbers(table, variable, source=name)
    if np.isnan(values).any():
        raise InputError(
            f"{name}: {np.isnan(values).sum():,} trees have no {variable!r}. Fill it in, with 0 if none."
        )
    table, values = table[values != 0], values[values != 0]
    placements = {str(key): _placement(survey, working, crs) for key, survey in surveys.items()}
    parts = {key: _counts(key, placement, table, name) for key, placement in placements.items()}
    if (lost := np.sum([part.counts for part in parts.values()], axis=0) == 0).any():
        raise InputError(
            f"{name}: {lost.sum():,} trees stand on no survey's plots (first: row "
            f"{table.index[lost][0] + 1}). "
            "Check their positions, or give each survey's counts in a column of its name."
        )
    return _table(
        values,
        shapely.get_coordinates(table.geometry.to_numpy()),
        parts,
        placements,
        checked_confidence(confidence),
    )


def _table(
    values: np.ndarray,
    xy: np.ndarray,
    parts: dict[str, SurveyCounts],
    placements: dict[str, _Placement],
    confidence: float,
) -> pd.DataFrame:
    df = {
        key: max(round(sum(n for _, n in each.strata)) - _variance_strata(each), 1)
        for key, each in placements.items()
    }
    notes = {
        key: "" if part.stand_in is None else "variance as if the plots were independent"
        for key, part in parts.items()
    }
    everyone, note = list(parts.values()), max(notes.values())
    expected = {key: inclusion(part.design, "multiple") for key, part in parts.items()}
    combined = values / np.sum(list(expected.values()), axis=0)
    variance = sum(_between_plots(combined, xy, parts[key].counts, placements[key]) for key in parts)
    totals = [design_total(values, [part], "multiple") for part in everyone]
    own = [
        _between_plots(quotient(values, expected[key]), xy, parts[key].counts, placements[key])
        for key in parts
    ]
    weights, all_df = pooled_weights(values, everyone, "multiple"), sum(df.values())
    why = "needs a positive variance for each survey, and frames that each cover all the trees"
    rows = [
        *zip(parts, totals, own, df.values(), notes.values(), strict=True),
        ("single_count", design_total(values, everyone, "single"), variance, all_df, note),
        ("multiple_count", design_total(values, everyone, "multiple"), variance, all_df, note),
        (
            "pooled",
            weights @ totals if len(values) else 0,
            weights**2 @ own,
            all_df,
            why if np.isnan(weights).any() else note,
        ),
    ]
    table = pd.DataFrame(rows, columns=["estimator", "total", "se_total", "df", "notes"])
    table.loc[table["total"] == 0, ["se_total", "notes"]] = np.nan, "no tree was found"
    table["se_total"] = np.sqrt(table["se_total"].clip(lower=0))
    half = table["se_total"] * quantile(table["df"].to_numpy(), confidence)
    table.insert(3, "ci_low", (table["total"] - half).clip(lower=0 if (values >= 0).all() else None))
    table.insert(4, "ci_high", table["total"] + half)
    return table


def _between_plots(expanded: np.ndarray, xy: np.ndarray, counts: np.ndarray, placement: _Placement) -> float:
    """One survey's part of a variance, from the totals of its plots or tracts.

    The estimate from pairs of trees is unbiased too, but so unstable that its intervals cover far too seldom.
    """
    index, totals = KDTree(placement.plots), np.zeros(len(placement.plots))
    for rank in range(1, int(min(counts.max(initial=0), len(totals))) + 1):
        taken = counts >= rank
        totals += np.bincount(index.query(xy[taken], [rank])[1].ravel(), expanded[taken], len(totals))
    sizes, stratum = np.array([n for _, n in placement.strata]), placement.stratum
    if _variance_strata(placement) == 1:
        sizes, stratum = sizes.sum(keepdims=True), 0 * stratum
    tracts = pd.Series(totals).groupby([stratum, placement.unit]).sum()
    squares = np.bincount(tracts.index.get_level_values(0), tracts**2, len(sizes))
    sums = np.bincount(stratum, totals, len(sizes))
    return float(np.sum(quotient(sizes * squares - sums**2, np.round(sizes - 1, 6), np.nan)))


def _variance_strata(placement: _Placement) -> int:
    """Strata are pooled for the variance unless each has two centres."""
    return len(placement.strata) if min(n for _, n in placement.strata) > 1.999 else 1


def _counts(key: str, placement: _Placement, trees: pd.DataFrame, source: str) -> SurveyCounts:
    xy = shapely.get_coordinates(trees.geometry.to_numpy())
    radius = (
        numbers(trees, placement.radius, source=source)
        if isinstance(placement.radius, str)
        else placement.radius
    )
    draws = [
        Draws(
            n,
            InclusionZones(polygon, placement.tract).shared_areas(xy[:, 0], xy[:, 1], radius) / polygon.area,
        )
        for polygon, n in placement.strata
    ]
    if (column := optional_column(trees, key, source=source)) is None:
        counts = KDTree(placement.plots).query_ball_point(xy, radius, return_length=True)
    elif ((counts := np.nan_to_num(numbers(trees, column, source=source))) < 0).any() or (counts % 1).any():
        raise InputError(
            f"{source}: {column!r} must say how often that survey counted each tree: 0, 1, 2 and so on."
        )
    n = sum(each.points for each in draws)
    pooled = [Draws(n, sum(each.chances * (each.points / n) for each in draws))]
    if placement.design in _INDEPENDENT:
        return SurveyCounts(counts, draws, None if _variance_strata(placement) == len(draws) else pooled)
    # These designs keep their plots apart, so a tree is taken once or not at all.
    repeated = [Draws(1, each.chances * each.points) for each in draws]
    if any((each.chances.diagonal() > 1).any() for each in repeated):
        raise InputError(
            f"The plots of {key!r} are so dense that they overlap. Check its radius and spacing."
        )
    return SurveyCounts(counts, repeated, draws if _variance_strata(placement) > 1 else pooled)


def _working_crs(survey: object, crs: object) -> CRS | None:
    if isinstance(survey, FieldSurvey):
        return open_frame(survey.boundary, crs=crs).crs
    return _stored(survey).crs


def _stored(survey: object) -> StoredDesign:
    design = stored_design(survey)
    if design is None or design.frame != "polygon" or design.radius is None:
        raise InputError(
            f"{source_name(survey, 'A survey')}: is no sample of plots with a radius, drawn from polygons. "
            "Describe it with `FieldSurvey`."
        )
    return design


def _placement(survey: object, working: CRS | None, crs: object) -> _Placement:
    if not isinstance(survey, FieldSurvey):
        return _drawn_placement(_stored(survey), working)
    if survey.design not in DESIGNS or survey.design == "pps":
        raise InputError(
            f"Cannot combine the design {survey.design!r}. {suggest(survey.design, DESIGNS[:-1])}"
        )
    frame = open_frame(read_polygons(survey.boundary, crs=working, assume_crs=crs))
    assert isinstance(frame, AreaFrame)
    centres = read_plots(survey.plots, crs=working, assume_crs=crs)
    if outside := explain_outside(centres, frame.boundary):
        raise InputError(outside)
    strata = PolygonZones.of({WHOLE: frame.boundary})
    if survey.strata is not None:
        found = open_strata(survey.strata, survey.strata_field, frame)
        if not isinstance(found, PolygonZones):
            raise InputError(f"{source_name(survey.strata)}: inclusion zones need the strata as polygons.")
        strata = found
    xy, tract = shapely.get_coordinates(centres.geometry.to_numpy()), survey.tract or Tract()
    names = strata.at(*xy.T)
    stratum, found_in = pd.factorize(names)
    sized = [(strata.outlines[name], float(np.sum(names == name))) for name in found_in]
    unit = np.arange(len(xy)).repeat(len(tract))
    return _Placement(
        survey.design, survey.radius, tract, tract.plots(xy).reshape(-1, 2), sized, unit, stratum[unit]
    )


def _drawn_placement(design: StoredDesign, working: CRS | None) -> _Placement:
    units, polygons = design.units, design.strata or {WHOLE: design.area}
    places, drawn = units[["x", "y"]].to_numpy(), units["cluster" if design.tract else "plot_id"]
    names = units["design_stratum"] if "design_stratum" in units else PolygonZones.of(polygons).at(*places.T)
    stratum = np.asarray(names) if design.strata else np.full(len(units), WHOLE)
    weights = units["weight"].groupby(stratum)
    if not np.allclose(weights.min(), weights.max(), rtol=1e-6) or design.notes:
        raise InputError(
            f"{design.name}: its intensity varies within polygon strata, "
            "so it is unknown at the trees of other "
            "surveys. Combine its estimate with theirs by fixed weights instead."
        )
    if len(weights) < len(polygons):
        raise InputError(f"{design.name}: a stratum has no plots. Describe the survey with `FieldSurvey`.")
    shapes = gpd.GeoSeries([*polygons.values(), shapely.multipoints(places)], crs=design.crs)
    *moved, plots = read_layer(shapes, crs=working).geometry
    sized = [
        (shape, own.area / HECTARE / weights.min()[name])
        for (name, own), shape in zip(polygons.items(), moved, strict=True)
    ]
    if design.method == "systematic":
        # A grid's count varies by chance. The variance takes it as given, so the total must too.
        found = drawn.groupby(stratum).nunique()
        counts = [found[name] for name in polygons] if design.strata else [design.n]
        sized = list(zip(moved, map(float, counts), strict=True))
    unit, position = pd.factorize(drawn)[0], pd.Index(list(polygons)).get_indexer(stratum)
    xy = shapely.get_coordinates(plots)
    return _Placement(design.method, design.radius or 0, design.tract or Tract(), xy, sized, unit, position)
