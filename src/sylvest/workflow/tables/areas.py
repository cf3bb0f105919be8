"""Class areas from any classified map and a reference sample, read from files."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from sylvest.errors import InputError, listed, warn
from sylvest.estimation.areas import HECTARE, Areas, stratified_areas
from sylvest.estimation.core.intervals import CONFIDENCE, checked_confidence
from sylvest.frame.class_sizes import MAX_CLASSES, class_hectares
from sylvest.io.longitudes import at_every_turn
from sylvest.io.plots import ID_NAMES, explain_outside, read_plots
from sylvest.io.raster.reading import open_raster
from sylvest.io.sources import is_raster, source_name
from sylvest.io.tables import find_column, labels, match_labels, numbers, optional_column, read_table
from sylvest.io.vectors import read_polygons
from sylvest.models.fitting.field import name_rows
from sylvest.workflow.inputs.field_sample import standing_for_all
from sylvest.workflow.tables.reference_design import STRATA, ReferenceDesign, strata_column

OBSERVED = ("reference", "observed", "reference_class", "ref_class", "class")
MAPPED = ("mapped", "map", "map_class", "predicted")
CLASSES = ("class", "stratum", "strata", *MAPPED)


def estimate_areas(
    classified: Any,
    reference: Any,
    *,
    observed: str | None = None,
    mapped: str | None = None,
    names: Mapping[Any, str] | None = None,
    boundary: Any = None,
    crs: Any = None,
    cell_area: float | None = None,
    strata: str | None = None,
    sizes: Any = None,
    weights: str | None = None,
    probability: str | None = None,
    confidence: float = CONFIDENCE,
) -> Areas:
    """The `Areas` of a map's classes, from a reference sample drawn at random within strata.

    Args:
        classified: A raster of class codes; or a table of `class` with `area_ha` or `cells`.
        reference: Points whose true class is known. Beside a table it needs no coordinates.
        observed: The reference's column of true classes.
        mapped: Its column of the map's classes, if `classified` is a table.
        names: A name for each code, where the reference holds names.
        boundary: Polygons, if the sample was drawn from a part of the raster.
        crs: That of inputs which declare none. By default it is the raster's.
        cell_area: In m², for a table of `cells`.
        strata: The column of the strata that the points were drawn in, if those are not the map's classes.
        sizes: Their sizes: a mapping, a table of `stratum` with `area_ha` or `cells`, or a raster of their
            codes.
        weights, probability: In place of `sizes`, a column with each point's weight or inclusion probability.
        confidence: The level of the intervals.

    Columns named like `stratum`, `weight` and `inclusion_probability` are used without being named.

    >>> import pandas as pd
    >>> classes = pd.DataFrame({"class": ["loss", "forest"], "area_ha": [100, 900]})
    >>> reference = pd.DataFrame({"mapped": ["loss"] * 50 + ["forest"] * 50})
    >>> reference["observed"] = ["loss"] * 45 + ["forest"] * 53 + ["loss"] * 2
    >>> areas = sv.estimate_areas(classes, reference).estimate()
    >>> areas.labels, areas.values.round(), areas.se.round()
    (('loss', 'forest'), array([126., 874.]), array([26., 26.]))
    """
    text = [*([observed] if observed else OBSERVED), *([mapped] if mapped else MAPPED)]
    text += [strata] if strata else STRATA
    source = source_name(reference, "the reference sample")
    if is_raster(classified):
        if cell_area is not None and sizes is None:
            raise InputError("A raster gives the area of its own pixels. Leave out `cell_area`.")
        hectares, table, on_map = _from_raster(classified, reference, boundary, crs, text)
        _compare_with_recorded(table, mapped, on_map, names, source)
    else:
        if boundary is not None:
            raise InputError("A `boundary` can only cut a raster. Give the map itself, or leave it out.")
        table = read_table(reference, text=text).reset_index(drop=True)
        on_map = labels(table[find_column(table, mapped or MAPPED, source=source)])
        hectares, of_strata = _from_table(classified, cell_area, CLASSES)
        _warn_of_repeats(table, source)
        drawn_in = strata_column(table, strata, source)
        if of_strata and sizes is None and drawn_in and not table[drawn_in].equals(on_map):
            sizes, hectares = hectares, {}
    found = labels(table[find_column(table, observed or OBSERVED, source=source)])
    on_map, found, hectares = _named(on_map, found, hectares, names)
    if sizes is not None and is_raster(sizes):
        sizes, _, drawn = _from_raster(sizes, table, boundary, crs, [])
        if strata_column(table, strata, source) is None:
            table[STRATA[0]] = drawn
    elif sizes is not None:
        sizes = _stratum_sizes(sizes, cell_area, sum(hectares.values()))
    design = ReferenceDesign(strata=strata, weights=weights, probability=probability, sizes=sizes)
    sample = _on_the_map(pd.DataFrame({"mapped": on_map, "observed": found}), table, hectares, source)
    sample = _answered(design.columns(sample, table, hectares, source), source)
    sample.attrs["source"] = source
    _check_whole(sample, hectares, sizes, source)
    return stratified_areas(sample, hectares or sum(sizes.values()), checked_confidence(confidence))


def _from_raster(
    classified: Any, reference: Any, boundary: Any, crs: Any, text: list[str]
) -> tuple[dict[str, float], pd.DataFrame, pd.Series]:
    raster = open_raster(classified, assume_crs=crs)
    if raster.crs is None:
        raise InputError(f"{raster.name}: declares no CRS, so the area of a pixel is unknown. Give `crs`.")
    points = read_plots(reference, crs=raster.crs, assume_crs=crs, text=text)
    x, y = points.geometry.x.to_numpy(), points.geometry.y.to_numpy()
    area = None if boundary is None else read_polygons(boundary, crs=raster.crs, assume_crs=crs).union_all()
    codes = raster.sample(x, y, raster.crs)
    if area is not None:
        area = at_every_turn(area, raster.crs)
        codes[~shapely.intersects_xy(area, x, y)] = np.nan
    if np.isnan(codes).all():
        raise InputError(
            explain_outside(points, area or shapely.box(*raster.bounds), what="the map")
            or f"{source_name(reference)}: every point lies on nodata in {raster.name}. Check both files."
        )
    return class_hectares(raster, area), points, labels(codes)


def _from_table(sizes: Any, cell_area: float | None, wanted: Sequence[str]) -> tuple[dict[str, float], bool]:
    """The hectares by label, and whether the table calls its labels strata."""
    source = source_name(sizes, "the table of classes")
    table = read_table(sizes, text=wanted)
    classes = table[find_column(table, wanted, source=source)]
    if column := optional_column(table, ("area_ha", "hectares"), source=source):
        hectares = numbers(table, column, source=source)
    elif cell_area is not None:
        cells = find_column(table, ("cells", "pixels"), source=source)
        hectares = numbers(table, cells, source=source) * cell_area / HECTARE
    else:
        raise InputError(f"{source}: has no column 'area_ha'. Add it, or give `cell_area` beside `cells`.")
    if classes.isna().any() or classes.duplicated().any() or not (hectares >= 0).all() or not hectares.any():
        raise InputError(f"{source}: give each class once, with an area of 0 or more, and not all 0.")
    areas = {name: area for name, area in zip(classes, hectares.tolist(), strict=True) if area}
    return areas, classes.name == optional_column(table, STRATA, source=source)


def _stratum_sizes(sizes: Any, cell_area: float | None, whole: float) -> dict[str, float]:
    """In hectares. Sizes in no known unit share out the `whole`."""
    if isinstance(sizes, Mapping):
        sizes, cell_area = pd.DataFrame({"stratum": [*sizes], "cells": [*sizes.values()]}), None
    source, table = source_name(sizes, "the sizes"), read_table(sizes)
    areas, _ = _from_table(sizes, cell_area or HECTARE, (*STRATA, "class"))
    if cell_area or not whole or optional_column(table, ("area_ha", "hectares"), source=source):
        return areas
    return {name: area * whole / sum(areas.values()) for name, area in areas.items()}


def _named(
    strata: pd.Series, found: pd.Series, hectares: dict[str, float], names: Mapping[Any, str] | None
) -> tuple[pd.Series, pd.Series, dict[str, float]]:
    codes = match_labels(names or {}, [*hectares, *strata.dropna().unique()])
    by_code = dict(zip(codes, labels((names or {}).values()), strict=True))
    if len(by_code) < len(codes):
        raise InputError(f"`names` names the code {listed(codes[codes.duplicated()])} twice. Name each once.")
    if hectares and (idle := set(by_code) - {*hectares, *match_labels(found, by_code).dropna()}):
        warn(
            f"`names` has the code {listed(sorted(idle))}, which neither the map nor the sample has. "
            f"The map's are {listed(hectares, 12)}."
        )
    renamed = {by_code.get(code, code): area for code, area in hectares.items()}
    if len(renamed) < len(hectares):
        twice = Counter(by_code.get(code, code) for code in hectares).most_common(1)[0][0]
        raise InputError(
            f"`names` calls two of the map's classes {twice!r}. They were sampled apart, so name them apart, "
            "and add their areas afterwards; or reclassify the map, if they were sampled as one."
        )
    strata, found = (
        match_labels(each, by_code).map(lambda code: by_code.get(code, code)) for each in (strata, found)
    )
    strata = match_labels(strata, renamed)
    return strata, match_labels(found, [*renamed, *strata.dropna().unique()]), renamed


def _compare_with_recorded(
    table: pd.DataFrame, mapped: str | None, strata: pd.Series, names: Mapping[Any, str] | None, source: str
) -> None:
    if mapped is None:
        return
    on_map, recorded, _ = _named(strata, table[find_column(table, mapped, source=source)], {}, names)
    if (other := (recorded.notna() & on_map.notna() & (recorded != on_map)).to_numpy()).any():
        raise InputError(
            f"{source}: {mapped!r} differs from the map at {other.sum():,} points ({name_rows(table, other)}). "
            "Give the map from which the sample was drawn, and check the points' CRS."
        )


def _on_the_map(
    sample: pd.DataFrame, table: pd.DataFrame, hectares: dict[str, float], source: str
) -> pd.DataFrame:
    for column, why in (("mapped", "lie in no class of the map"), ("observed", "have no reference class")):
        if (lacking := sample[column].isna().to_numpy()).any():
            warn(
                f"{source}: {lacking.sum():,} of {len(sample):,} points {why}, and are left out "
                f"({name_rows(table, lacking)})."
            )
    sample = sample.dropna(subset="mapped")
    classes = list(hectares or sample["mapped"].unique())
    if strangers := sorted(set(sample["mapped"]) - set(classes)):
        raise InputError(
            f"{source}: the map has no area of {listed(strangers)}. It has {listed(hectares, 12)}."
        )
    unmapped = sorted(set(sample["observed"].dropna()) - set(classes))
    if len(unmapped) == sample["observed"].nunique() or len(unmapped) > MAX_CLASSES:
        raise InputError(
            f"{source}: the reference classes ({listed(unmapped)}) are not the map's ({listed(classes)}). "
            "Name the right column as `observed`, or give each code its name with `names`."
        )
    if unmapped:
        warn(f"{source}: the map has no class {listed(unmapped)}. If that is a misspelling, correct it.")
    return sample


def _answered(sample: pd.DataFrame, source: str) -> pd.DataFrame:
    """The points with a reference class. The others leave their weight to the rest of their stratum."""
    if "weight" in sample:
        rows = sample.assign(probability=1 / sample["weight"])
        rows = standing_for_all(rows, sample["observed"].notna().to_numpy(), source)
        sample = sample.assign(weight=1 / rows["probability"])
    return sample.dropna().reset_index(drop=True)


def _check_whole(
    sample: pd.DataFrame, hectares: dict[str, float], sizes: dict[str, float] | None, source: str
) -> None:
    """Right weights reproduce what is known: the area of the map, and of each of its classes."""
    if "weight" not in sample or not hectares:
        return
    whole = sum(hectares.values())
    if sizes and abs(sum(sizes.values()) / whole - 1) > 0.01:
        warn(
            f"The strata's `sizes` add up to {sum(sizes.values()):,.1f} ha, and the map to {whole:,.1f} ha. Their "
            "shares were applied to the map's area. If the sample covers only a part of it, cut the map to that."
        )
    weights = sample["weight"] / sample["weight"].sum()
    for name, area in hectares.items():
        share, found = area / whole, weights[sample["mapped"] == name].sum()
        # Σ w² p(1 − p) is largest if the class lies where the points are sparse, so this errs on the quiet side.
        spread = np.sqrt(weights.max() * max(share * (1 - share), found * (1 - found)))
        if abs(found - share) > 4 * spread:
            warn(
                f"{source}: by their weights, {found:.1%} of the points are mapped as {name!r}, which is {share:.1%} "
                "of the map. Check that each weight is the area that one point stands for."
            )
            return


def _warn_of_repeats(table: pd.DataFrame, source: str) -> None:
    """A second interpreter's row, or a second date's, would pass for another point."""
    if column := optional_column(table, (*ID_NAMES, "sample_id"), source=source):
        # Ids may start anew in each stratum.
        within = [optional_column(table, names, source=source) for names in (STRATA, MAPPED, ("sample_id",))]
        keys = pd.DataFrame({each: labels(table[each]) for each in (column, *within) if each})
        if (again := (keys.duplicated() & keys[column].notna()).to_numpy()).any():
            warn(
                f"{source}: {again.sum():,} of {len(table):,} points repeat the {column!r} of an earlier row "
                f"({name_rows(table, again)}), and count twice. Keep one row for each point."
            )
