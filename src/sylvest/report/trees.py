"""What the report says of a tree list: its equations, what was filled in or left out, and which errors count."""

from collections.abc import Iterator, Mapping
from typing import Any

from sylvest.report.quantities import counted, series

_EXCLUDED = {
    "not kept": "that do not meet the condition {keep}",
    "no size": "with no size, taken to mark a treeless plot",
    "too thin": "thinner than the smallest dbh of the plots",
    "too far": "beyond the radius for their size",
}


def tree_methods(record: Mapping[str, Any]) -> Iterator[str]:
    for date, trees in tree_lists(record):
        yield f"{date}{trees['counted']:,} of the {counted(trees['listed'], 'tree')} in {trees['file']} were counted."
        for name, each in trees["equations"].items():
            source = each["source"] or "the survey's own"
            yield f"The plots' {name} is by {each['equation']} ({source}), whose error is {each['error']}."
            if set(each.get("routes", ())) - {"species", "all species"}:
                yield f"Trees took its equations by {_routes(each)}."
            if beyond := each.get("out_of_range"):
                share = each["out_of_range_share"]
                yield f"Outside its range of dbh, and so extrapolated: {counted(beyond, 'tree')}, with {share:.1%} of the mass."
        for each in trees["heights"]:
            if curve := each.get("curve"):
                yield f"Heights, with a curve fitted to {curve['sample_trees']:,} sample trees: {_routes(each)}."
        for each in trees["wood_density"]:
            if each["source"]:
                yield f"Wood density ({each['source']}): {_routes(each)}."


def excluded_trees(record: Mapping[str, Any]) -> Iterator[str]:
    for date, trees in tree_lists(record):
        for key, count in trees["excluded"].items():
            yield f"{date}{counted(count, 'tree')} {_EXCLUDED[key].format(keep=trees['keep'])}."


def omitted_tree_errors(record: Mapping[str, Any]) -> Iterator[str]:
    if exact := _equations(record, included=False):
        yield f"That of the equations of {series(exact)}, which have no stated error and are taken as exact."
    if record.get("trees"):
        yield "Any bias from using an equation or a wood density far from where it was measured."


def covered_errors(record: Mapping[str, Any]) -> str:
    """What the intervals hold beside the error of sampling."""
    included, exact = (_equations(record, included=each) for each in (True, False))
    curves = any("curve" in each for _, trees in tree_lists(record) for each in trees["heights"])
    parts = [f"the equations of {series(included)}"] * bool(included) + ["the height curve"] * curves
    if not parts:
        return "no error of measurement, allometry or plot position"
    rest = f"the equations of {series(exact)} or of " * bool(exact)
    return f"the error of {' and '.join(parts)}, but no error of {rest}plot position"


def _equations(record: Mapping[str, Any], *, included: bool) -> list[str]:
    every = (pair for _, trees in tree_lists(record) for pair in trees["equations"].items())
    return list(dict.fromkeys(name for name, each in every if each["error_included"] == included))


def tree_lists(record: Mapping[str, Any]) -> list[tuple[str, Mapping[str, Any]]]:
    """Each list, after the words for its date or its survey."""
    if not (trees := record.get("trees")):
        return []
    if "surveys" in trees:
        return [(f"In the survey '{name}': ", each) for name, each in trees["surveys"].items()]
    return [(f"At the date {date}: ", each) for date, each in trees.get("dates", {}).items()] or [("", trees)]


def _routes(entry: Mapping[str, Any]) -> str:
    return ", ".join(f"{route} ({count:,})" for route, count in entry["routes"].items())
