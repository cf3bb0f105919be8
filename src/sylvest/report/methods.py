"""The methods of one run in words, each sentence drawn from that run's record."""

import math
from collections.abc import Iterator
from typing import Any

from sylvest.estimation.registry import ESTIMATORS
from sylvest.report.change import change_methods, meanings
from sylvest.report.glossary import REFERENCES
from sylvest.report.quantities import counted, number, percent, series, significant
from sylvest.report.results import SHIFTS, Results
from sylvest.report.series import series_methods
from sylvest.report.trees import covered_errors, tree_methods

_PLOT_DESIGNS = {
    "random": "random sample",
    "systematic": "systematic sample on a grid",
    "spread": "well-spread sample",
}
_STRIP_DESIGNS = {
    "random": "a simple random sample",
    "systematic": "a systematic sample",
    "pps": "a sample with unequal probabilities",
}
_HEIGHTS = {
    "above_ground": "The files' z values were taken as heights above the ground.",
    "ground_classes": "Heights were measured from a terrain made of the echoes that the files class as ground.",
    "classified_ground": "Heights were measured from ground found by progressive TIN densification "
    "(Axelsson 2000).",
    "terrain_model": "Heights were measured from the terrain model that was supplied.",
}
_BETWEEN_STRIPS = {
    "random": "by the formula for simple random sampling without replacement",
    "systematic": "from successive differences between neighbouring strips (Wolter 2007), which is an "
    "approximation, as a systematic sample has no unbiased variance estimator",
    "pps": "by an approximation for unequal probabilities (Deville 1999)",
}
_WEIGHTINGS = {
    "design": "by their inclusion probabilities, across all strips",
    "strip": "so that each strip's plots stand for that strip",
}
_VARIOGRAM = (
    "It was then reduced to the share that even spacing leaves, by the variogram of the predictions along the "
    "strips, except where a row's notes say otherwise, and a term was added for any trend across them."
)
_SLIVER = 1e-6  # hectares


def methods(results: Results) -> list[str]:
    """Paragraphs on the design, the predictors and models, and the estimation."""
    paragraphs = (
        [*_area(results), *_plots(results), *_strips(results.record), *_profiles(results)],
        [*_predictors(results), *_shifts(results), *change_methods(results), *_models(results)],
        [
            *series_methods(results),
            *_estimators(results),
            *_variances(results),
            *_derived(results),
            assumption(results),
        ],
    )
    return [" ".join(sentences) for sentences in paragraphs if sentences]


def _shifts(results: Results) -> Iterator[str]:
    if SHIFTS in results.layers and (moved := results.layers[SHIFTS]["applied"].sum()):
        yield (
            f"The predictors of {counted(moved, 'plot')} were taken where the mapped stems correlate best with the "
            "canopy (after Monnet and Mermin 2014), and the design kept the recorded positions."
        )


def references(paragraphs: list[str]) -> list[str]:
    return sorted(entry for cited, entry in REFERENCES.items() if any(cited in each for each in paragraphs))


def assumption(results: Results) -> str:
    record = results.record
    errors = f"The intervals cover sampling error, and {covered_errors(record)}."
    if record["plots"]["design"] == "purposive":
        return (
            "The plots were declared not to be a probability sample, which design-based estimates assume. "
            "The recommended estimates therefore hold only if the model does, throughout the area, and their "
            f"intervals include no bias of the model, and {covered_errors(record)}."
        )
    sampled = "plots and the strips" if record["strips"] else "plots"
    sampled = "first-phase points and the plots" if record["plots"]["two_phase"] else sampled
    return (
        f"The estimates assume that the {sampled} are a probability sample, drawn by the design stated "
        f"in this report, which sylvest cannot check. {errors}"
    )


def model_form(model: dict[str, Any]) -> str:
    """From a model's summary: its kind, as in "a regression with a log link"."""
    if count := model.get("neighbours"):
        form = f"imputed from the {counted(count, 'most similar plot')}"
        form += f", the same for {series(model['together'])}" * (len(model["together"]) > 1)
    elif model["regressor"]:
        form = f"the regressor {model['regressor']}"
    elif model["link"] in ("identity", "multiplicative"):
        form = f"a {'linear' if model['link'] == 'identity' else 'multiplicative'} regression"
    else:
        form = f"a regression with a {model['link']} link"
    if model["formula"].startswith(("log(", "sqrt(")):
        form += ", transformed back with a correction for bias"
    form += f", fitted by {model['by']}" if model["by"] else ""
    if model["select"]:
        kept = series(model["predictors"]) or "no predictor"
        form += f", where selection by {model['select'].upper()} kept {kept}"
        form += f" out of {len(model['candidates'])} candidates" if model.get("candidates") else ""
    return form


def _area(results: Results) -> Iterator[str]:
    area, layers = results.record["area"], results.layers
    zones = [counted(len(layers["strata"]), "stratum", "strata")] if "strata" in layers else []
    zones += [
        f"{counted(len(layers[layer]), 'domain')} of “{name}”"
        for name, layer in results.domain_layers.items()
    ]
    divided = f", and is divided into {series(zones)}" if zones else ""
    yield f"The area covers {significant(area['area_ha'], 4)} ha{divided}."
    groups = [
        f"“{name}” ({series(list(map(str, zones)))})"
        for each in area.get("groups", {}).values()
        for name, zones in each.items()
    ]
    if groups:
        yield (
            f"Zones were also reported together, as {series(groups)}. Each group was estimated as one zone, so its "
            "variance includes the covariance between its parts."
        )
    if results.record["maps"]:
        yield f"Cells are {area['cell_size']:.4g} m square, and one that a border cuts counts by its share."


def _plots(results: Results) -> Iterator[str]:
    plots, radius = results.record["plots"], results.record["plots"]["radius"]
    is_fixed = isinstance(results.settings.get("plots", {}).get("radius"), int | float)
    is_fixed &= "surveys" not in plots
    size = f" with a {'' if is_fixed else 'median '}radius of {radius:.4g} m" if radius else ""
    if plots.get("polygons"):
        size = f" given as polygons, with a median area of {number(round(math.pi * radius**2))} m²"
    dates = results.record.get("series", {}).get("dates")
    measured = sorted({each["plots"] for each in results.record["variables"].values()})
    some = " to ".join(dict.fromkeys(number(count) for count in measured[:1] + measured[-1:]))
    some += ", depending on the variable," * (len(measured) > 1)
    if plots["two_phase"]:
        yield f"The area holds {counted(plots['in_area'], 'first-phase point')}{size}, of which {some} were measured in the field."
    else:
        is_part = measured != [plots["in_area"]] and not plots.get("serving_models")
        lacking = f", of which {some} have a field value" if is_part else ""
        yield f"The area holds {counted(plots['in_area'], 'field plot')}{size}{lacking if measured and not dates else ''}."
    if plots.get("serving_models"):
        yield f"The models also had {counted(plots['serving_models'], 'plot')} outside it, and are taken to hold in both places."
    elif plots["outside_area"]:
        yield f"The estimates leave out {counted(plots['outside_area'], 'plot')} outside it."
    if dates:
        designs: dict[str, list[str]] = {}
        for date, each in dates.items():
            designs.setdefault(_design(each), []).append(f"{each['plots']:,} plots of {date}")
        for kind, samples in designs.items():
            yield f"The {series(samples)} were {'each ' * (len(samples) > 1)}analysed as a {kind}."
    elif "surveys" in plots:
        yield from _combined(plots["surveys"])
    elif plots["design"] != "purposive":
        yield f"The {'points' if plots['two_phase'] else 'plots'} were analysed as a {_design(plots)}."
    if trees := results.settings.get("plots", {}).get("trees"):
        whose = "The first survey's" if "surveys" in plots else "Their"
        yield f"{whose} values of {series(list(trees['equations']))} were summed from a list of trees."
    yield from tree_methods(results.record)


def _combined(surveys: dict[str, Any]) -> Iterator[str]:
    yield (
        f"They come from {len(surveys)} independent surveys. Each plot was weighted by the inverse of the surveys' "
        "summed sampling intensities where it lies, and each survey adds the variance of its own design "
        "(Prentius et al. 2021)."
    )
    for name, each in surveys.items():
        kind = (
            "stratified " * each["stratified"]
            + _PLOT_DESIGNS[each["design"]]
            + " of clusters" * each["clustered"]
        )
        yield (
            f"The survey '{name}' is a {kind}, with {counted(each['plots'], 'plot')} on "
            f"{significant(each['area_ha'], 4)} ha and {percent(each['weight_share'])} of the weight."
        )


def _design(plots: dict[str, Any]) -> str:
    kind = _PLOT_DESIGNS[plots["design"]]
    plain = kind == "random sample" and not (plots["unequal_probabilities"] or plots["clustered"])
    kind = f"stratified {kind}" if plots["stratified"] else f"simple {kind}" if plain else kind
    kind += " of clusters" * plots["clustered"]
    kind += ", weighted by the inverse of their inclusion probabilities" * plots["unequal_probabilities"]
    return kind


def _strips(record: dict[str, Any]) -> Iterator[str]:
    if strips := record["strips"]:
        share = percent(strips["flown_ha"] / record["area"]["area_ha"])
        yield (
            f"Of the {number(strips['population'])} strips that would cover the area, {strips['flown']:,} were "
            f"flown, about {significant(strips['width'], 2)} m wide, and analysed as "
            f"{_STRIP_DESIGNS[strips['design']]}. They cover {significant(strips['flown_ha'], 4)} ha ({share}) "
            f"and hold {record['plots']['in_strips']:,} of the plots."
        )


def _profiles(results: Results) -> Iterator[str]:
    if (strips := results.settings.get("strips", {})).get("profile"):
        record = results.record
        made = (
            "whose metrics were supplied"
            if strips.get("segments")
            else f"{record['area']['cell_size']:.4g} m long, with the echoes in a corridor {strips['corridor']:g} m wide"
        )
        yield (
            f"The strips are the lines of a profiling laser (Gregoire et al. 2011), cut into segments {made}. "
            f"Cells and plots within {record['strips']['width'] / 2:.4g} m of a line took the metrics of the "
            "nearest segment."
        )


def _predictors(results: Results) -> Iterator[str]:
    if (lidar := results.record.get("lidar")) and (options := results.settings.get("lidar")):
        units = "segments" if results.settings.get("strips", {}).get("profile") else "cells and plots"
        yield (
            f"LiDAR metrics of {units} were computed from {counted(lidar['files'], 'file')} with "
            f"{counted(lidar['points'], 'point')}. {_HEIGHTS.get(lidar['heights'], '')}".strip()
        )
        yield f"Echoes at or above {options['min_height']:g} m counted as vegetation."
        if options["remove_noise"]:
            yield "Isolated echoes were removed."
    yield from _thinning(results)
    for date, flight in results.record.get("series", {}).get("flights", {}).items():
        yield (
            f"LiDAR metrics of {date} were computed from {counted(flight['files'], 'file')} with "
            f"{counted(flight['points'], 'point')}. {_HEIGHTS.get(flight['heights'], '')}".strip()
        )
    if rasters := list(results.settings.get("rasters", ())):
        yield f"Rasters made {series(rasters)} available to the models."


def _thinning(results: Results) -> Iterator[str]:
    dates = results.settings.get("dates", {})
    for date, own in (dates or {"": results.settings}).items():
        if (options := own.get("lidar") or {}).get("thin_to"):
            which = f"The flight of {date} was" if date else "The points were"
            yield (
                f"{which} thinned to {options['thin_to']:g} pulses per m² where there were more, by whole pulses "
                f"chosen at random (seed {options['thin_seed']})."
            )


def _models(results: Results) -> Iterator[str]:
    of_change = meanings(results)
    for name, variable in results.record["variables"].items():
        if model := results.record["models"].get(name):
            own = results.on_plots(name, "held_out") is not None
            fitted = f"fitted to {model['accuracy']['n']:,} {'of these' if own else 'other'} plots"
            yield f"The model of {name} was {model['formula']} ({model_form(model)}), {fitted}."
        elif "fallback" in variable and name not in of_change:
            yield f"The predictions of {name} came from a ready map, taken to be made without these plots."
        if baseline := variable["baseline"]:
            cited = " (Mandallaz et al. 2013)" * results.record["plots"]["two_phase"]
            yield f"A second, wall-to-wall model, {baseline['formula']}, assisted it{cited}."
        if variable.get("missing_ha", 0) > _SLIVER:
            yield (
                f"For {name}, {significant(variable['missing_ha'])} ha without predictors stayed in the "
                f"population with the prediction {significant(variable['fallback'], 4)}."
            )


def _estimators(results: Results) -> Iterator[str]:
    wholes: dict[str, list[str]] = {}
    others: dict[str, None] = {}
    for name in results.independent:
        rows, own = results.rows[name], results.best[name]["estimator"]
        named = results.record["methods"][name]
        wholes.setdefault(named[own], []).append(name)
        used = rows.loc[rows["recommended"] & rows["mean"].notna(), "estimator"].unique()
        others |= dict.fromkeys(named[each] for each in used if each != own)
    for words, names in wholes.items():
        yield f"For the whole area, {series(names)} {'were' if names[1:] else 'was'} estimated by {words}."
    if others := {words: None for words in others if words not in wholes}:
        yield f"Some strata or domains were instead estimated by {'; or by '.join(others)}."
    yield "Each estimator was chosen by a fixed rule from the design and the numbers of plots, not by its result."
    if stands := results.record.get("stands"):
        yield f"Stands have model-based estimates, by {ESTIMATORS[stands['estimator']].cited}."


def _variances(results: Results) -> Iterator[str]:
    record, strips = results.record, results.record["strips"]
    sources = {
        source
        for name, best in results.best.items()
        for source in record.get("variance", {}).get(name, {}).get(best["estimator"], ())
    }
    if strips and "strips" in sources and strips["flown"] < strips["population"]:
        yield f"The variance between strips was estimated {_BETWEEN_STRIPS[strips['design']]}."
        if "trend" in sources:
            yield _VARIOGRAM
    if strips and "within strips" in sources:
        yield f"The plots' residuals were weighted {_WEIGHTINGS[strips.get('weighting', 'strip')]}."
    designs = {each["design"] for each in (record["plots"], *record["plots"].get("surveys", {}).values())}
    if designs & {"systematic", "spread"} and "plots" in sources:
        edges = ", with a term for the area's edges" * ("systematic" in designs)
        which = " that are not random" * ("random" in designs)
        yield f"The variance between plots{which} came from local means (Grafström and Schelin 2014){edges}."
    if "unseen errors" in sources:
        yield "The variance of each class's area allows for two more misclassified plots than were found."
    kinds: dict[bool, list[str]] = {}
    of_change = meanings(results)
    for name, variable in record["variables"].items():
        corrected = name in results.best and ESTIMATORS[results.best[name]["estimator"]].assisted
        if corrected and results.on_plots(name, "held_out") is not None:
            learnt = (record["models"].get(name) or {}).get("regressor")
            stated = results.settings.get("change", variable) if name in of_change else variable
            kinds.setdefault(bool(learnt) or stated["variance"] == "loo", []).append(name)
    for held_out, names in kinds.items():
        residuals = "the residuals of predictions made without the plot itself"
        residuals = residuals if held_out else "the fitted model's own residuals"
        yield f"The variance{f' of {series(names)}' * (len(kinds) > 1)} was computed from {residuals}."
    yield (
        f"The {results.level} intervals use Student's t, widened towards the long tail of a skewed variable (Kott and "
        "Liu 2009). Where a variance has several parts, their degrees of freedom are combined (Satterthwaite 1946)."
    )
    if any(each.scale == 100 for each in results.quantities.values()):
        yield "A share has a score interval on its effective sample size (Wilson 1927)."


def _derived(results: Results) -> Iterator[str]:
    if carbon := results.record.get("carbon"):
        yield (
            f"The carbon pools come from {carbon['variable']} and the factors under Carbon. Each factor's error "
            "is independent of the survey's, and is shared by every pool and zone that the factor multiplies."
        )
    for name, ratio in results.settings.get("ratios", {}).items():
        yield (
            f"The variable {name} is the estimate of {ratio['numerator']} over that of {ratio['denominator']}, "
            "with a linearised variance that includes their covariance."
        )
    changes = results.settings.get("change", {}).get("variables", {})
    variables = results.record["variables"] | {f"{name}_change": each for name, each in changes.items()}
    for name, variable in (
        results.settings["variables"] if "series" in results.record else variables
    ).items():
        if fraction := variable.get("carbon_fraction"):
            yield f"Carbon is {name} × {fraction:g}, and CO₂e is carbon × 44/12; both factors are taken as exact."
