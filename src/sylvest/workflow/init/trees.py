"""The plots' tree lists, and a first [plots.trees] for them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely

from sylvest.errors import InputError
from sylvest.io.plots import ID_NAMES, plot_ids
from sylvest.io.tables import holds_numbers, labels, optional_column
from sylvest.labels import label_key
from sylvest.models.allometry.files import plot_named
from sylvest.models.allometry.plots import sum_trees
from sylvest.workflow.init.columns import responses
from sylvest.workflow.init.coverage import in_degrees
from sylvest.workflow.init.lines import CHECK, commented, line, some
from sylvest.workflow.init.names import date_of, named_together, role

_DBH = ("dbh", "diameter", "diam", "dia", "d13", "d1_3", "bhd", "dap", "d")
_COLUMNS = {
    "dbh": tuple(name + unit for name in _DBH for unit in ("", "_cm", "_mm", "_in")),
    "height": ("height", "height_m", "h", "h_m", "ht", "haut_m", "hauteur"),
    "species": (
        "species",
        "species_name",
        "latin_name",
        "scientific_name",
        "spcd",
        "sp",
        "spp",
        "essence",
        "es",
    ),
    "wood_density": ("wood_density", "wd", "wsg"),
}
_PLOT = tuple(each for each in ID_NAMES if each != "id")
_STATUS = ("status", "tree_status", "statuscd", "condition", "alive", "live", "dead", "etat")
_LIVE = ("live", "alive", "living", "l")
# West, south, east and north, roughly. The first that holds the plots and knows their species is offered.
_EQUATIONS = {
    "chave2014": (-180, -23.5, 180, 23.5),
    "lambert2005": (-141, 49, -52, 75),
    "jenkins2003": (-170, 23.5, -52, 75),
    "repola2009": (22, 59.7, 32, 70),
    "marklund1988": (4, 57.8, 32, 72),
    "forrester2017": (-11, 35, 45, 72),
}
_THICKEST_MEDIAN = 80
"""Centimetres. Above it, diameters are likelier in millimetres."""


@dataclass(frozen=True)
class FoundTrees:
    """`files` is as under [plots.trees]. `rivals` list the same plots again."""

    files: str | list[str]
    sources: list[str]
    rivals: list[str]


def is_tree_list(source: str, table: pd.DataFrame) -> bool:
    """Diameters, in a file that is named for trees or has many rows for a plot. Plots have a mean diameter."""
    dbh, plot = (optional_column(table, names, source=source) for names in (_COLUMNS["dbh"], _PLOT))
    if dbh is None or not holds_numbers(table[dbh]):
        return False
    has_species = optional_column(table, _COLUMNS["species"], source=source) is not None
    may_be_plots = role(source) == "plots" or bool(responses(table))
    is_by_tree = table[plot].nunique() < len(table) / 2 if plot else has_species and not may_be_plots
    return is_by_tree or role(source) == "trees" or role(source.rpartition("/")[0]) == "trees"


def tree_lists(
    tables: Mapping[str, pd.DataFrame], plots: gpd.GeoDataFrame, others: list[str]
) -> dict[str, FoundTrees]:
    """The lists of these plots: by year if most were listed in several years, and otherwise under ""."""
    known = {label_key(each): each for each in plot_ids(plots)} if plots.attrs.get("id") else {}
    listed = {}
    for source, table in tables.items():
        column = optional_column(
            table, [plots.attrs.get("id") or "", *_PLOT][plots.attrs.get("id") == "id" :], source=source
        )
        own = labels(table[column]).dropna().unique() if column else [plot_named(source, known) or ""]
        keys = {label_key(each) for each in own}
        if len(keys & known.keys()) > len(keys) / 2:
            listed[source] = keys

    def chosen(sources: list[str]) -> FoundTrees:
        kept, seen = [], set[str]()
        for source in sorted(
            sources, key=lambda each: (-len(listed[each]), role(each) != "trees", len(each))
        ):
            if seen.isdisjoint(listed[source]):
                kept.append(source)
                seen |= listed[source]
        rivals = [each for each in sources if each not in kept]
        return FoundTrees(named_together(sorted(kept), [*tables, *others]), kept, rivals)

    if not listed:
        return {}
    whole, years = chosen(list(listed)), sorted({date_of(each) or "" for each in listed})
    if whole.rivals and len(years) > 1 and all(len(each) == 4 for each in years):
        return {year: chosen([each for each in listed if date_of(each) == year]) for year in years}
    return {"": whole}


def trees_section(
    folder: Path, found: FoundTrees, table: pd.DataFrame, plots: gpd.GeoDataFrame, crs: object
) -> tuple[list[str], dict[str, str]]:
    """Its lines, and by variable the column that it gives the plots. `table` is the first of the lists."""
    columns = {key: optional_column(table, names, source="") for key, names in _COLUMNS.items()}
    options: dict[str, Any] = {key: own for key, own in columns.items() if own and own != key}
    doubt = f"{CHECK} every tree counts for the whole plot. For concentric circles give a `radius` by dbh, or for angle counts `baf`."
    doubt += f" Other lists are in {some(found.rivals)}." * bool(found.rivals)
    lines = ["[plots.trees]", line("file", found.files, doubt), *(line(*each) for each in options.items())]
    if units := _units(table, str(columns["dbh"]), columns["species"]):
        options["units"] = units if units == "us" else {"dbh": units}
        lines.append(
            line("units" if units == "us" else "units.dbh", units, f"{CHECK} a guess at the list's units.")
        )
    if status := optional_column(table, _STATUS, source=""):
        live = next((each for each in labels(table[status]).dropna().unique() if each.lower() in _LIVE), None)
        if live:
            options["keep"] = f"`{status}` == '{live}'"
            lines.append(line("keep", options["keep"], f"{CHECK} only these trees count."))
        else:
            lines.append(
                "# "
                + line(
                    "keep", f"`{status}` == 1", f"{CHECK} dead trees count too, until this says which live."
                )
            )
    centre = in_degrees(shapely.MultiPoint(plots.get_coordinates().to_numpy()).centroid, plots.crs or crs)
    fault = "No built-in equation is known to suit the plots' place."
    for name in (name for name, bounds in _EQUATIONS.items() if shapely.box(*bounds).contains(centre)):
        try:
            sum_trees(
                [f"{folder}/{each}" for each in found.sources],
                plots,
                equations={"agb": name},
                radius=10,
                **options,
            )
        except InputError as error:
            fault = f"With {name}: {error}"
        else:
            remark = f"{CHECK} chosen by the plots' place and species. `sylvest equations` lists others."
            return [*lines, line("equations.agb", name, remark)], {"biomass": "agb"}
    question = line("equations.agb", "", f"{CHECK} for biomass, name one of `sylvest equations`. {fault}")
    return [*lines, line("equations.basal_area", "basal_area"), *commented([question])], {
        "basal_area": "basal_area"
    }


def _units(table: pd.DataFrame, dbh: str, species: str | None) -> str | None:
    said = dbh.lower().rstrip(")] ")[-2:]
    if said == "in" or (species or "").lower() == "spcd":
        return "us"
    is_thick = said != "cm" and pd.to_numeric(table[dbh], errors="coerce").median() > _THICKEST_MEDIAN
    return "mm" if said == "mm" or is_thick else None
