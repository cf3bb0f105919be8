"""A finished results folder, read back."""

import json
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import Any

import pandas as pd
import shapely

from sylvest.estimation.figures import MULTIPLES, level_of, of_whole
from sylvest.io.layers import list_layers, read_features
from sylvest.io.outputs import safe_name
from sylvest.io.tables import numbers, read_table
from sylvest.io.vectors import distinct_names
from sylvest.report.quantities import Quantity

LAYERS = "survey.gpkg"
SHIFTS = "plot_shifts"
COMPARISON = "comparison.csv"
DATE_COVARIANCE = "date_covariance.csv"
CARBON, BUDGET = "carbon.csv", "error_budget.csv"


@dataclass(frozen=True, eq=False)
class Results:
    """`record` is run.json. `layers` are those of survey.gpkg, whose `estimates` are estimates.csv."""

    folder: Path
    record: dict[str, Any]
    layers: dict[str, pd.DataFrame]

    @property
    def estimates(self) -> pd.DataFrame:
        return self.layers["estimates"]

    @property
    def settings(self) -> dict[str, Any]:
        """survey.toml with its defaults. A result that was made in a notebook has none."""
        return self.record.get("settings") or {}

    @property
    def level(self) -> str:
        """Of the intervals, as "90%"."""
        return level_of(self.estimates)

    @property
    def title(self) -> str:
        """The survey file's name, or where that is the usual one, its folder's."""
        file = PureWindowsPath(self.record.get("survey") or "")  # which takes either kind of slash
        name = file.parent.name if file.stem == "survey" else file.stem
        return f"Forest survey: {name}" if name else "Forest survey"

    @cached_property
    def boundary(self) -> shapely.Geometry:
        return self.layers["boundary"].geometry.iloc[0]

    @property
    def domain_layers(self) -> dict[str, str]:
        """Each layer of domains, and its name in survey.gpkg."""
        names = self.record["area"]["domains"]
        return dict(zip(names, distinct_names(safe_name(f"domain_{name}") for name in names), strict=True))

    @cached_property
    def rows(self) -> dict[str, pd.DataFrame]:
        """The estimates of each variable. A net change comes before its classes and parts."""
        found = {str(name): rows for name, rows in self.estimates.groupby("variable", sort=False)}
        return {name: found[name] for name in (self.record.get("change") or {}).get("models", ())} | found

    @cached_property
    def best(self) -> dict[str, pd.Series]:
        """Each variable's recommended estimate of the whole area."""
        return {name: of_whole(rows[rows["recommended"]]).iloc[0] for name, rows in self.rows.items()}

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        return {name: self._quantity(name) for name in self.rows}

    @cached_property
    def independent(self) -> list[str]:
        """The variables, without those that are only a multiple of another."""
        own = {*self.record["variables"], *self.settings.get("ratios", ())}
        return [name for name in self.rows if name in own or not name.endswith(MULTIPLES)]

    def is_assisted(self, variable: str) -> bool:
        """Whether predictions enter its estimates."""
        return not set(self.rows[variable]["estimator"]) <= {"field", "poststratified"}

    def on_plots(self, variable: str, what: str) -> pd.Series | None:
        """The plots' `observed`, `predicted` or `held_out` values."""
        return self.layers["plots"].get(f"{variable}_{what}")

    @cached_property
    def audit(self) -> pd.DataFrame | None:
        """Only the record tells this run's audit from one that an earlier run left."""
        if not self.record.get("audit"):
            return None
        return read_table(self.folder / "audit.csv", text=("variable", "domain", "stratum"))

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The run's further tables, by file."""
        files = [file for file in self.record.get("tables", []) if file != "audit.csv"]
        return {
            file: read_table(self.folder / file, text=("variable", "domain", "stratum", "other"))
            for file in files
        }

    @cached_property
    def carbon(self) -> pd.DataFrame | None:
        """The recommended rows of carbon.csv."""
        if "carbon" not in self.record:
            return None
        keys = ("variable", "domain", "stratum", "estimator", "notes", "unit")
        table = read_table(self.folder / CARBON, text=keys).fillna({"notes": ""})
        best = numbers(table, "recommended", source=CARBON) == 1
        return table[best].assign(recommended=True)

    @cached_property
    def budget(self) -> pd.DataFrame:
        return read_table(self.folder / BUDGET, text=("variable", "domain", "stratum", "source"))

    def _quantity(self, name: str) -> Quantity:
        unit, observed = self.record["units"].get(name, ""), self.on_plots(name, "observed")
        is_indicator = observed is not None and set(observed.dropna()) == {0, 1}
        is_share = unit == "share" or (not unit and is_indicator)
        return Quantity.of(self.best[name], unit, is_share=is_share)


def read_results(folder: Path) -> Results:
    record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    file = folder / LAYERS
    layers = {name: read_features(f"{file}|layername={name}") for name in list_layers(file)}
    estimates = layers["estimates"]
    layers["estimates"] = estimates.assign(notes=estimates["notes"].fillna(""))
    if "strata" in layers:
        # The classes of a change map are strata of one variable, and none of the survey's.
        own = estimates.loc[estimates["variable"].isin(list(record["variables"])), "stratum"]
        layers["strata"] = layers["strata"][layers["strata"]["name"].isin(own)]
    return Results(folder, record, layers)


def plain_notes(notes: str) -> list[str]:
    """A row's notes, without the two figures that the report gives a place of their own."""
    elsewhere = r"the random-sampling formula gives|the model's coefficients give"
    return [note for note in notes.split("; ") if note and not re.match(elsewhere, note)]
