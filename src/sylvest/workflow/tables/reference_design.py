"""How a reference sample was drawn: within the map's classes, or in other strata and with weights of its own."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, warn
from sylvest.io.sheets.columns import bare_name
from sylvest.io.tables import find_column, labels, match_labels, numbers, optional_column
from sylvest.models.fitting.field import name_rows

STRATA = ("design_stratum", "pre_stratum", "stratum", "strata", "stratum_id", "strata_id")
_WEIGHT = re.compile(
    r"(design|sampling|sample|survey|area|point|stratum|strata)?(weights?|wt|wgt)(ha)?|w[hi]?|expansion(factor)?"
)
_PROBABILITY = re.compile(r"(incl|inclusion|selection|sampling)(probability|prob|p)|probability|prob|pi")
_SIZE = re.compile(r"(stratum|strata)(area|size|pixels|cells|ha|share)(ha)?")
# A classifier gives each point a `probability` too, but of the class that it chose, and so never this small.
_SURELY_INCLUSION = 0.05
_AGREEMENT = 0.02


@dataclass(frozen=True, kw_only=True)
class ReferenceDesign:
    """What the user says of the design: columns of the reference sample, and the `sizes` of its strata."""

    strata: str | None = None
    weights: str | None = None
    probability: str | None = None
    sizes: Mapping[str, float] | None = None

    def columns(
        self, sample: pd.DataFrame, table: pd.DataFrame, hectares: Mapping[str, float] | None, source: str
    ) -> pd.DataFrame:
        """The `sample` of `mapped` and `observed`, with `weight` and `pre_stratum` unless the map stratifies it.

        It holds the rows of the `table` that lie on the map, with or without a reference class.
        """
        column = strata_column(table, self.strata, source)
        strata = labels(table[column])[sample.index] if column else None
        if strata is not None and _same_groups(strata, sample["mapped"]) and not self.sizes:
            strata = None
        if strata is not None and (self.strata or self.sizes):
            _refuse_rows(strata.isna(), f"{column!r} is empty", table, source)
        groups = sample["mapped"] if strata is None else strata.fillna("")
        name, weights = self._weights(table, groups, source)
        if self.sizes:
            if strata is None:
                raise InputError(f"{source}: has no column 'stratum' for the `sizes`. Name it as `strata`.")
            strata = match_labels(strata, self.sizes)
            _check_strata(strata, self.sizes, source)
            if weights is None or _is_constant(weights, strata):
                _compare(weights, name, strata, self.sizes, "the strata's `sizes`", source)
                weights = pd.Series(1.0, sample.index)
            weights = weights * strata.map(self.sizes) / weights.groupby(strata).transform("sum")
        elif weights is None:
            if strata is not None:
                self._report_unsized(str(column), strata, source)
            return sample
        elif strata is None and hectares and _is_constant(weights, groups):
            _compare(weights, name, groups, hectares, "the areas of the map's classes", source)
            return sample
        elif strata is not None:
            _refuse_rows(strata.isna(), f"{column!r} is empty", table, source)
            if _are_sizes(weights, name, strata, hectares):
                weights = weights / strata.map(strata.value_counts())
        return sample.assign(weight=weights, pre_stratum="all" if strata is None else strata)

    def _weights(self, table: pd.DataFrame, groups: pd.Series, source: str) -> tuple[str, pd.Series | None]:
        """The column of weights, probabilities or stratum sizes, and the weights that it gives."""
        if self.weights and self.probability:
            raise InputError("`weights` and `probability` say the same thing. Give one of them.")
        named = self.weights or self.probability
        found = (
            [find_column(table, named, source=source)] if named else _weight_columns(table, groups, source)
        )
        if not found:
            return "", None
        values = pd.Series(numbers(table, found[0], source=source))[groups.index]
        _refuse_rows(~(values > 0), f"{found[0]!r} is not a number above 0", table, source)
        inverse = self.probability if named else _PROBABILITY.fullmatch(bare_name(found[0]))
        weights = 1 / values if inverse else values
        for other in found[1:]:
            theirs = pd.Series(numbers(table, other, source=source))[groups.index]
            readings = (theirs, 1 / theirs, theirs * groups.map(groups.value_counts()) ** -1.0)
            if not any(_in_proportion(weights, each) for each in readings):
                raise InputError(
                    f"{source}: {found[0]!r} and {other!r} could each weight the points, and differ. "
                    "Name one as `weights`, or as `probability`."
                )
        return found[0], weights

    def _report_unsized(self, column: str, strata: pd.Series, source: str) -> None:
        finding = f"{source}: the strata in {column!r} ({listed(strata.dropna().unique())}) are not the map's classes"
        cure = "give their `sizes`, or each point's weight"
        if self.strata:
            raise InputError(f"{finding}, so {cure}.")
        warn(
            f"{finding}, but all {len(strata):,} points were taken as drawn within the map's classes. If they were "
            f"drawn within {column!r}, the areas are wrong: {cure}. If not, rename the column."
        )


def strata_column(table: pd.DataFrame, named: str | None, source: str) -> str | None:
    return (
        find_column(table, named, source=source) if named else optional_column(table, STRATA, source=source)
    )


def _weight_columns(table: pd.DataFrame, groups: pd.Series, source: str) -> list[str]:
    """The columns that are named as weights. One that only may be is warned of."""
    names = {column: bare_name(str(column)) for column in table if table[column].notna().any()}
    found = [each for kind in (_WEIGHT, _PROBABILITY, _SIZE) for each in names if kind.fullmatch(names[each])]
    doubtful = [each for each in names if each not in found and re.search("weight|inclusion", names[each])]
    for column in [each for each in found if names[each] in ("probability", "prob")]:
        values = pd.Series(numbers(table, column, source=source))[groups.index]
        if values.max() > _SURELY_INCLUSION and not _is_constant(values, groups):
            found.remove(column)
            doubtful.append(column)
    if doubtful and not found:
        warn(
            f"{source}: {listed(doubtful)} was not used to weight the {len(groups):,} points. If it tells how "
            "they were drawn, name it as `weights` or as `probability`. If not, rename it."
        )
    return found


def _are_sizes(
    weights: pd.Series, name: str, strata: pd.Series, hectares: Mapping[str, float] | None
) -> bool:
    """Whether each point holds the weight of its whole stratum, Wₕ: these add up to 1, 100 or the map's area."""
    if not _is_constant(weights, strata):
        return False
    wholes = [1, 100, *([sum(hectares.values())] if hectares else [])]
    if _SIZE.fullmatch(bare_name(name)):
        return True
    by_stratum, by_point = (
        np.isclose(each.sum(), wholes, rtol=0.005).any()
        for each in (weights.groupby(strata).first(), weights)
    )
    return bool(by_stratum and not by_point)


def _compare(
    weights: pd.Series | None,
    name: str,
    strata: pd.Series,
    sizes: Mapping[str, float],
    what: str,
    source: str,
) -> None:
    """Weights that are even within strata of known size add nothing, but should agree with those sizes."""
    if weights is None:
        return
    by_stratum = weights.groupby(strata)
    known = pd.Series(sizes)[by_stratum.sum().index]
    if not (_in_proportion(by_stratum.sum(), known) or _in_proportion(by_stratum.first(), known)):
        ours, theirs = known / known.sum(), by_stratum.sum() / weights.sum()
        worst = np.log(theirs / ours).abs().idxmax()
        warn(
            f"{source}: the weights from {name!r} give {worst!r} {theirs[worst]:.1%} of the area, but {what} give it "
            f"{ours[worst]:.1%}, and those were used. Check that the sample was drawn in this very area."
        )


def _check_strata(strata: pd.Series, sizes: Mapping[str, float], source: str) -> None:
    if unsized := sorted(set(strata) - set(sizes)):
        raise InputError(
            f"{source}: the strata {listed(unsized)} have no size. There are {listed(sizes, 12)}."
        )
    if unsampled := sorted(set(sizes) - set(strata)):
        raise InputError(
            f"{source}: no point was drawn in {listed(unsampled)}, so nothing stands for that area. Merge it "
            "with a similar stratum."
        )


def _refuse_rows(bad: pd.Series, cause: str, table: pd.DataFrame, source: str) -> None:
    if bad.any():
        rows = name_rows(table, table.index.isin(bad.index[bad]))
        raise InputError(f"{source}: {cause} for {bad.sum():,} of {len(bad):,} points ({rows}). Fill it in.")


def _same_groups(one: pd.Series, other: pd.Series) -> bool:
    pairs = pd.DataFrame({"one": one, "other": other}).dropna().drop_duplicates()
    return len(pairs) == pairs["one"].nunique() == pairs["other"].nunique()


def _is_constant(values: pd.Series, groups: pd.Series) -> bool:
    return bool(np.allclose(values, values.groupby(groups).transform("first"), rtol=1e-3, atol=0))


def _in_proportion(one: pd.Series, other: pd.Series) -> bool:
    return bool(np.allclose(one / one.sum(), other / other.sum(), rtol=_AGREEMENT, atol=0))
