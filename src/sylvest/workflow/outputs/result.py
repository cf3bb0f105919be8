"""What `run` and `estimate` give, and the files that it is saved as."""

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import pandas as pd
from geopandas import GeoDataFrame
from matplotlib.figure import Figure

from sylvest.errors import InputError, listed, suggest, warn
from sylvest.estimation.carbon.budget import error_budget
from sylvest.estimation.figures import headline, inventory_html, of_whole, plot_inventory
from sylvest.estimation.results import Inventory, group_covariances
from sylvest.io.outputs import safe_name, whole_folder
from sylvest.io.plots import plot_ids
from sylvest.io.tables import write_csv
from sylvest.io.vectors import write_layers
from sylvest.labels import label_positions
from sylvest.models.model import Model
from sylvest.models.saving import json_text
from sylvest.progress import progress
from sylvest.report.publish import FILES, publish
from sylvest.report.results import BUDGET, CARBON, SHIFTS
from sylvest.workflow.analysis.estimating import Analysis
from sylvest.workflow.analysis.findings import Findings
from sylvest.workflow.analysis.positions import outlier_views
from sylvest.workflow.inputs.positions import plot_view
from sylvest.workflow.outputs.covariances import covariance_tables
from sylvest.workflow.outputs.layers import plot_layer, survey_layers
from sylvest.workflow.outputs.maps import METRICS, write_maps
from sylvest.workflow.outputs.record import describe

AUDIT = "audit.csv"
SUMMARY = ["variable", "domain", "stratum", "estimator", "mean", "se_mean", "ci_low", "ci_high", "n_plots"]


class Result:
    """The estimates of a survey, with what they rest on, from `run` and `estimate`.

    `result["biomass"]` is one variable's `Inventory`, and `in` and `for` go over the variables. A pickled
    result keeps all but `.view_plot()` and `.save()`.

    Attributes:
        warnings: The text of each warning that the run gave.
    """

    warnings: tuple[str, ...]

    def __init__(self, findings: Findings, warnings: Sequence[str], workers: int | None = None) -> None:
        self._findings: Findings | None = findings
        self._workers, self._table, self._tables = workers, findings.table, findings.tables
        self._inventories, self._units = findings.inventories, findings.units
        self._models = findings.analysis.models
        self._plots = plot_layer(findings.analysis)
        self._stands, self._pools, self._carbon = findings.stands, findings.pools, findings.carbon
        self._covariances = covariance_tables(findings)
        self._shifts = _shift_layers(findings).get(SHIFTS)
        self.warnings = tuple(warnings)

    @property
    def table(self) -> pd.DataFrame:
        """The rows of estimates.csv."""
        return self._table.copy()

    @property
    def models(self) -> dict[str, Model]:
        """Each variable's `Model`, by the variable's name."""
        return dict(self._models)

    @property
    def plots(self) -> GeoDataFrame:
        """The plots with their predictors, zones and predictions."""
        return self._plots.copy()

    @property
    def plot_shifts(self) -> GeoDataFrame | None:
        """The rows of plot_shifts.csv, as points, if [positions] has a `search`."""
        return None if self._shifts is None else self._shifts.copy()

    @property
    def stands(self) -> GeoDataFrame | None:
        """The rows of stands.csv with their polygons, if the survey has stands."""
        return self._stands and self._stands.stands.copy()

    @property
    def stand_groups(self) -> pd.DataFrame | None:
        """The rows of stand_groups.csv, if the stands have a `group`."""
        return None if self._stands is None or self._stands.groups is None else self._stands.groups.copy()

    @property
    def audit(self) -> pd.DataFrame | None:
        """The rows of audit.csv, if the run was audited."""
        return self._tables.get(AUDIT)

    @property
    def carbon(self) -> pd.DataFrame | None:
        """The rows of carbon.csv, if the survey has [carbon]. `result["total_carbon"]` is a pool's `Inventory`."""
        return None if self._carbon is None else self._carbon.copy()

    @property
    def error_budget(self) -> pd.DataFrame:
        """The rows of error_budget.csv."""
        return _budget([*self._inventories.values(), *self._pools.values()])

    def __getitem__(self, variable: str) -> Inventory:
        inventories = {**self._inventories, **self._pools}
        if variable not in inventories:
            raise InputError(f"The result has no variable {variable!r}. {suggest(variable, inventories)}")
        return inventories[variable]

    def __contains__(self, variable: object) -> bool:
        return variable in self._inventories or variable in self._pools

    def __iter__(self) -> Iterator[str]:
        return iter(self._inventories)

    def __len__(self) -> int:
        return len(self._inventories)

    def __getstate__(self) -> dict[str, Any]:
        """The cells stay behind, as they are read from this machine's files."""
        return self.__dict__ | {"_findings": None}

    def __deepcopy__(self, _: object = None) -> Self:
        """It never changes, and so is its own copy."""
        return self

    __copy__ = __deepcopy__

    def save(self, out: str | os.PathLike[str]) -> None:
        """Write the tables, maps, report and QGIS project into the folder `out`."""
        if self._findings is None:
            raise InputError(
                "A result that was pickled has no cells to draw maps from. Save it before pickling."
            )
        with whole_folder(out, inputs=self._findings.inputs) as staging:
            write_outputs(self._findings, self.warnings, staging, self._workers)
            warn_of_leftovers(Path(out), staging)

    def plot(self) -> Figure:
        """The recommended estimates with their intervals, and the estimators compared."""
        return plot_inventory(self._table, self._units)

    def view_plot(self, plot: str | int) -> Figure:
        """The echoes of a plot from above and from two sides, with its mapped trees.

        Args:
            plot: The plot's id, or its row number from 1 where the plots have no ids.
        """
        if self._findings is None:
            raise InputError("A result that was pickled has no points to show. Run the survey again.")
        sample = self._findings.analysis.sample
        ids = list(plot_ids(sample.plots))
        if (number := int(label_positions([str(plot)], ids)[0])) < 0:
            raise InputError(f"{sample.source}: has no plot {plot!r} in the area. {suggest(str(plot), ids)}")
        return plot_view(sample, number).figure()

    def _repr_html_(self) -> str:
        return inventory_html(self._table)

    def __repr__(self) -> str:
        return headline(self._table)[SUMMARY].to_string(index=False)


@progress("Writing the outputs")
def write_outputs(findings: Findings, warnings: Sequence[str], folder: Path, workers: int | None) -> None:
    analysis = findings.analysis
    for file, table in (
        {"estimates.csv": findings.table, BUDGET: _budget(findings.every_inventory.values())}
        | ({} if findings.carbon is None else {CARBON: findings.carbon})
        | covariance_tables(findings)
        | _tally_tables(analysis)
        | _group_tables(findings)
        | dict(findings.tables)
    ).items():
        write_csv(table, folder / file)
    for name, model in analysis.models.items():
        model.save(folder / f"{safe_name(name)}_model.json")
    with_metrics = findings.with_metrics and bool(analysis.predictors.names)
    write_maps(analysis, findings.maps, folder, metrics=with_metrics, workers=workers)
    further = _stand_layers(findings) | _shift_layers(findings)
    for name, layer in further.items():
        write_csv(layer.drop(columns="geometry", errors="ignore"), folder / f"{name}.csv")
    write_layers(folder / "survey.gpkg", survey_layers(analysis, findings.table) | further)
    details = pd.concat([each.details for each in findings.inventories.values()], ignore_index=True)
    record = describe(analysis, findings.inputs, every_checksum=bool(findings.pools)) | dict(findings.record)
    record |= {
        "units": findings.units,
        "tables": list(findings.tables),
        "variance": {name: _variance_sources(each) for name, each in findings.inventories.items()},
        "methods": {
            name: {estimator: result.method for estimator, result in each.results.items()}
            for name, each in findings.inventories.items()
        },
        "maps": [each.record() for each in findings.maps],
        "metrics": METRICS if with_metrics else None,
        "whole_area": of_whole(details).to_dict("records"),
        "outputs": sorted([*(file.name for file in folder.iterdir()), "run.json", *FILES]),
        "warnings": list(warnings),
    }
    (folder / "run.json").write_text(json_text(record, indent=2), encoding="utf-8")
    publish(folder, outlier_views(analysis))


def warn_of_leftovers(out: Path, staging: Path) -> None:
    """An earlier run's files that this one does not replace stay where they are, but must not pass for new."""
    try:
        earlier = json.loads((out / "run.json").read_text(encoding="utf-8"))["outputs"]
        stale = [name for name in earlier if (out / name).exists() and not (staging / name).exists()]
    except (OSError, ValueError, LookupError, TypeError):
        return
    if stale:
        warn(f"{out}: {listed(stale)} are left from an earlier run, and are no part of this one's results.")


def _budget(inventories: Iterable[Inventory]) -> pd.DataFrame:
    return pd.concat(map(error_budget, inventories), ignore_index=True)


def _variance_sources(inventory: Inventory) -> dict[str, dict[str, float]]:
    """For the whole area, by estimator."""
    return {
        estimator: {source: part.variances[0] for source, part in result.error.sources.items()}
        for estimator, result in inventory.results.items()
        if result.at[0] == 0
    }


def _stand_layers(findings: Findings) -> dict[str, pd.DataFrame]:
    if (found := findings.stands) is None:
        return {}
    return {"stands": found.stands} | ({} if found.groups is None else {"stand_groups": found.groups})


def _shift_layers(findings: Findings) -> dict[str, pd.DataFrame]:
    found = findings.analysis.sample.positions
    if found is None or (layer := found.layer) is None:
        return {}
    return {SHIFTS: layer.assign(x=layer.geometry.x, y=layer.geometry.y)}


def _group_tables(findings: Findings) -> dict[str, pd.DataFrame]:
    tables = [group_covariances(each) for each in findings.inventories.values() if each.targets.merged]
    return {"group_covariance.csv": pd.concat(tables)} if tables else {}


def _tally_tables(analysis: Analysis) -> dict[str, pd.DataFrame]:
    """The three tables from which `sylvest estimate strips` repeats the estimates."""
    if not (tallies := analysis.tallies):
        return {}
    plots = [analysis.measured_rows(name).assign(variable=name) for name in tallies]
    return {
        "tally.csv": pd.concat([tally.to_table(name, analysis.strips) for name, tally in tallies.items()]),
        "tally_plots.csv": pd.concat(plots).assign(plot=lambda rows: rows["plot"] + 1),
        "tally_strata.csv": analysis.sizes,
    }
