"""`sylvest predict`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from sylvest.cli.options import Confidence, argument, flag, named_files, option
from sylvest.errors import InputError


def predict(
    model: Annotated[Path, argument("A saved model, such as results/biomass_model.json.")],
    out: Annotated[Path, option("A .tif for the map; with --stands, a .gpkg or .csv.")],
    inputs: Annotated[
        list[str] | None, argument("Point clouds, or rasters named like the predictors.", "INPUT...")
    ] = None,
    stands: Annotated[
        str | None, option("Polygons to give a figure each, in place of a map.", "FILE")
    ] = None,
    boundary: Annotated[str | None, option("Polygons to keep within.", "FILE")] = None,
    raster: Annotated[list[str] | None, option("A predictor's raster. May be repeated.", "NAME=FILE")] = None,
    strata: Annotated[str | None, option("The classes, for a model that has some.", "FILE")] = None,
    strata_field: Annotated[str | None, option("The column that names them.", "COLUMN")] = None,
    confidence: Confidence = 0.95,
    cell_size: Annotated[float | None, option("In metres. Default: the model's.")] = None,
    min_height: Annotated[float | None, option("Of vegetation, in metres. Default: the model's.")] = None,
    drop_classes: Annotated[str | None, option("Classes to leave out. Default: the model's.")] = None,
    remove_noise: Annotated[bool, flag("--remove-noise", "Leave out isolated echoes in any case.")] = False,
    heights: Annotated[
        str | None, option("What z is: auto, above_ground or elevation. Or a terrain model's path.")
    ] = None,
    ground: Annotated[str | None, option("auto (the files' own, if they have any) or classify.")] = None,
    crs: Annotated[str | None, option("The working CRS, and that of files that declare none.")] = None,
    cache: Annotated[Path | None, option("A folder for finished work, to resume from.")] = None,
    workers: Annotated[int | None, Option(min=1, help="Threads. One for each core by default.")] = None,
    scheduler: Annotated[str | None, option("A Dask scheduler to run on.", "ADDRESS")] = None,
) -> None:
    """Apply a saved model to new point clouds or rasters, without plots."""
    from sylvest.workflow.predict.command import predict as apply_model

    if strata_field and not strata:
        raise InputError("--strata-field names a column of --strata. Give that too.")
    options: dict[str, Any] = {
        "min_height": min_height,
        "drop_classes": drop_classes,
        "remove_noise": remove_noise or None,
        "heights": heights,
        "ground": ground,
        "crs": crs,
        "cache": cache,
        "workers": workers,
        "scheduler": scheduler,
    }
    apply_model(
        model,
        inputs or [],
        out=out,
        stands=stands,
        boundary=boundary,
        rasters=named_files(raster),
        strata=strata and {"file": strata, "field": strata_field},
        cell_size=cell_size,
        confidence=confidence,
        **{key: value for key, value in options.items() if value is not None},
    )
    beside = [] if stands else [out.with_stem(f"{out.stem}_{end}") for end in ("error", "outside_range")]
    print("Wrote", ", ".join(map(str, [out, *beside])))
