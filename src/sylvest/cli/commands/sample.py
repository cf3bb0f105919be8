"""`sylvest sample`: where to measure plots, or fly strips."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from sylvest.cli.options import argument, flag, option, split_names
from sylvest.cli.printing import print_table
from sylvest.errors import InputError, suggest, warn

if TYPE_CHECKING:
    from sylvest.frame.tracts import Tract

_SHAPES = ("square", "line", "ell")


def sample(
    frame: Annotated[str, argument("Polygons, a raster, a table, or a sample of strips.")],
    out: Annotated[Path, option("The GeoPackage to write. A GPX file is written beside it.", "FILE")],
    n: Annotated[int | None, option("How many plots, tracts or strips.", "N", "--n", "-n")] = None,
    design: Annotated[
        str | None,
        option(
            "lpm (default), scps, random, stratified, systematic, one-per-stratum or pps. "
            "For strips: systematic (default), random or pps.",
            "NAME",
        ),
    ] = None,
    radius: Annotated[float | None, option("Of a plot.", "METRES")] = None,
    raster: Annotated[
        list[str] | None, option("An auxiliary variable. Repeat for more.", "[NAME=]FILE")
    ] = None,
    spread: Annotated[
        str | None, option("Variables to spread in. Default: x, y and the rasters.", "A,B")
    ] = None,
    size: Annotated[str | None, option("Draw in proportion to this variable.", "NAME")] = None,
    probability: Annotated[str | None, option("A table's inclusion probabilities.", "COLUMN")] = None,
    strata: Annotated[
        str | None, option("A column of the frame, polygons, or a raster.", "COLUMN|FILE")
    ] = None,
    strata_field: Annotated[
        str | None, option("The column that names the strata's polygons.", "COLUMN")
    ] = None,
    allocation: Annotated[
        str | None, option("proportional (default), equal, neyman, or as in pine=30,birch=10.", "RULE")
    ] = None,
    allocate_by: Annotated[str | None, option("The variable of a Neyman allocation.", "NAME")] = None,
    spacing: Annotated[float | None, option("Of a systematic grid, in place of -n.", "METRES")] = None,
    tract: Annotated[
        str | None,
        option(
            "SHAPE,PLOTS,METRES as in square,12,500 (or line, ell); or a table of offsets dx, dy.", "LAYOUT"
        ),
    ] = None,
    candidates: Annotated[int | None, option("First-phase points. Default: 300 for each plot.", "N")] = None,
    previous: Annotated[str | None, option("An earlier scps sample to coordinate with.", "FILE")] = None,
    keep: Annotated[
        float | None, option("Split panel: the share that comes from --previous.", "SHARE")
    ] = None,
    width: Annotated[float | None, option("Draw strips of this width instead of plots.", "METRES")] = None,
    azimuth: Annotated[
        float | None, option("Of the strips, clockwise from grid north. Default: 0.", "DEGREES")
    ] = None,
    id: Annotated[str | None, option("A table's unit ids.", "COLUMN")] = None,
    crs: Annotated[
        str | None, option("The working CRS, and that of files that declare none.", "CRS", "--crs")
    ] = None,
    seed: Annotated[int | None, option("Repeats a draw. Default: a new one, which is printed.", "N")] = None,
    overwrite: Annotated[bool, flag("--overwrite", "Replace files that exist.")] = False,
) -> None:
    """Draw plots, tracts or strips, and save them with their design."""
    from sylvest.io.outputs import refuse_overwriting
    from sylvest.sampling import plots, strips
    from sylvest.sampling.saved.sample import check_target

    gpx = out.with_suffix(".gpx") if out.name else out
    if out.suffix.lower() != ".gpkg":
        raise InputError(f"{out}: name a .gpkg file. Only a GeoPackage can keep the design with the sample.")
    refuse_overwriting([out, gpx], [each for each in (frame, strata, previous) if each])
    for target in (out, gpx):
        check_target(target, overwrite=overwrite)
    shared = _given(design=design, crs=crs, seed=seed)
    for_plots = _given(
        radius=radius,
        rasters=raster and _rasters(raster, crs),
        spread=spread and split_names(spread),
        size=size,
        probability=probability,
        strata=strata,
        strata_field=strata_field,
        allocation=allocation and _allocation(allocation),
        allocate_by=allocate_by,
        spacing=spacing,
        tract=tract and _tract(tract),
        candidates=candidates,
        previous=previous,
        keep=keep,
        id=id,
    )
    if width is None and azimuth is None:
        drawn = plots.sample(frame, n, **shared, **for_plots)
    elif for_plots:
        raise InputError(f"`{next(iter(for_plots))}` is for plots, but --width and --azimuth ask for strips.")
    elif n is None or width is None:
        raise InputError("Strips need -n, how many to draw, and their --width in metres.")
    else:
        drawn = strips.sample_strips(frame, n, width=width, azimuth=azimuth or 0, **shared)
    drawn.save(out, overwrite=overwrite)
    if drawn.is_on_earth:
        drawn.save(gpx, overwrite=overwrite)
    elif gpx.exists() or "geometry" in drawn.layer:
        warn(
            f"{gpx.name} was not written, as the frame has no CRS. "
            "Any file of that name is from another sample."
        )
    print(f"{drawn}\n")
    print_table(drawn.summary())
    print(f"\nWrote {out}" + (f" and {gpx}" if drawn.is_on_earth else ""))


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None and value != ""}


def _rasters(texts: list[str], crs: str | None) -> dict[str, Any]:
    from sylvest.sampling.variables import open_rasters

    found: dict[str, Any] = {}
    for text in texts:
        name, equals, file = text.partition("=")
        opened = open_rasters({name: file} if equals and name.isidentifier() else text, crs)
        if twice := found.keys() & opened.keys():
            raise InputError(
                f"Two rasters are called {twice.pop()!r}. Name each, as in --raster height=chm.tif."
            )
        found |= opened
    return found


def _allocation(text: str) -> str | dict[str, int]:
    if "=" not in text:
        return text
    pairs = [part.rpartition("=") for part in text.split(",")]
    counts = {name.strip(): int(count) for name, _, count in pairs if name and count.strip().isdecimal()}
    if len(counts) < len(pairs):
        raise InputError(
            f"--allocation {text}: give each stratum once with a whole number, as in pine=30,birch=10."
        )
    return counts


def _tract(text: str) -> "Tract":
    from sylvest.frame.tracts import Tract
    from sylvest.io.tables import numbers, read_table

    if Path(text).is_file() or ("," not in text and Path(text).suffix):
        table = read_table(text)
        return Tract(tuple(zip(*(numbers(table, name, source=text) for name in ("dx", "dy")), strict=True)))
    try:
        shape, count, distance = text.split(",")
        plots, spacing = int(count), float(distance)
    except ValueError:
        raise InputError(
            f"--tract {text}: give a shape, its plots and their spacing, as in square,12,500."
        ) from None
    if shape not in _SHAPES:
        raise InputError(f"--tract {text}: there is no shape {shape!r}. {suggest(shape, _SHAPES)}")
    return getattr(Tract, shape)(plots, spacing=spacing)
