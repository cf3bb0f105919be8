"""`sylvest init`: a first survey.toml."""

from pathlib import Path
from typing import Annotated

from sylvest.cli.options import argument, flag, option


def init(
    folder: Annotated[Path, argument("The folder with the survey's files.", "[DIR]")] = Path(),
    crs: Annotated[str | None, option("The CRS of files that declare none, such as EPSG:25832.")] = None,
    radius: Annotated[float | None, option("The plots' radius in metres.")] = None,
    overwrite: Annotated[bool, flag("--overwrite", "Replace an existing survey.toml.")] = False,
) -> None:
    """Write a commented survey.toml from the files in a folder."""
    from sylvest.workflow.init.draft import init_survey

    path = init_survey(folder, crs=crs, radius=radius, overwrite=overwrite)
    print(f"Wrote {path}. Read it through, then run `sylvest check` on it.")
