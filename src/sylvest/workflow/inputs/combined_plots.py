"""Independent surveys as one sample of plots (Prentius, Zhao and Grafström 2021).

A plot of survey d stands for 1 / Σ λ hectares, λ being each survey's plots per hectare where that plot lies.
This is its own weight times λ_d / Σ λ. Those shares sum to 1 everywhere, so nothing is biased where a survey's
intensity is known only at its own plots, and its average has to serve as λ.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from scipy.spatial import KDTree

from sylvest.errors import InputError, warn
from sylvest.estimation.core.design import CombinedDesign
from sylvest.estimation.core.plot_errors import PlotErrors
from sylvest.frame.frame import Frame
from sylvest.frame.overlay import polygonal
from sylvest.frame.zones import PolygonZones
from sylvest.io.plots import plot_ids
from sylvest.io.sources import source_name
from sylvest.io.tables import holds_numbers, numbers, optional_column
from sylvest.io.vectors import read_layer, read_polygons
from sylvest.sampling.frames import HECTARE
from sylvest.sampling.saved.stored import StoredDesign, stored_design
from sylvest.workflow.config.samples import CombinedSection
from sylvest.workflow.inputs.area import Area
from sylvest.workflow.inputs.field_sample import FieldSample

_SAME_PLACE = 0.1  # metres
# Surveys of the same ground whose means are this many times apart, and as many standard errors, measure unlike things.
_UNLIKE_RATIO, _UNLIKE_ERRORS = 1.5, 5.0


@dataclass(frozen=True, eq=False)
class PartSurvey:
    """One survey's plots, and the `frame` of the part of the area that they were drawn in."""

    sample: FieldSample
    frame: Frame
    stored: StoredDesign | None

    @cached_property
    def xy(self) -> np.ndarray:
        return self.sample.drawn[["x", "y"]].to_numpy()

    @cached_property
    def edge(self) -> np.ndarray:
        return np.asarray(self.sample.drawn.get("edge", np.ones(len(self.xy))))

    @cached_property
    def hectares(self) -> np.ndarray:
        """What each plot stands for in its own survey."""
        weights = np.ones(len(self.xy)) if self.sample.weights is None else self.sample.weights
        return weights / (weights @ self.edge) * self.frame.boundary.area / HECTARE

    def covers(self, xy: np.ndarray) -> np.ndarray:
        shapely.prepare(self.frame.boundary)
        return shapely.intersects_xy(self.frame.boundary, *xy.T)

    def intensity(self, xy: np.ndarray) -> np.ndarray:
        """Plots per hectare at places that it covers: by stratum where those are mapped, else on average."""
        average, drawn = np.full(len(xy), 1 / self.hectares.mean()), self.sample.drawn
        if "pre_stratum" not in drawn:
            return average
        if self.stored and self.stored.strata:
            shapes = GeoDataFrame(geometry=list(self.stored.strata.values()), crs=self.stored.crs)
            moved = read_layer(shapes, crs=self.frame.grid.crs).geometry
            strata = PolygonZones.of(dict(zip(self.stored.strata, moved, strict=True))).at(*xy.T)
        elif "stratum" in self.frame.layers:
            strata = self.frame.zones_at(*xy.T)["stratum"]
        else:
            return average
        each = 1 / pd.Series(self.hectares).groupby(drawn["pre_stratum"].to_numpy()).mean()
        return each.reindex(strata).fillna(average[0]).to_numpy()


def covered_area(name: str, section: CombinedSection, area: Area) -> Area:
    """The part of the area where a survey's plots could fall."""
    stored = stored_design(section.file)
    if section.boundary is not None:
        layer = read_polygons(section.boundary, crs=area.crs, assume_crs=section.crs or area.assumed)
    elif stored and stored.boundary is not None:
        layer = read_layer(stored.boundary, crs=area.crs)
    else:
        raise InputError(
            f"{source_name(section.file)}: does not say where its plots could fall. Set `boundary` under "
            f"[combine.{name}] to the polygons that it was drawn in, or to the area's own if it covers all of it."
        )
    part = polygonal(np.array([area.boundary.intersection(layer.union_all())]))[0]
    if part.area < 1:
        raise InputError(
            f"{source_name(section.boundary or section.file)}: the survey [combine.{name}] covers none of the "
            "area. Check its boundary, and its CRS."
        )
    return replace(area, boundary=part)


def combined_sample(parts: Mapping[str, PartSurvey]) -> FieldSample:
    """One sample, in which each survey, or each stratum of one, is a stratum of the draw."""
    samples = [part.sample for part in parts.values()]
    first = samples[0]
    _check_parts(parts)
    for column in first.field_columns:
        _compare_values(parts, column)
    source = " + ".join(dict.fromkeys(each.source for each in samples))
    every, inside = _every_plot(parts, first.field_columns), np.concatenate([each.inside for each in samples])
    every.attrs = {"source": source, "id": "survey_plot"}
    drawn = pd.concat([_drawn(name, parts) for name in parts], ignore_index=True)
    spread = drawn.filter(regex="^spread_").columns
    drawn[spread] = drawn[spread].fillna(0.0)  # each survey's variance reads only its own
    outlines = [
        np.full(len(each.plots), None) if each.outlines is None else each.outlines for each in samples
    ]
    radii = [each.radius for each in samples if each.radius is not None]
    lists = {name: part.sample.trees for name, part in parts.items() if part.sample.trees}
    return FieldSample(
        every[inside].reset_index(drop=True),
        every[~inside].reset_index(drop=True),
        inside,
        np.concatenate(radii) if radii else None,
        drawn,
        CombinedDesign.of({name: part.sample.design for name, part in parts.items()}),
        field_columns=first.field_columns,
        notes=tuple(dict.fromkeys(note for each in samples for note in each.notes)),
        outlines=np.concatenate(outlines) if any(each.outlines is not None for each in samples) else None,
        errors=_errors(samples, every.columns),
        trees={**next(iter(lists.values())), "surveys": lists} if lists else None,
    )


def _errors(samples: Sequence[FieldSample], columns: Collection[str]) -> dict[str, PlotErrors]:
    """By column. An equation that several surveys use has one error in all of them."""
    spelling = {str(name).casefold(): name for name in columns}
    own = [{spelling.get(name.casefold(), name): e for name, e in each.errors.items()} for each in samples]
    sizes = [len(each.plots) for each in samples]
    return {
        name: PlotErrors.stacked([each.get(name, PlotErrors()) for each in own], sizes)
        for name in dict.fromkeys(name for each in own for name in each)
    }


def _drawn(name: str, parts: Mapping[str, PartSurvey]) -> pd.DataFrame:
    own = parts[name]
    drawn, intensity = own.sample.drawn.copy(), own.intensity(own.xy)
    others = sum(each.intensity(own.xy) * each.covers(own.xy) for each in parts.values() if each is not own)
    if any(each.sample.cluster is not None for each in parts.values()):
        drawn["cluster"] = [f"{name}: {each}" for each in drawn.get("cluster", drawn.index)]
    strata = drawn.get("pre_stratum")
    return drawn.assign(
        survey=name,
        survey_weight=own.hectares,
        probability=(1 + others / intensity) / own.hectares,
        pre_stratum=name if strata is None else [f"{name}: {each}" for each in strata],
        edge=own.edge,
    )


def _every_plot(parts: Mapping[str, PartSurvey], field_columns: Collection[str]) -> GeoDataFrame:
    """The surveys' tables under one spelling of each column, with the `survey` and an id that names it."""
    spelling, tables = {name.casefold(): name for name in field_columns}, []
    for name, part in parts.items():
        plots = part.sample.every_plot
        ids = [f"{name}: {each}" for each in plot_ids(plots)]
        table = plots.rename_geometry("geometry") if plots.geometry.name != "geometry" else plots.copy()
        for column in field_columns:
            found = optional_column(plots, column, source=part.sample.source)
            if found is None:
                raise InputError(
                    f"{part.sample.source}: has no column {column!r}. Combined surveys need each field value "
                    "under one name, and in one unit."
                )
            if holds_numbers(plots[found]):  # now, as each file has its own way of writing them
                table[found] = numbers(plots, found, source=part.sample.source)
        names = {each: spelling.setdefault(str(each).casefold(), each) for each in table}
        names |= {
            each: f"{each}_original" for each in table if str(each).casefold() in ("survey", "survey_plot")
        }
        table = table.rename(columns=names)
        table.insert(0, "survey", name)
        table.insert(0, "survey_plot", ids)
        table.attrs = {}
        tables.append(table)
    every = pd.concat(tables, ignore_index=True)
    for column in every.columns[every.dtypes == np.dtype(object)]:
        if every[column].dropna().map(type).nunique() > 1:  # as ids that are numbers in one file only
            every[column] = every[column].map(str, na_action="ignore")
    return every


def _check_parts(parts: Mapping[str, PartSurvey]) -> None:
    earlier: list[PartSurvey] = []
    for part in parts.values():
        sample = part.sample
        if len(sample.plots if sample.cluster is None else set(sample.cluster)) < 2:
            raise InputError(
                f"{sample.source}: has one plot or cluster in the area, which gives no variance. Leave it out."
            )
        if sample.drawn_in_strips:
            raise InputError(
                f"{sample.source}: was drawn within strips, and cannot be combined. Leave it out."
            )
        for other in earlier:
            if (sample.radius is None) != (other.sample.radius is None):
                lacking = sample if sample.radius is None else other.sample
                raise InputError(f"{lacking.source}: has no `radius`, as the other surveys have. Set it.")
            if (same := KDTree(other.xy).query(part.xy)[0] < _SAME_PLACE).any():
                raise InputError(
                    f"{sample.source}: {same.sum():,} plots lie exactly on plots of {other.sample.source} (first: "
                    f"{plot_ids(sample.plots)[same.argmax()]!r}), so the surveys are not independent. "
                    "List each plot once, in the survey that drew it."
                )
        earlier.append(part)


def _compare_values(parts: Mapping[str, PartSurvey], column: str) -> None:
    """Another unit, date or definition would be averaged in unseen."""
    first, *others = parts.values()
    for other in others:
        (a, var_a), (b, var_b) = (_mean(each, column, other) for each in (first, other))
        is_far = abs(a - b) > _UNLIKE_ERRORS * np.sqrt(var_a + var_b)
        if is_far and max(abs(a), abs(b)) > _UNLIKE_RATIO * min(abs(a), abs(b)):
            warn(
                f"{other.sample.source}: {column!r} averages {b:,.4g}, but {a:,.4g} on the plots of "
                f"{first.sample.source} in the same part of the area. Check that both have one unit, date and "
                "definition, and this survey's `boundary`."
            )


def _mean(part: PartSurvey, column: str, within: PartSurvey) -> tuple[float, float]:
    """A survey's mean where another was drawn, and its variance as if random. NaN with under five units."""
    sample = part.sample
    found = optional_column(sample.plots, column, source=sample.source)
    if found is None or not holds_numbers(sample.plots[found]):
        return np.nan, np.nan
    values = numbers(sample.plots, found, source=sample.source)
    used = within.covers(part.xy) & ~np.isnan(values)
    unit = pd.factorize((np.arange(len(used)) if sample.cluster is None else sample.cluster)[used])[0]
    if unit.max(initial=0) < 4 or not np.ptp(values[used]):
        return np.nan, np.nan
    weights = part.hectares[used] / part.hectares[used].sum()
    mean = weights @ values[used]
    return mean, np.sum(np.bincount(unit, weights * (values[used] - mean)) ** 2) * (1 + 1 / unit.max())
