"""`sylvest demo`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from sylvest.cli.options import argument, flag
from sylvest.cli.printing import print_table


def demo(
    folder: Annotated[Path, argument("Where to write it.", "[DIR]")] = Path("sylvest-demo"),
    change: Annotated[bool, flag("--change", "Two dates, with growth, thinning and clearing.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives another landscape.")] = 0,
    profiles: Annotated[bool, flag("--profiles", "A profiling laser, beside a scanner.")] = False,
    monitoring: Annotated[bool, flag("--monitoring", "Three dates, with a coordinated sample.")] = False,
    carbon: Annotated[bool, flag("--carbon", "From a tree list to carbon pools.")] = False,
) -> None:
    """Write a synthetic survey, run it, and print the estimates beside the known truth."""
    from sylvest.workflow.demo import demo as run_demo

    print(f"Writing and running a synthetic survey in {folder}", file=sys.stderr)
    print_table(
        run_demo(folder, change=change, profiles=profiles, monitoring=monitoring, carbon=carbon, seed=seed)
    )
    print(f"\nOpen {folder / 'results' / 'report.html'}, or survey.qgz beside it in QGIS.", file=sys.stderr)
