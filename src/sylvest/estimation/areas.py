"""Class areas from a reference sample, stratified by a map's classes (Olofsson et al. 2014) or by anything."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd

from sylvest.estimation.core.design import PlotDesign
from sylvest.estimation.core.intervals import CONFIDENCE
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.error_matrix import ErrorMatrix, error_matrix
from sylvest.estimation.estimate import Estimate
from sylvest.estimation.inventory import inventory
from sylvest.estimation.results import Inventory, joint_estimate

HECTARE = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Areas:
    """From `estimate_areas`: each class's share of the area, its hectares, and the map's accuracy.

    Attributes:
        matrix: The error matrix: `counts` of points and `shares` of the area, with mapped classes as rows and
            observed ones as columns; and each class's `accuracy`, and the `overall` one.
    """

    classes: Mapping[str, Inventory]
    matrix: ErrorMatrix

    @property
    def table(self) -> pd.DataFrame:
        """The rows of estimates.csv."""
        return pd.concat([each.table for each in self.classes.values()], ignore_index=True)

    @property
    def hectares(self) -> pd.DataFrame:
        """A row for each class: its mapped area, and its estimated area with its interval."""
        table = self.table.set_index("variable").rename_axis("class")
        best = table[table["recommended"]]
        columns = {
            "mapped_ha": table.loc[table["estimator"] == "synthetic", "total"],
            "area_ha": best["total"],
            "se_ha": best["se_total"],
            "ci_low": best["ci_low"] * best["area_ha"],
            "ci_high": best["ci_high"] * best["area_ha"],
            "notes": best["notes"],
        }
        return pd.DataFrame(columns, index=best.index).reset_index()

    def estimate(self) -> Estimate:
        """The hectares with their covariance, for sums of classes and differences between them."""
        whole = next(iter(self.classes.values())).areas[0]
        return joint_estimate(self.classes, "field") * whole

    def __repr__(self) -> str:
        return self.hectares.drop(columns="notes").round(1).to_string(index=False)


def stratified_areas(
    reference: pd.DataFrame, mapped_hectares: Mapping[str, float] | float, confidence: float = CONFIDENCE
) -> Areas:
    """Â = Σ Aₕ nₕₖ / nₕ, with variance Σ Aₕ² pₕₖ (1 − pₕₖ) / (nₕ − 1), from labels `mapped` and `observed`.

    The strata h are the map's classes, unless the points have a `pre_stratum` and a `weight`, which is any
    multiple of Aₕ / nₕ (Stehman 2014). Then `mapped_hectares` may be one number, the area of the whole.

    >>> reference = pd.DataFrame({"mapped": list("aaaabbbb"), "observed": list("aaabbbbb")})
    >>> stratified_areas(reference, {"a": 100, "b": 900}).estimate()["a"].se
    array([25.])
    """
    known = mapped_hectares if isinstance(mapped_hectares, Mapping) else {}
    whole = sum(mapped_hectares.values()) if isinstance(mapped_hectares, Mapping) else mapped_hectares
    classes = list(dict.fromkeys([*known, *sorted({*reference["mapped"], *reference["observed"]})]))
    plots = reference[["mapped", "observed"]]
    if "weight" in reference:
        design = PlotDesign()
        plots = plots.assign(pre_stratum=reference["pre_stratum"], probability=1 / reference["weight"])
    else:
        design, plots = PlotDesign(pre_strata=known), plots.assign(pre_stratum=reference["mapped"])
    matrix, found = error_matrix(plots, classes, design=design, confidence=confidence), {}
    for name in classes:
        indicators = plots.assign(observed=plots["observed"] == name, predicted=plots["mapped"] == name)
        tally = Tally(pd.DataFrame({"cells": [whole], "prediction_sum": [known.get(name, 0.0)]}))
        result = inventory(
            indicators, tally=tally, variable=name, design=design, cell_area=HECTARE, confidence=confidence
        )
        # The stratified estimate is the one that reporting rules ask for, and the error matrix adds up to it.
        found[name] = replace(
            result.only(["field", "synthetic"] if known else ["field"]), preferences=("field",)
        )
    return Areas(found, matrix)
