"""`sylvest run`."""

from pathlib import Path
from typing import Annotated

from sylvest.cli.options import argument, flag, option
from sylvest.cli.printing import print_confidence, print_table


def run(
    survey: Annotated[Path, argument("The survey.toml.")],
    out: Annotated[
        Path | None, option("The folder for the outputs. [default: results, beside survey.toml]")
    ] = None,
    audit: Annotated[bool, flag("--audit", "Test the intervals on a simulated population.")] = False,
    workers: Annotated[int | None, option("Cores to use. [default: all]")] = None,
    scheduler: Annotated[str | None, option("The address of a Dask scheduler.")] = None,
    cache: Annotated[Path | None, option("The folder that keeps finished tiles.")] = None,
) -> None:
    """Run a survey: from LiDAR and field plots to estimates, maps and a report."""
    from sylvest.estimation.figures import headline, of_whole
    from sylvest.workflow.outputs.result import SUMMARY
    from sylvest.workflow.run import run as run_survey
    from sylvest.workflow.simulate.audit import audit_summary

    result = run_survey(survey, out=out, audit=audit, workers=workers, scheduler=scheduler, cache=cache)
    print_table(headline(result.table)[[*SUMMARY, "area_ha", "notes"]])
    if (carbon := result.carbon) is not None:
        print()
        print_table(of_whole(headline(carbon))[["variable", "unit", *SUMMARY[3:], "total", "notes"]])
    print_confidence(result.table)
    if result.audit is not None:
        print(f"\n{audit_summary(result.audit)}")
    folder = out or (survey if survey.is_dir() else survey.parent) / "results"
    print(f"\nOpen {folder / 'report.html'}, or survey.qgz beside it in QGIS.")
