"""Which file holds the plots, and whether they were measured once or at several dates."""

from dataclasses import dataclass, replace
from pathlib import Path

from sylvest.errors import InputError
from sylvest.io.plots import ID_NAMES, plot_ids
from sylvest.io.tables import match_labels, optional_column
from sylvest.sampling.saved.stored import stored_design
from sylvest.workflow.init.columns import dated_responses, measured, responses
from sylvest.workflow.init.discovery import FolderContents
from sylvest.workflow.init.lines import CHECK, some
from sylvest.workflow.init.names import date_of, role, undated
from sylvest.workflow.init.trees import FoundTrees, tree_lists


@dataclass(frozen=True)
class FieldVisit:
    """One date's field work. `values` is the table that goes with a drawn sample, and `responses` its columns."""

    date: str | None
    plots: str
    values: str | None
    trees: FoundTrees | None
    responses: dict[str, str]


def field_visits(folder: Path, found: FolderContents) -> tuple[list[FieldVisit], str]:
    """The visits in order of time, and any doubt about the choice of plots."""
    values = {
        source: _values_of(source, found) for source in found.plots if stored_design(f"{folder}/{source}")
    }
    faulty = [each for each in found.unread if role(each) == "plots" and each not in values.values()]
    if not found.plots:
        trees = f" The trees in {some(list(found.trees))} need one with a row for each plot." * bool(
            found.trees
        )
        raise InputError(
            "\n".join(found.unread[source] for source in faulty[:5])
            or f"{folder}: holds no field plots. Add a table with columns `x` and `y`, or a layer of points.{trees}"
        )
    # A field sheet has coordinates too, but only the sample's own file has the design.
    ranks = {
        source: (
            not (responses(plots) or dated_responses(plots)[0] or values.get(source)),
            source not in values and role(source) != "plots",
        )
        for source, plots in found.plots.items()
        if source not in values.values()
    }
    best = min(ranks, key=lambda each: (ranks[each], each not in values, each.count("/"), len(each)))
    rivals = [each for each in ranks if ranks[each][0] == ranks[best][0]]
    years = {
        date: each
        for each in rivals
        if undated(each) == undated(best) and len(date := date_of(each) or "") == 4
    }
    own = [years[date] for date in sorted(years)] if len(years) > 1 else [best]
    rivals = [each for each in rivals if each not in own]
    doubt = f"{CHECK} are these the plots? Others are in {some(rivals)}." if rivals else ""
    if len(own) == 1:
        visits = _visits_in(best, values.get(best), found)
    else:
        visits = [_own_visit(each, values.get(each), found) for each in own]
        # A sample may be drawn already, and not yet measured.
        visits = [each for each in visits if each.responses or each.values or each.trees] or visits
    if faulty and any(ranks[best]) and not visits[0].trees:
        doubt = f"{CHECK} are these the plots? {found.unread[faulty[0]]}"
    return visits, doubt


def _visits_in(source: str, values: str | None, found: FolderContents) -> list[FieldVisit]:
    """One file of plots may have several dates, in its columns or in its tree lists."""
    table, date = {**found.plots, **found.tables}[values or source], date_of(source)
    lists = tree_lists(found.trees, found.plots[source], found.other_tables)
    visit = FieldVisit(date, source, values, lists.get(date or "") or lists.get(""), responses(table))
    dates, shared = dated_responses(table)
    if dates:
        return [replace(visit, date=each, responses=shared) for each in dates]
    if len(lists) > 1 and not visit.responses:
        return [replace(visit, date=year, trees=each) for year, each in lists.items()]
    return [visit]


def _own_visit(source: str, values: str | None, found: FolderContents) -> FieldVisit:
    """One of several files of plots. Permanent ids fit another year's values too, so the names must agree."""
    date = date_of(source)
    values = values if values and date_of(values) == date else None
    own = {each: table for each, table in found.trees.items() if date_of(each) == date}
    trees = tree_lists(own, found.plots[source], [*found.trees, *found.other_tables]).get("")
    return FieldVisit(
        date, source, values, trees, responses({**found.plots, **found.tables}[values or source])
    )


def _values_of(sample: str, found: FolderContents) -> str | None:
    """The one table whose ids are all a drawn sample's, if the sample's own layer has no field values."""
    ids, fitting = plot_ids(found.plots[sample]), []
    for source, table in {**found.plots, **found.tables}.items():
        column = optional_column(table, ID_NAMES, source=source)
        if column and not source.lower().endswith(".gpkg") and measured(table):
            own = match_labels(table[column], ids)
            fitting += [source] * bool(own.is_unique and own.isin(ids).all())
    fitting = [each for each in fitting if date_of(each) == date_of(sample)] or fitting
    return fitting[0] if len(fitting) == 1 and not responses(found.plots[sample]) else None
