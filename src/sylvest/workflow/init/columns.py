"""Which columns of the plots hold field values, and of which dates."""

import re

import pandas as pd

from sylvest.io.plots import ID_NAMES, coordinate_columns
from sylvest.io.sheets.layout import ROW_NAMES
from sylvest.io.sources import source_name
from sylvest.io.tables import holds_numbers, optional_column
from sylvest.sampling.layout import SHOWN
from sylvest.workflow.init.names import YEAR

_VARIABLES = {
    "biomass": ("agb", "biomass", "agb_ha", "agb_mg_ha", "agb_t_ha", "agbd", "biomass_ha"),
    "volume": ("volume", "vol", "vol_ha", "v_m3_ha", "gsv", "tvol"),
    "basal_area": ("basal_area", "ba", "ba_ha", "g_m2_ha", "g_ha"),
    "stems": ("stems", "stems_ha", "n_ha", "tph"),
}
RADIUS_NAMES = ("radius", "plot_radius", "radius_m")
DESIGN_NAMES = {
    "cluster": ("cluster", "cluster_id", "tract", "tract_id"),
    "probability": ("probability", "prob"),
}


def responses(plots: pd.DataFrame) -> dict[str, str]:
    """By variable, its column."""
    source = source_name(plots)
    found = {name: optional_column(plots, columns, source=source) for name, columns in _VARIABLES.items()}
    return {name: column for name, column in found.items() if column and holds_numbers(plots[column])}


def dated_responses(plots: pd.DataFrame) -> tuple[list[str], dict[str, str]]:
    """The dates of columns such as `agb_2015` or `agb_1`, and by variable the name that its columns share."""
    dates: dict[str, set[str]] = {}
    for column in plots:
        if found := re.fullmatch(rf"(.*?[^\W_])[\s_.-]*({YEAR}|(?<=_)[12])(\s*\(.*\))?", str(column)):
            dates.setdefault(found[1], set()).add(found[2])
    stems = pd.DataFrame({stem: [0] for stem, own in dates.items() if len(own) > 1})
    named = responses(stems)
    first = dates[next(iter(named.values()))] if named else set()
    return sorted(first), {name: stem for name, stem in named.items() if dates[stem] == first}


def measured(plots: pd.DataFrame) -> list[str]:
    """The columns of numbers that could be field values, those with decimals first."""
    source = plots.attrs["source"]
    design = [
        optional_column(plots, names, source=source)
        for names in (ID_NAMES, RADIUS_NAMES, *DESIGN_NAMES.values())
    ]
    taken = {"geometry", ROW_NAMES, *SHOWN, *(coordinate_columns(plots, source) or ()), *design}
    found = [
        column
        for column in plots
        if column not in taken and not column.startswith("map_") and holds_numbers(plots[column])
    ]
    return sorted(found, key=lambda each: plots[each].dtype.kind != "f")
