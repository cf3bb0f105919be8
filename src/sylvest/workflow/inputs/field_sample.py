"""The field plots of a survey, with the design that drew them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from sylvest.errors import InputError, listed, note, warn
from sylvest.estimation.core.design import PlotDesign
from sylvest.estimation.core.plot_errors import PlotErrors
from sylvest.estimation.core.sample import response_rates
from sylvest.estimation.core.scores import quotient
from sylvest.frame.discs import Outline
from sylvest.frame.frame import Frame
from sylvest.frame.inclusion import InclusionZones
from sylvest.frame.zones import UNCLASSIFIED
from sylvest.io.metric_settings import MetricSettings
from sylvest.io.plot_outlines import radii_with_outlines, recorded_radius, split_outlines
from sylvest.io.plot_rows import warn_of_revisits, warn_of_split_clusters
from sylvest.io.plots import ID_NAMES, plot_ids, read_plots
from sylvest.io.sources import source_name
from sylvest.io.tables import (
    find_column,
    labels,
    match_labels,
    numbers,
    optional_column,
    read_table,
    row_name,
)
from sylvest.lidar.positions.search import Located
from sylvest.models.fitting.field import expression_values
from sylvest.models.formulas.expression import Expression
from sylvest.sampling.saved.sample import Sample
from sylvest.sampling.saved.stored import StoredDesign, stored_design
from sylvest.workflow.config.samples import PlotsSection
from sylvest.workflow.inputs.area import Area
from sylvest.workflow.inputs.fia_plots import warn_of_blurring, with_fia_plots
from sylvest.workflow.inputs.sample_checks import (
    check_drawn_over,
    report_doubtful_crs,
    report_outside,
    report_unused_design,
)

# A raster of strata that was clipped to the boundary leaves a rim of nodata, which was no stratum of the draw.
_RIM = 0.02


@dataclass(frozen=True, eq=False)
class PlotPositions:
    """The `shifts` that were `applied`, the `layer` of all that were found, and the predictors at each jitter."""

    shifts: np.ndarray
    applied: np.ndarray
    located: Located | None
    layer: GeoDataFrame | None = None
    jittered: Sequence[pd.DataFrame] = ()


@dataclass(frozen=True, eq=False)
class FieldSample:
    """The plots in the area, and those left `outside` it. `inside` tells the two apart in the file's order.

    `drawn` has a row for each plot with what the design needs: `x`, `y`, and where they apply `cluster`,
    `probability`, `pre_stratum`, spreading variables, and the `edge` factor of its inclusion zone.
    `notes` say for the report how the plots' values were made.
    `plots` are centres. Those given as polygons have `outlines`, and the `radius` of a disc of their area.
    `metric_settings` are by predictor, for those that are known to be LiDAR metrics.
    Purposive plots outside the area stay among the `plots` to serve the models, and are marked as `elsewhere`.
    `errors` are by column, for those summed from a tree list, and `trees` is what run.json says of that.
    `stems` are each plot's mapped trees, as east, north, size and height.
    `pixels` are by predictor, for those that a plot averages and a cell does not: see `under_plots`.
    """

    plots: GeoDataFrame
    outside: GeoDataFrame
    inside: np.ndarray
    radius: np.ndarray | None
    drawn: pd.DataFrame
    design: PlotDesign
    stratified: bool = False
    two_phase: bool = False
    zones: InclusionZones | None = None
    field_columns: Collection[str] = ()
    drawn_in_strips: bool = False
    notes: tuple[str, ...] = ()
    outlines: np.ndarray | None = None
    metric_settings: Mapping[str, MetricSettings] = field(default_factory=dict)
    cell_size: float | None = None
    errors: Mapping[str, PlotErrors] = field(default_factory=dict)
    trees: Mapping[str, Any] | None = None
    stems: Sequence[np.ndarray] | None = None
    positions: PlotPositions | None = None
    pixels: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def elsewhere(self) -> np.ndarray:
        return (
            self.drawn["elsewhere"].to_numpy()
            if "elsewhere" in self.drawn
            else np.zeros(len(self.drawn), bool)
        )

    @property
    def in_area(self) -> np.ndarray:
        """Of every plot, in the file's order."""
        found = self.inside.copy()
        found[self.inside] = ~self.elsewhere
        return found

    @property
    def source(self) -> str:
        return source_name(self.plots, "the plots")

    @property
    def weights(self) -> np.ndarray | None:
        return 1 / self.drawn["probability"].to_numpy() if "probability" in self.drawn else None

    @property
    def cluster(self) -> np.ndarray | None:
        return self.drawn["cluster"].to_numpy() if "cluster" in self.drawn else None

    @property
    def every_plot(self) -> GeoDataFrame:
        """The plots inside and outside, in the file's order."""
        if self.inside.all():
            return self.plots
        renamed = {name: f"{name}_original" for name in self.outside if f"{name}_original" in self.plots}
        rows = pd.concat([self.plots, self.outside.rename(columns=renamed)], ignore_index=True)
        rows = rows.iloc[np.argsort(np.argsort(~self.inside, kind="stable"))].reset_index(drop=True)
        rows.attrs = self.plots.attrs
        return rows

    def errors_of(self, value: Expression) -> PlotErrors | None:
        """Those of the columns that it reads, each times its derivative. A condition has none."""
        columns = {name: optional_column(self.plots, name, source=self.source) for name in value.numeric}
        if value.is_condition or not (names := [name for name in columns if columns[name] in self.errors]):
            return None
        values, parts = expression_values(value, self.plots, source=self.source), []
        for name in names:
            step = 1e-6 * values[name]
            rise = value.evaluate(values | {name: values[name] + step}) - value.evaluate(values)
            parts.append(self.errors[str(columns[name])] * np.nan_to_num(quotient(rise, step)))
        return reduce(add, parts)

    def design_record(self) -> dict[str, Any]:
        """For run.json."""
        return {
            "design": self.design.kind,
            "stratified": "pre_stratum" in self.drawn,
            "clustered": "cluster" in self.drawn and self.drawn["cluster"].duplicated().any(),
            "unequal_probabilities": self.weights is not None and np.ptp(self.weights) > 0,
        }

    def with_columns(self, columns: pd.DataFrame) -> FieldSample:
        """With values that the run worked out. A column of the user's by the same name becomes `*_original`.

        But a field value, such as stems `N` or a measured `h_mean`, keeps its name, and ours is `*_computed`.
        """
        measured = {name.casefold() for name in self.field_columns}
        columns = columns.rename(columns=lambda name: name + "_computed" * (name.casefold() in measured))
        ours = {name.casefold() for name in columns}
        ours |= {f"{name}_original" for name in ours if name in map(str.casefold, map(str, self.plots))}
        plots = self.plots.rename(
            columns=lambda name: f"{name}_original" if str(name).casefold() in ours else name
        )
        plots = plots.assign(**{name: columns[name].to_numpy() for name in columns})
        plots.attrs = self.plots.attrs
        return replace(self, plots=plots)

    def with_predictors(self, columns: pd.DataFrame) -> FieldSample:
        """As `with_columns`. A plot `elsewhere`, which the inputs need not cover, may bring its own values."""
        columns = columns.copy()
        for name in columns if self.elsewhere.any() else ():
            lacking = self.elsewhere & columns[name].isna().to_numpy()
            if lacking.any() and (own := optional_column(self.plots, str(name), source=self.source)):
                is_number = pd.api.types.is_numeric_dtype(columns[name])
                values = (
                    numbers(self.plots, own, source=self.source) if is_number else labels(self.plots[own])
                )
                columns[name] = np.where(lacking, values, columns[name])
        return self.with_columns(columns)

    def rows(self, frame: Frame) -> pd.DataFrame:
        """A row for each plot and each zone that it lies in, with its design, as the estimators take them."""
        # Plots elsewhere need a zone like any row, but have no share in it.
        away, anywhere = self.elsewhere, frame.boundary.representative_point()
        x, y = (np.where(away, getattr(anywhere, axis), self.drawn[axis]) for axis in "xy")
        outlines = None if self.outlines is None else np.where(away, np.array(None), self.outlines)
        rows = frame.plot_zones(x, y, self.radius, outlines).join(self.drawn, on="plot")
        if "elsewhere" in rows:
            rows.loc[rows["elsewhere"], "share"] = 0.0
            rows.loc[rows.pop("elsewhere"), rows.columns.intersection(["strip"])] = None
        if "edge" in rows:
            rows["share"] *= rows.pop("edge")
        rows.attrs["source"] = self.source
        return rows


def load_plots(section: PlotsSection, area: Area, *, from_anywhere: bool = False) -> FieldSample:
    """Plots from a table or a layer. One that `sample` wrote brings its own design.

    With `from_anywhere`, those outside the area are kept.
    """
    section = with_fia_plots(section, area)
    stored = stored_design(section.file)
    if stored and stored.kind != "plots":
        raise InputError(
            f"{source_name(section.file)}: is a sample of strips, not of plots. Name it under [strips]."
        )
    text = [name for name in (section.cluster, section.pre_stratum) if name]
    plots = read_plots(
        layer_of(section.file, stored),
        crs=area.crs,
        assume_crs=section.crs or area.assumed,
        text=text,
        keep_polygons=True,
        **section.model_dump(include={"id", "x", "y"}),
    )
    plots, outlines = split_outlines(plots)
    warn_of_blurring(plots, section)
    if plots.attrs.get("assumed") and section.crs is None:
        report_doubtful_crs(plots, area)
    if section.values is not None:
        plots = _with_values(plots, section.values, section.id)
    radius = _radii(plots, section.radius or (stored.radius if stored else None) or recorded_radius(plots))
    if outlines is not None:
        radius = radii_with_outlines(plots, outlines, radius)
    drawn, design = _stored(plots, stored, section) if stored else _stated(plots, section)
    if not stored:
        places, source = drawn[["x", "y"]].to_numpy(), source_name(plots, "the plots")
        warn_of_revisits(plots, places, source)
        report_unused_design(plots, section)
        if "cluster" in drawn:
            warn_of_split_clusters(drawn["cluster"], places, source)
    inside = shapely.intersects(area.boundary, plots.geometry.to_numpy())
    zones = None
    if stored:
        check_drawn_over(stored, area)
    if stored and stored.boundary is not None and radius is not None:
        # Only here is it known where centres could fall, and so how much rarer plots are near the edge.
        zones = InclusionZones(stored.boundary.to_crs(area.crs).union_all(), stored.tract)
        x, y = drawn["x"].to_numpy(), drawn["y"].to_numpy()
        share = Outline(area.boundary).disc_areas(x, y, radius) / (np.pi * radius**2)
        drawn["edge"], inside = share * zones.plot_factors(x, y, radius), share > 1e-3
    if from_anywhere and not stored and not inside.all():
        note(
            f"{source_name(plots, 'the plots')}: {(~inside).sum():,} of {len(plots):,} plots lie outside the "
            "boundary, and serve the models alone."
        )
        drawn["elsewhere"], inside = ~inside, np.ones(len(plots), bool)
    report_outside(plots, inside, area)
    return FieldSample(
        plots[inside].reset_index(drop=True),
        plots[~inside].reset_index(drop=True),
        inside,
        None if radius is None else radius[inside],
        drawn[inside].reset_index(drop=True),
        design,
        section.design == "stratified" and not stored,
        section.two_phase,
        zones,
        drawn_in_strips=bool(stored and stored.frame == "strips"),
        outlines=None if outlines is None else outlines[inside],
    )


def standing_for_all(rows: pd.DataFrame, used: np.ndarray, source: str) -> pd.DataFrame:
    """The `used` rows, with the weight of the others in the strata that they were drawn in."""
    if used.all() or not {"pre_stratum", "probability"} <= set(rows):
        return rows[used]
    lack = f"{source}: no plot drawn in {{}} has a value, so nothing stands for that area."
    response = response_rates(rows, used, f"{lack} Fill in their values, with 0 where they are treeless.")
    return rows.assign(probability=rows["probability"] * response)[used]


def layer_of(source: Any, stored: StoredDesign | None) -> Any:
    """The plots or strips themselves, where the source is a Sample or its saved file."""
    if isinstance(source, Sample):
        return source.layer
    return stored.source if stored and stored.file else source


def with_strata_drawn(sample: FieldSample, frame: Frame, cells: pd.Series | None) -> FieldSample:
    """Complete a stratified design from the frame, whose strata have these numbers of `cells`."""
    drawn = sample.drawn.copy()
    if "pre_stratum" in drawn and "probability" in drawn:
        return sample
    if cells is None:
        raise InputError(
            f"{sample.source}: a stratified sample needs [strata], or both `pre_stratum` and `probability` columns."
        )
    if "pre_stratum" in drawn:
        drawn["pre_stratum"] = match_labels(drawn["pre_stratum"], cells.index)
    else:
        drawn["pre_stratum"] = frame.zones_at(drawn["x"].to_numpy(), drawn["y"].to_numpy())["stratum"]
        if "cluster" in drawn:
            drawn["pre_stratum"] = drawn.groupby("cluster")["pre_stratum"].transform("first")
    if "probability" not in drawn:
        if UNCLASSIFIED not in set(drawn["pre_stratum"]) and cells.get(UNCLASSIFIED, 0) < _RIM * cells.sum():
            cells = cells.drop(UNCLASSIFIED, errors="ignore")
        by_size = replace(sample.design, pre_strata=cells.to_dict())
        unit = pd.factorize(drawn.get("cluster", drawn.index))[0]
        drawn["probability"] = 1 / by_size.weights(drawn, unit, sample.source)
    return replace(sample, drawn=drawn)


def _with_values(plots: GeoDataFrame, source: object, id: str | None) -> GeoDataFrame:
    """Measurements from a table of their own, joined by plot id."""
    name, own = source_name(source, "the values"), id or plots.attrs["id"]
    wanted = [own, *ID_NAMES] if own else list(ID_NAMES)
    table = pd.DataFrame(read_table(source, text=wanted)).drop(columns="geometry", errors="ignore")
    if own is None:
        warn(
            f"{source_name(plots, 'the plots')}: has no column of plot ids, so the {len(table):,} rows of {name} are "
            "joined to the plots' row numbers, from 1. Name the column as `id`; a GeoPackage's own is 'fid'."
        )
    ids = match_labels(table.pop(find_column(table, wanted, source=name)), plot_ids(plots))
    if (wrong := ids.duplicated() | ~ids.isin(plot_ids(plots))).any():
        raise InputError(
            f"{name}: the plot ids {listed(ids[wrong].unique())} come twice, or are not in "
            f"{source_name(plots)}. Keep one row for each of its plots."
        )
    values = table.set_axis(ids).reindex(plot_ids(plots)).set_axis(plots.index)
    joined = plots.assign(**{str(column): values[column] for column in values})
    joined.attrs = plots.attrs
    return joined


def _radii(plots: GeoDataFrame, radius: float | str | None) -> np.ndarray | None:
    if isinstance(radius, str):
        radii = _positive(plots, radius)
        if (odd := radii > 8 * np.median(radii)).any():
            warn(
                f"{source_name(plots, 'the plots')}: {radius!r} is far above the median of {np.median(radii):g} m for "
                f"{odd.sum():,} of {len(odd):,} plots (first: {radii[odd][0]:g} in {row_name(plots, int(odd.argmax()))}). "
                "If that is a code for a missing value or another unit, correct it."
            )
        return radii
    return None if radius is None else np.full(len(plots), float(radius))


def _positive(plots: GeoDataFrame, column: str) -> np.ndarray:
    source = source_name(plots, "the plots")
    values = numbers(plots, column, source=source)
    if (wrong := ~(values > 0)).any():
        raise InputError(
            f"{source}: {column!r} must be above 0, and is not in {row_name(plots, int(wrong.argmax()))}. Correct it."
        )
    return values


def _places(plots: GeoDataFrame) -> pd.DataFrame:
    return pd.DataFrame({"x": plots.geometry.x, "y": plots.geometry.y})


def _stated(plots: GeoDataFrame, section: PlotsSection) -> tuple[pd.DataFrame, PlotDesign]:
    source, drawn = source_name(plots, "the plots"), _places(plots)
    for key in ("cluster", "pre_stratum"):
        if column := getattr(section, key):
            drawn[key] = labels(plots[find_column(plots, column, source=source)])
            if (empty := drawn[key].isna()).any():
                raise InputError(
                    f"{source}: {row_name(plots, int(empty.argmax()))} has no {column!r}. Fill it in."
                )
    if section.probability:
        drawn["probability"] = _positive(plots, section.probability)
    spread = {f"spread_{name}": numbers(plots, name, source=source) for name in section.spread or ()}
    kind = section.design or ("spread" if spread else "random")
    design = PlotDesign(kind="random" if kind == "stratified" else kind, spread=tuple(spread) or ("x", "y"))
    return drawn.assign(**spread), design


def _stored(
    plots: GeoDataFrame, stored: StoredDesign, section: PlotsSection
) -> tuple[pd.DataFrame, PlotDesign]:
    if stated := [
        key for key in ("cluster", "probability", "pre_stratum", "spread") if getattr(section, key)
    ]:
        raise InputError(f"{source_name(plots)}: holds its own design. Remove `{stated[0]}` under [plots].")
    rows = stored.rows(plot_ids(plots)).set_axis(plots.index)
    for remark in stored.notes:
        warn(f"{stored.name}: {remark}")
    rows = rows.rename(columns={"design_stratum": "pre_stratum"})
    if "pre_stratum" in rows:
        # Plots deleted from the layer leave their weight to the others of their stratum.
        every = stored.units.rename(columns={"design_stratum": "pre_stratum"}).set_index(stored.id_column)
        present = standing_for_all(every, every.index.isin(rows[stored.id_column]), stored.name)
        rows["probability"] = present["probability"][rows[stored.id_column]].to_numpy()
    drawn = _places(plots).join(rows.filter(regex="^(cluster|probability|pre_stratum|spread_.*)$"))
    # The user may ask for the conservative variance, or know that the sample was not kept to.
    overruled = section.design in ("random", "purposive")
    return drawn, PlotDesign(kind=str(section.design)) if overruled else stored.plot_design
