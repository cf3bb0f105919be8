"""A survey before it is run: its settings as a notebook table, and its design as a map."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from sylvest.estimation.display import html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sylvest.workflow.config.survey import Survey


def survey_html(survey: Survey) -> str:
    rows = _settings(survey.model_dump(exclude_unset=True, exclude_none=True), "")
    table = pd.DataFrame(rows, columns=["section", "key", "value"])
    table["value"] = table["value"].str.removeprefix(f"{survey.path.parent}{os.sep}")
    return html_table(table, survey.path.name)


def plot_survey(survey: Survey) -> Figure:
    """Reads the layers, and no points. Strips that are laid out by a spacing are known only after a run."""
    from sylvest.sampling.saved.figures import plot_design
    from sylvest.workflow.inputs.opening import load_inputs
    from sylvest.workflow.outputs.layers import zone_outlines

    inputs = load_inputs(survey)
    frame, sample = inputs.frame, inputs.sample
    return plot_design(
        frame.boundary,
        strata=zone_outlines(frame, "stratum") if "stratum" in frame.layers else None,
        strips=frame.strips.polygons if frame.strips else (),
        plots=sample.plots.geometry,
        unused=sample.every_plot.geometry[~sample.inside],
        unused_label="Outside the area",
    )


def _settings(section: Mapping[str, Any], name: str) -> Iterator[tuple[str, str, str]]:
    for key, value in section.items():
        if isinstance(value, Mapping):
            yield from _settings(value, f"{name}.{key}" if name else key)
        else:
            yield name, key, ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
