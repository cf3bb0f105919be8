"""A survey whose truth is known, from writing it to comparing the estimates."""

import hashlib
import os
from pathlib import Path

import pandas as pd

from sylvest.errors import InputError, listed
from sylvest.estimation.figures import headline, of_whole
from sylvest.simulation.demo.files import write_demo
from sylvest.workflow.outputs.result import SUMMARY
from sylvest.workflow.run import run

_LAYERS = ("boundary", "flown", "cover", "municipalities")
_FILES = ("survey.toml", "plots.csv", "truth.csv", "laz/**/*", *(f"{name}.gpkg" for name in _LAYERS))
_FILES += ("scanner.toml", "profiles/*", "samples/*", "trees.csv")
_RECEIPT = ".sylvest-demo"


def demo(
    folder: str | os.PathLike[str],
    *,
    change: bool = False,
    profiles: bool = False,
    monitoring: bool = False,
    carbon: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Write a synthetic survey into a folder and run it. Gives the recommended estimates beside the `truth`.

    Args:
        folder: A new or empty folder, or that of an earlier demo.
        change, profiles, monitoring, carbon: At most one of these, in place of the strip survey: two flights
            of the whole area, a profiling laser, three flights, or a tree list and carbon pools.
        seed: Another number gives another forest and other plots.

    In a folder of your own:

    >>> compared = sv.demo("demo").set_index(["variable", "domain", "stratum"])
    >>> compared.loc[("biomass", "all", "all"), "covered"]
    'yes'
    """
    if change + profiles + monitoring + carbon > 1:
        raise InputError("A demo is of change, of profiles, of monitoring or of carbon. Choose one.")
    folder = Path(folder)
    _make_room(folder)
    truth = write_demo(
        folder, seed=seed, change=change, profiles=profiles, monitoring=monitoring, carbon=carbon
    ).rename(columns={"mean": "truth"})
    (folder / _RECEIPT).write_text("\n".join(map(_digest, _survey_files(folder))), encoding="ascii")
    if profiles:
        run(folder / "scanner.toml", out=folder / "scanner")
    result = run(folder / "survey.toml")
    table = headline(result.table)
    if (pools := result.carbon) is not None:
        table = pd.concat([table, of_whole(headline(pools))])
    table = table.merge(truth, on=["variable", "domain", "stratum"])
    covered = (table["ci_low"] <= table["truth"]) & (table["truth"] <= table["ci_high"])
    table["covered"] = covered.map({True: "yes", False: "no"}).where(table["se_mean"].notna(), "")
    return table[[*SUMMARY, "truth", "covered"]]


def _make_room(folder: Path) -> None:
    """Clear an earlier demo, but no file that the user has made or changed: theirs often have these names."""
    receipt = folder / _RECEIPT
    written = receipt.read_text(encoding="ascii").split() if receipt.is_file() else []
    present = _survey_files(folder)
    if theirs := [file.relative_to(folder) for file in present if _digest(file) not in written]:
        raise InputError(
            f"{folder}: the demo would replace or read {listed(theirs)}. Name an empty or a new folder."
        )
    for file in present:
        file.unlink()


def _survey_files(folder: Path) -> list[Path]:
    return [file for pattern in _FILES for file in sorted(folder.glob(pattern)) if file.is_file()]


def _digest(file: Path) -> str:
    with file.open("rb") as contents:
        return hashlib.file_digest(contents, "sha256").hexdigest()
