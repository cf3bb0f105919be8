"""The plots of several dates: each date's columns, and which plots are the same."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from scipy.spatial import KDTree

from sylvest.errors import InputError, listed, warn
from sylvest.io.plots import plot_ids
from sylvest.io.sources import source_name
from sylvest.io.tables import match_labels, optional_column
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.field_sample import FieldSample

# Metres: two fixes of one plot's centre under a canopy, and one place written twice.
SAME_PLOT, SAME_PLACE = 30.0, 0.5


def with_columns_of(date: str, sample: FieldSample) -> FieldSample:
    """The plots with each field value from its column for this date, as `agb` from `agb_2020`, if there is one."""
    plots, errors = sample.plots.copy(), dict(sample.errors)
    for name in sample.field_columns:
        if dated := optional_column(sample.plots, f"{name}_{date}", source=sample.source):
            column = optional_column(plots, name, source=sample.source) or name
            plots[column] = plots[dated]
            errors.pop(column, None)
            errors |= {column: errors[dated]} if dated in errors else {}
    return replace(sample, plots=plots, errors=errors)


def check_measured_anew(survey: SurveyFile, plots: Mapping[str, Any]) -> None:
    """Two dates that read one column of one table would show no change, and no error of it."""
    for (a, b), variable in product(combinations(survey.dates, 2), survey.variables.values()):
        names, source = variable.target.names, source_name(plots[a], "the plots")
        dated = [f"{name}_{date}" for name in names for date in (a, b)]
        has_own = any(optional_column(plots[a], each, source=source) for each in dated)
        if survey.dates[a].plots == survey.dates[b].plots and not has_own:
            raise InputError(
                f"{source}: gives the dates {a} and {b} the same values of {variable.target.text!r}. Give each "
                f"date its own `plots` under [dates], or columns of its own, such as {listed(dated[:2])}."
            )


def plot_numbers(samples: Mapping[str, FieldSample]) -> dict[str, np.ndarray]:
    """By date, each plot's number among the plots of all dates, in the order that they first come.

    A plot is an earlier one if it has its id and lies near it, or lies at its very place. Ids alone will not
    do, as independent samples each count from 1.
    """
    numbers, ids, places = {}, pd.Series([], dtype=object), np.zeros((0, 2))
    for date, sample in samples.items():
        own, at = pd.Series(plot_ids(sample.plots), dtype=object), sample.drawn[["x", "y"]].to_numpy()
        number = _earlier(match_labels(own, ids.unique()) if len(ids) else own, at, ids, places, sample)
        new = number < 0
        number[new] = len(ids) + np.arange(new.sum())
        ids, places = pd.concat([ids, own[new]], ignore_index=True), np.vstack([places, at[new]])
        numbers[date] = number
    return numbers


def _earlier(
    own: pd.Series, at: np.ndarray, ids: pd.Series, places: np.ndarray, sample: FieldSample
) -> np.ndarray:
    """Each plot's row among the earlier `ids` and `places`, or -1."""
    near = KDTree(at).sparse_distance_matrix(KDTree(places), SAME_PLOT, output_type="ndarray")
    pairs = pd.DataFrame(near).assign(renamed=own.to_numpy()[near["i"]] != ids.to_numpy()[near["j"]])
    known = own.isin(ids).to_numpy()
    # Where most ids lead far away, the sample was numbered anew, and those that lead near do so by chance.
    has_same_ids = 2 * (~pairs["renamed"]).sum() > known.sum()
    pairs = pairs[(~pairs["renamed"] & has_same_ids) | (pairs["v"] <= SAME_PLACE)]
    pairs = pairs.sort_values(["renamed", "v"]).drop_duplicates("i").drop_duplicates("j")
    number = np.full(len(at), -1)
    number[pairs["i"]] = pairs["j"]
    if sample.plots.attrs.get("id") and has_same_ids and (moved := known & (number < 0)).any():
        warn(
            f"{sample.source}: the plots {listed(own[moved])} lie over {SAME_PLOT:g} m from where their ids lay at "
            "an earlier date, and count as new plots. If they are the same, correct their coordinates."
        )
    return number


def _trees(dates: Mapping[str, Mapping[str, Any]]) -> Mapping[str, Any] | None:
    """The first record, and under `dates` each date's own."""
    return {**next(iter(dates.values())), "dates": dates} if dates else None


def every_date(
    samples: Mapping[str, FieldSample], numbers: Mapping[str, np.ndarray], zones: Collection[str]
) -> FieldSample:
    """Each plot once, as it first came, with the columns of each date ending in that date's name."""
    first = next(iter(samples.values()))
    firsts = np.unique(np.concatenate(list(numbers.values())), return_index=True)[1]
    id, endings = first.plots.attrs.get("id") or "plot_id", tuple(f"_{date}" for date in samples)

    def once(tables: list[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables, join="inner", ignore_index=True).iloc[firsts].reset_index(drop=True)

    def located(plots: GeoDataFrame) -> GeoDataFrame:
        return plots.filter([*zones, "geometry"]).assign(**{id: plot_ids(plots)})

    plots = once([located(each.plots) for each in samples.values()])
    columns: dict[str, pd.Series] = {}
    for date, sample in samples.items():
        own = sample.plots.drop(columns=[*zones, "geometry", sample.plots.attrs.get("id")], errors="ignore")
        for name, values in own.set_axis(numbers[date]).reindex(plots.index).items():
            dated = str(name) if str(name).endswith(endings) else f"{name}_{date}"
            columns[dated] = columns[dated].combine_first(values) if dated in columns else values
    plots = plots[[id, *plots.columns.drop(id)]].join(pd.DataFrame(columns).drop(columns=id, errors="ignore"))
    plots.attrs = first.plots.attrs | {"id": id}
    outside = pd.concat([located(each.outside) for each in samples.values()]).drop_duplicates("geometry")
    radii = [each.radius for each in samples.values() if each.radius is not None]
    outlines = [
        np.full(len(each.plots), None) if each.outlines is None else each.outlines
        for each in samples.values()
    ]
    return replace(
        first,
        plots=plots,
        outside=outside.reset_index(drop=True),
        inside=np.arange(len(plots) + len(outside)) < len(plots),
        radius=np.concatenate(radii)[firsts] if len(radii) == len(samples) else None,
        drawn=once([each.drawn for each in samples.values()]),
        outlines=np.concatenate(outlines)[firsts]
        if any(e.outlines is not None for e in samples.values())
        else None,
        field_columns=(),
        errors={},
        stems=None,
        positions=None,
        pixels={},
        trees=_trees({date: each.trees for date, each in samples.items() if each.trees}),
        notes=tuple(dict.fromkeys(note for each in samples.values() for note in each.notes)),
        metric_settings={
            f"{name}_{date}": each
            for date, own in samples.items()
            for name, each in own.metric_settings.items()
        },
    )
