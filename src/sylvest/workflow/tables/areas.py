"""Class areas from any classified map and a reference sample, read from files."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, warn
from sylvest.estimation.areas import HECTARE, Areas, stratified_areas
from sylvest.frame.class_sizes import MAX_CLASSES, class_hectares
from sylvest.io.longitudes import at_every_turn
from sylvest.io.plots import explain_outside, read_plots
from sylvest.io.raster.reading import open_raster
from sylvest.io.sources import is_raster, source_name
from sylvest.io.tables import find_column, labels, match_labels, numbers, optional_column, read_table
from sylvest.io.vectors import read_polygons
from sylvest.models.fitting.field import name_rows

OBSERVED = ("reference", "observed", "reference_class", "ref_class", "class")
MAPPED = ("mapped", "map", "map_class", "predicted")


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
) -> Areas:
    """The area of each class, from a map and a reference sample drawn at random within the map's classes.

    classified: a raster of class codes; or a table of `class` with `area_ha`, or with `cells` of `cell_area` m².
    reference: points, with the true class in the column `observed`. Beside a table it needs no coordinates,
        but the map's class in the column `mapped`.
    names: a name for each code, where the reference holds names.
    boundary: polygons, if the sample was drawn from a part of the raster.
    crs: that of inputs which declare none. By default it is the raster's.
    """
    text = [*([observed] if observed else OBSERVED), *([mapped] if mapped else MAPPED)]
    source = source_name(reference, "the reference sample")
    if is_raster(classified):
        if cell_area is not None:
            raise InputError("A raster gives the area of its own pixels. Leave out `cell_area`.")
        hectares, table, strata = _from_raster(classified, reference, boundary, crs, text)
        _compare_with_recorded(table, mapped, strata, names, source)
    else:
        if boundary is not None:
            raise InputError("A `boundary` can only cut a raster. Give the map itself, or leave it out.")
        hectares, table = _from_table(classified, cell_area), read_table(reference, text=text)
        strata = match_labels(table[find_column(table, mapped or MAPPED, source=source)], [*hectares])
    found = labels(table[find_column(table, observed or OBSERVED, source=source)])
    strata, found, hectares = _named(strata, found, hectares, names)
    sample = pd.DataFrame({"mapped": strata.to_numpy(), "observed": found.to_numpy()})
    sample = _usable(sample, table, hectares, source)
    sample.attrs["source"] = source
    return stratified_areas(sample, hectares)


def _from_raster(
    classified: Any, reference: Any, boundary: Any, crs: Any, text: list[str]
) -> tuple[dict[str, float], pd.DataFrame, pd.Series]:
    import shapely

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


def _from_table(sizes: Any, cell_area: float | None) -> dict[str, float]:
    source, wanted = source_name(sizes, "the table of classes"), ("class", "stratum", *MAPPED)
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
    return {name: area for name, area in zip(classes, hectares.tolist(), strict=True) if area}


def _named(
    strata: pd.Series, found: pd.Series, hectares: dict[str, float], names: Mapping[Any, str] | None
) -> tuple[pd.Series, pd.Series, dict[str, float]]:
    by_code = dict(zip(labels(names or {}), labels((names or {}).values()), strict=True))
    renamed = {by_code.get(code, code): area for code, area in hectares.items()}
    if len(renamed) < len(hectares):
        twice = Counter(by_code.get(code, code) for code in hectares).most_common(1)[0][0]
        raise InputError(
            f"`names` calls two of the map's classes {twice!r}. They were sampled apart, so name them apart, "
            "and add their areas afterwards; or reclassify the map, if they were sampled as one."
        )
    strata, found = (each.map(lambda code: by_code.get(code, code)) for each in (strata, found))
    return match_labels(strata, renamed), match_labels(found, renamed), renamed


def _compare_with_recorded(
    table: pd.DataFrame, mapped: str | None, strata: pd.Series, names: Mapping[Any, str] | None, source: str
) -> None:
    if mapped is None:
        return
    recorded, on_map, _ = _named(table[find_column(table, mapped, source=source)], strata, {}, names)
    if (other := (recorded.notna() & on_map.notna() & (recorded != on_map)).to_numpy()).any():
        raise InputError(
            f"{source}: {mapped!r} differs from the map at {other.sum():,} points ({name_rows(table, other)}). "
            "Give the map from which the sample was drawn, and check the points' CRS."
        )


def _usable(
    sample: pd.DataFrame, table: pd.DataFrame, hectares: dict[str, float], source: str
) -> pd.DataFrame:
    for column, why in (("mapped", "lie in no class of the map"), ("observed", "have no reference class")):
        if (lacking := sample[column].isna().to_numpy()).any():
            warn(
                f"{source}: {lacking.sum():,} of {len(sample):,} points {why}, and are left out "
                f"({name_rows(table, lacking)})."
            )
    sample = sample.dropna().reset_index(drop=True)
    if strangers := sorted(set(sample["mapped"]) - set(hectares)):
        raise InputError(
            f"{source}: the map has no area of {listed(strangers)}. It has {listed(hectares, 12)}."
        )
    unmapped = sorted(set(sample["observed"]) - set(hectares))
    if len(unmapped) == sample["observed"].nunique() or len(unmapped) > MAX_CLASSES:
        raise InputError(
            f"{source}: the reference classes ({listed(unmapped)}) are not the map's ({listed(hectares)}). "
            "Name the right column as `observed`, or give each code its name with `names`."
        )
    if unmapped:
        warn(f"{source}: the map has no class {listed(unmapped)}. If that is a misspelling, correct it.")
    return sample
