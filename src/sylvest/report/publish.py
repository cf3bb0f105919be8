"""What a person reads, made from what a run has written."""

import os
from collections.abc import Sequence
from pathlib import Path

from sylvest.lidar.positions.view import PlotView
from sylvest.report.page import write_page
from sylvest.report.qgis_project import write_project
from sylvest.report.rasters import read_previews
from sylvest.report.results import read_results
from sylvest.report.workbook import write_workbook

REPORT, WORKBOOK, PROJECT = FILES = ("report.html", "estimates.xlsx", "survey.qgz")


def publish(folder: str | os.PathLike[str], views: Sequence[PlotView] = ()) -> None:
    """Write the report, the workbook and the QGIS project into a results folder. None of them names it.

    `views` are plots for the report to show, since the folder holds no points.
    """
    results = read_results(Path(folder))
    previews = read_previews(results)
    write_page(results, previews, results.folder / REPORT, views)
    write_workbook(results, results.folder / WORKBOOK)
    write_project(results, previews, results.folder / PROJECT)
