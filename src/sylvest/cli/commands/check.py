"""`sylvest check`: every problem in a survey's inputs at once."""

from pathlib import Path
from typing import Annotated

from sylvest.cli.options import argument
from sylvest.errors import InputError, recorded_warnings


def check(survey: Annotated[Path, argument("survey.toml, or its folder.")]) -> None:
    """Report every problem in a survey's inputs at once, without reading points or pixels."""
    from sylvest.workflow.check import check_survey

    with recorded_warnings() as warnings:
        problems = check_survey(survey)
    if problems:
        count = "1 problem" if len(problems) == 1 else f"{len(problems)} problems"
        raise InputError("\n".join([f"{count} in the survey:", *(f"- {each}" for each in problems)]))
    print("Nothing stops a run, but read the warnings above." if warnings else "No problems found.")
