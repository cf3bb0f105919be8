"""What a verifier asks for: the dates, what was left out, and the errors that the intervals do not include."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sylvest.estimation.registry import ESTIMATORS
from sylvest.io.visits import field_dates
from sylvest.report.quantities import counted, series, significant
from sylvest.report.results import Results
from sylvest.report.trees import excluded_trees, omitted_tree_errors

_POOLS = {"belowground": "biomass below ground", "dead_wood": "dead wood", "litter": "litter", "soil": "soil"}
_SLIVER = 1e-6  # hectares


@dataclass(frozen=True)
class Verification:
    dates: list[tuple[str, str]]
    excluded: list[str]
    errors: list[str]


def verification(results: Results, deliveries: Sequence[Mapping[str, Any]]) -> Verification:
    return Verification(list(_dates(results, deliveries)), list(_excluded(results)), list(_errors(results)))


def _dates(results: Results, deliveries: Sequence[Mapping[str, Any]]) -> Iterator[tuple[str, str]]:
    for number, delivery in enumerate(deliveries, 1):
        days = dict.fromkeys(filter(None, (delivery["total"][key] for key in ("first_date", "last_date"))))
        known = (
            f"{' to '.join(days)}, by the points' GPS times"
            if days
            else "Not known: the points' GPS times hold no date"
        )
        yield f"Flight {number}" if len(deliveries) > 1 else "Flight", known
    if not deliveries and any(each["kind"] != "metrics" for each in results.record["maps"]):
        yield "Predictors", "Not known: they did not come from point clouds that this run checked"
    columns = field_dates(results.layers["plots"])
    for column, span in columns.items():
        yield "Field work", f"{' to '.join(dict.fromkeys(span))}, by the plots' column {column}"
    if not columns:
        yield "Field work", "Not known: the plots have no column named date or year"


def _excluded(results: Results) -> Iterator[str]:
    record, plots = results.record, results.record["plots"]
    if plots["outside_area"]:
        yield f"{counted(plots['outside_area'], 'plot')} outside the area."
    if plots["in_strips"] and (unflown := plots["in_area"] - plots["in_strips"]):
        yield f"{counted(unflown, 'plot')} outside the strips, from the estimates that use the strips."
    for name, variable in record["variables"].items():
        if (lacking := plots["in_area"] - variable["plots"]) and not (
            plots["two_phase"] or "series" in record
        ):
            yield f"{counted(lacking, 'plot')} with no value of {name}, for which the others stand."
        if variable.get("missing_ha", 0) > _SLIVER:
            yield f"The predictions of {name} on {significant(variable['missing_ha'])} ha without predictors. That land stays in the area."
    yield from excluded_trees(record)
    pools = record.get("carbon", {}).get("pools")
    if absent := [words for name, words in _POOLS.items() if pools and f"{name}_carbon" not in pools]:
        yield f"The carbon in {series(absent)}, for which the survey file gives nothing."


def _errors(results: Results) -> Iterator[str]:
    record = results.record
    if not record.get("trees"):
        yield "Those of the equations and measurements behind the plots' values, which were given ready-made."
    elif ready := [
        f"'{name}'" for name in record["plots"].get("surveys", ()) if name not in record["trees"]["surveys"]
    ]:
        yield f"Those of the equations and measurements behind the ready-made values of {series(ready)}."
    yield from omitted_tree_errors(record)
    factors = record.get("carbon", {}).get("factors", {})
    if exact := [name for name, each in factors.items() if not each["se"]]:
        yield f"Those of {series(exact)} under Carbon, for which no standard error was given."
    changes = results.settings.get("change", {}).get("variables", {})
    for name, variable in (*record["variables"].items(), *changes.items()):
        if fraction := variable.get("carbon_fraction"):
            yield f"That of the carbon fraction {fraction:g} of {name}, which has no source in the survey file."
    if trusted := [name for name, row in results.best.items() if ESTIMATORS[row["estimator"]].trusts_model]:
        yield f"Any bias of the model in {series(trusted)}."
    yield "Those of the plots' positions, of the boundary and of the zones' outlines."
    yield "Any departure in the field from the stated design, and any mistake that is the same on every plot."
