"""A survey before it is run: its settings as a notebook table, and its design as a map."""

import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from sylvest.estimation.display import html_table
from sylvest.io.remote.address import redacted
from sylvest.sampling.saved.figures import plot_design
from sylvest.workflow.config.survey_file import SurveyFile
from sylvest.workflow.inputs.opening import load_inputs
from sylvest.workflow.outputs.layers import zone_outlines

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Survey(SurveyFile):
    """A survey.toml as `load_survey` read it, with its sections as attributes.

    Attributes:
        path: The survey file.
    """

    def plot(self) -> "Figure":
        """A map of the boundary, strata, strips and plots. Strips laid out by a spacing show only after a run."""
        inputs = load_inputs(self)
        frame, sample = inputs.frame, inputs.sample
        return plot_design(
            frame.boundary,
            strata=zone_outlines(frame, "stratum") if "stratum" in frame.layers else None,
            strips=frame.strips.polygons if frame.strips else (),
            plots=sample.plots.geometry,
            unused=sample.every_plot.geometry[~sample.inside],
            unused_label="Outside the area",
        )

    def _repr_html_(self) -> str:
        rows = _settings(redacted(self.model_dump(exclude_unset=True, exclude_none=True)), "")
        table = pd.DataFrame(rows, columns=["section", "key", "value"])
        table["value"] = table["value"].str.removeprefix(f"{self.path.parent}{os.sep}")
        return html_table(table, self.path.name)


def load_survey(path: str | os.PathLike[str]) -> Survey:
    """Read a survey.toml, as a `Survey`. No other file is opened.

    Args:
        path: The survey file, or its folder.

    In the demo's folder:

    >>> sv.load_survey("survey.toml").plots.radius
    8.92
    """
    return Survey.read(path)


def _settings(section: Mapping[str, Any], name: str) -> Iterator[tuple[str, str, str]]:
    for key, value in section.items():
        if isinstance(value, Mapping):
            yield from _settings(value, f"{name}.{key}" if name else key)
        else:
            yield name, key, ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
