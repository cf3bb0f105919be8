"""Deductions for uncertainty. A rule is a small TOML file, and those beside this module are built in."""

import os
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import field_validator

from sylvest.errors import InputError, listed
from sylvest.estimation.core.intervals import checked_confidence
from sylvest.io.sheets.delimited import read_text
from sylvest.models.formulas.expression import parse_expression
from sylvest.workflow.config.parsing import parsed_toml
from sylvest.workflow.config.sections import Number, Section


class DeductionRule(Section):
    """`deduction` is the share to take off, as a formula of U: half of the interval over the estimate."""

    name: str
    source: str = "none was given"
    confidence: Number = 0.90
    deduction: str

    _a_level = field_validator("confidence")(checked_confidence)

    @field_validator("deduction")
    @classmethod
    def _of_uncertainty(cls, text: str) -> str:
        if others := set(parse_expression(text).names) - {"U"}:
            raise ValueError(f"reads {listed(sorted(others))}, but may read only U.")
        return text

    @classmethod
    def read(cls, rule: str | os.PathLike[str]) -> Self:
        built_in = {file.stem: file for file in sorted(Path(__file__).parent.glob("*.toml"))}
        file = built_in.get(str(rule).lower(), Path(rule))
        if not file.is_file():
            raise InputError(f"{rule}: is no file, and no built-in rule. Those are {listed(built_in)}.")
        return cls.checked(parsed_toml(read_text(file, file.name), file.name), file.name)

    def share(self, uncertainty: float) -> float:
        """At most the whole."""
        share = float(parse_expression(self.deduction).evaluate({"U": np.array(uncertainty)}))
        if not share >= 0 or share > max(1, uncertainty):
            raise InputError(
                f"The rule {self.name!r} deducts {share:g} at U = {uncertainty:.3g}. Write U and the deduction "
                "as shares from 0 to 1, such as `max(U - 0.15, 0)`."
            )
        return min(share, 1.0)
