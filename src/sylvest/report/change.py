"""A survey of two dates in words: what each of its variables means, and its methods."""

from collections.abc import Iterator
from typing import Any

from sylvest.report.quantities import counted, number, percent, series, significant
from sylvest.report.results import Results
from sylvest.report.series import series_rows

STEPS = {"change": "the change", "first": "the first date", "second": "the second date", "ratio": "the ratio"}

_APPROACHES = {
    "direct": "directly, by a linear regression on the differences between the dates",
    "ratio": "as the first date's value times a predicted ratio less one, by two multiplicative models",
    "difference": "as the difference between two multiplicative models, one for each date",
}
_TERRAINS = {
    "first": "Both were measured from the first flight's terrain.",
    "second": "Both were measured from the second flight's terrain.",
    "model": "Both were measured from the terrain model that was supplied.",
    "own": "Each had its own heights above the ground, with no shared terrain.",
}


def change_models(results: Results) -> dict[str, dict[str, Any]]:
    """By the name of each net change."""
    return (results.record.get("change") or {}).get("models", {})


def change_classes(results: Results) -> list[str]:
    return list((results.record.get("change") or {}).get("classes", {}).get("codes", ()))


def meanings(results: Results) -> dict[str, str]:
    """Of the variables that a change gives, whose names the user did not choose."""
    found = dict.fromkeys(change_classes(results), "The area in this class of change.")
    stocks = len(results.record.get("series", {}).get("dates", ()))
    for rows in series_rows(results).values():
        found |= {name: f"{words}." for name, words in list(rows.items())[stocks:]}
    for net in change_models(results):
        found[net] = "The net change: the second date less the first."
        found |= {
            f"{net}_{name}": f"The part of the net change that took place in the class {name}. Its mean is "
            "per hectare of the whole area, not of that class."
            for name in change_classes(results)
        }
        found[f"{net}_by_mapped_class"] = (
            "The net change again, with the map's classes as strata. It shows the change in each mapped class."
        )
    return found


def stock_gaps(results: Results) -> Iterator[str]:
    """Why the stocks of two dates, where the survey has them, do not differ by its net change."""
    for net, (first, second) in (results.record.get("change") or {}).get("stocks", {}).items():
        rows, quantity = [results.best[name] for name in (first, second, net)], results.quantities[net]
        key = "mean" if quantity.total_unit is None else "total"
        written, unit = getattr(quantity, key), quantity.unit if key == "mean" else quantity.total_unit
        before, after, change = (row[key] for row in rows)
        if written(after - before) != written(change):
            yield (
                f"The stocks {first} and {second} differ by {written(after - before)} {unit}, and {net} is "
                f"{written(change)} {unit}. Both estimate the same change. They disagree because the stocks and "
                "the change each have a model and an estimate of their own, with an error of its own. Report "
                f"{net}, whose interval allows for the plots that the dates share. With [dates] in place of "
                "[change], every change is the difference of the stocks."
            )


def change_methods(results: Results) -> Iterator[str]:
    if not (change := results.record.get("change")):
        return
    settings = results.settings["change"]
    if change["years"]:
        yield f"The two dates lie {change['years']:g} years apart."
    if flights := change.get("flights"):
        points = series([f"{each['points']:,}" for each in flights])
        yield f"LiDAR metrics were computed from two flights, of {points} points. {_TERRAINS[change['terrain']]}"
    if classes := change.get("classes"):
        yield from _classes(settings["classes"], classes)
    for name, model in change_models(results).items():
        stated = settings["variables"][name.removesuffix("_change")]
        yield (
            f"The variable {name} was predicted from {stated['formula']} {_APPROACHES[model['approach']]}"
            f"{_fitted_by(stated, model, bool(classes))} (Næsset et al. 2013)."
        )
        if cap := stated.get("max_ratio"):
            caps = (
                [f"{each:g} in {key}" for key, each in cap.items()] if isinstance(cap, dict) else [f"{cap:g}"]
            )
            yield f"The ratio was capped at {series(caps)}."
        if once := model.get("plots_once"):
            yield (
                f"It was measured at both dates on {counted(model['plots_twice'], 'plot')} and at one on "
                f"{once:,}, so the net change is the difference of two estimates, with their covariance."
            )


def _fitted_by(stated: dict[str, Any], model: dict[str, Any], has_classes: bool) -> str:
    if not has_classes:
        return f", fitted by {stated['by']}" if stated.get("by") else ""
    steps = [model[step] for step in STEPS if step in model]
    within = {
        f"within {name} by {each['by']}" for step in steps for name, each in step.get("within", {}).items()
    }
    own = f"by the plots' {stated['by_class']} class"
    return f", fitted {series([own, *sorted(within)])}"


def _classes(stated: dict[str, Any], fitted: dict[str, Any]) -> Iterator[str]:
    if stated["rules"]:
        rules = "; ".join(f"{name} where {rule}" for name, rule in stated["rules"].items())
        yield f"Plots took the first class that applied: {rules}; otherwise {stated['otherwise']}."
    else:
        yield f"The plots' classes of change came from their column {stated['column']}."
    yield (
        f"Cells took their likeliest class by a multinomial logistic regression on {fitted['predictors']} "
        f"(Næsset et al. 2013), whose cross-validated overall accuracy was {percent(fitted['overall_accuracy'], 1)}."
    )
    if fitted["candidates"] > 1:
        yield (
            f"These predictors had the best cross-validated accuracy of {fitted['candidates']} candidates, and the "
            "choice was made anew for each plot that was held out."
        )
    tests = fitted["fit"]
    if tests["df"] > 0:
        yield (
            f"Its deviance was {significant(tests['deviance'])} (p = {number(tests['deviance_p'], 3)}) and Pearson's "
            f"chi-square {significant(tests['pearson'])} (p = {number(tests['pearson_p'], 3)}), on {tests['df']:,} "
            "degrees of freedom."
        )
