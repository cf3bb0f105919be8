"""The Tally: all that the estimators need to know of the cells."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sylvest.errors import InputError, listed
from sylvest.estimation.core.columns import (
    domain_columns,
    factorize,
    finite,
    gradient_columns,
    source_of,
    variogram_columns,
)
from sylvest.estimation.core.design import StripDesign

FORMAT = 2  # format 1 has no `weighting` and no variogram, and reads as a tally without them
SOURCE = "The tally"


@dataclass(frozen=True, eq=False)
class Tally:
    """The cells, the sum of their predictions and of its gradient, by strip × stratum × domain.

    Args:
        table: Its keys are `strip` (absent when wall to wall), `stratum` and one `domain_<layer>` for each
            layer, all optional. Its sums are `cells`, `prediction_sum` and any `gradient_0`, `gradient_1`,
            ... A run's tally of systematic strips has the variogram's sums too. It is an attribute as well.

    Tallies add with `+`:

    >>> tile = sv.Tally.from_cells([10.0, 20.0, 60.0], {"stratum": ["poor", "poor", "rich"]})
    >>> (tile + tile).table
      stratum  cells  prediction_sum
    0    poor    4.0            60.0
    1    rich    2.0           120.0
    """

    table: pd.DataFrame

    def __post_init__(self) -> None:
        finite(self.table, "cells", SOURCE, least=0)
        for name in self.sums[1:]:
            finite(self.table, name, SOURCE)

    @property
    def keys(self) -> list[str]:
        return [name for name in ("strip", "stratum") if name in self.table] + domain_columns(self.table)

    @property
    def sums(self) -> list[str]:
        return ["cells", "prediction_sum", *gradient_columns(self.table), *variogram_columns(self.table)]

    @property
    def strips(self) -> list[str]:
        """The strips, in the order in which they first appear."""
        return list(factorize(self.table["strip"])[1]) if "strip" in self.table else []

    @classmethod
    def from_cells(
        cls,
        predictions: ArrayLike,
        keys: Mapping[str, ArrayLike] | None = None,
        *,
        shares: ArrayLike = 1.0,
        gradients: ArrayLike | None = None,
    ) -> Tally:
        """Tally cells.

        Args:
            predictions: One for each cell.
            keys: Each cell's `strip`, `stratum` or `domain_<layer>`, by that name.
            shares: The share of each cell that counts.
            gradients: Those of `Model.gradient`: coefficients × cells.
        """
        predictions = np.asarray(predictions, float)
        cells = np.broadcast_to(np.asarray(shares, float), predictions.shape)
        sums = {"cells": cells, "prediction_sum": cells * predictions}
        if gradients is not None:
            sums |= {f"gradient_{j}": cells * row for j, row in enumerate(np.asarray(gradients, float))}
        labels = {name: np.asarray(values) for name, values in (keys or {}).items()}
        return cls.sum([cls(pd.DataFrame({**labels, **sums}))])

    @classmethod
    def sum(cls, tallies: Iterable[Tally]) -> Tally:
        """Add many `tallies` at once."""
        tallies = list(tallies)
        if not tallies:
            raise InputError("There are no tallies to add.")
        keys, sums = tallies[0].keys, tallies[0].sums
        for tally in tallies:
            if odd := {*keys, *sums} ^ {*tally.keys, *tally.sums}:
                raise InputError(
                    f"Tallies add only if their columns agree, and these differ in {listed(sorted(odd))}."
                )
        rows = pd.concat([tally.table[keys + sums] for tally in tallies], ignore_index=True)
        if not keys:
            return cls(rows.sum().to_frame().T)
        return cls(rows.groupby(keys, sort=False, dropna=False, observed=True, as_index=False).sum())

    def __add__(self, other: Tally) -> Tally:
        return Tally.sum([self, other])

    def to_table(self, variable: str, strips: StripDesign | None = None) -> pd.DataFrame:
        """The rows of tally.csv. With a design, every flown strip is listed, in order, with its probability."""
        table = self.table[self.keys + self.sums]
        if strips is not None:
            missed = sorted(set(strips.strips) - set(self.strips))
            blanks = table.iloc[[0] * len(missed)].assign(strip=missed, **dict.fromkeys(self.sums, 0.0))
            table = pd.concat([table, blanks], ignore_index=True) if missed else table
            place = strips.locate(table, SOURCE)
            table = table.assign(probability=strips.inclusion[place], design=strips.kind).iloc[
                np.argsort(place, kind="stable")
            ]
            stated = {"weighting": strips.weighting, "width_cells": "line_cells" in table and strips.width}
            table = table.assign(**{name: value for name, value in stated.items() if value})
        table = table.assign(variable=variable, format=FORMAT).reset_index(drop=True)
        return table[["variable", *table.columns.drop("variable")]]

    @classmethod
    def from_table(cls, table: pd.DataFrame) -> dict[str | None, Tally]:
        """The tallies of tally.csv by variable; the key is None where it has no such column."""
        if "format" in table and (newest := finite(table, "format", SOURCE).max(initial=0)) > FORMAT:
            raise InputError(
                f"{source_of(table, SOURCE)} has format {newest:g}, and this sylvest reads up to {FORMAT}. "
                "Upgrade sylvest."
            )
        if "variable" not in table:
            return {None: cls(table)}
        codes, names = factorize(table["variable"])
        return {name: cls(without_empty_gradients(table[codes == code])) for code, name in enumerate(names)}


def without_empty_gradients(table: pd.DataFrame) -> pd.DataFrame:
    """Variables share one table, but not the number of their coefficients, and some have no variogram."""
    optional = gradient_columns(table) + variogram_columns(table)
    return table.drop(columns=[name for name in optional if table[name].isna().all()])
