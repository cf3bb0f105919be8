"""The carbon of each land use, as products of the inputs that tables and runs give."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from sylvest.errors import InputError, listed, suggest, warn
from sylvest.estimation.carbon.emissions import EmissionModel, StockTerm
from sylvest.estimation.results import CO2_PER_CARBON
from sylvest.labels import label_key
from sylvest.workflow.emissions.estimated import EstimatedInputs, is_estimated
from sylvest.workflow.emissions.rows import InputRows
from sylvest.workflow.outputs.covariances import OF_CARBON

_SHORT = {"agb": "aboveground", "bgb": "belowground", "dw": "dead_wood", "li": "litter", "soc": "soil"}
_SHORT |= {"all": "total", "rs": "root_to_shoot", "dg_ratio": "remaining"}
_RATIOS, _LIVING = ("root_to_shoot", "remaining"), ("aboveground", "belowground")
_ALWAYS, _DEGRADED = "all", "_deg"


class _Entry(NamedTuple):
    term: StockTerm
    of: str  # the land use that a `remaining` share is of


def pool_name(text: str) -> str:
    name = text.strip().lower().replace(" ", "_")
    if name not in (*_SHORT, *_SHORT.values()):
        raise InputError(f"There is no pool {text!r}. {suggest(name, _SHORT.values())}")
    return _SHORT.get(name, name)


class LandStocks:
    """`fraction` is the carbon fraction's place among the model's inputs, if one was given."""

    def __init__(
        self,
        sources: Sequence[object],
        model: EmissionModel,
        fraction: int | None,
        degraded: Sequence[str] | None,
        periods: Collection[str],
    ) -> None:
        self._model, self._fraction, self._periods = model, fraction, periods
        self._degraded = None if degraded is None else set(map(pool_name, degraded))
        self._rows: dict[tuple[str, str], dict[str, _Entry]] = {}
        self._names: list[str] = []
        self.runs: list[EstimatedInputs] = []
        for each in sources:
            if is_estimated(each):
                self.runs.append(EstimatedInputs.read(each, OF_CARBON, model))
            else:
                self._add(InputRows.read(each, "the table of stocks"))
        if len(self.runs) > 1:
            warn(
                "The stocks come from several runs, whose errors are taken as independent. A factor or an equation that they share is not."
            )
        entries = [(pool, entry) for own in self._rows.values() for pool, entry in own.items()]
        if fraction and model.values[fraction] != 1 and all(e.term.fraction != fraction for _, e in entries):
            raise InputError(
                "The stocks are all carbon already, so they take no carbon fraction. Leave it out."
            )
        if degraded is not None and all(pool != "remaining" for pool, _ in entries):
            raise InputError(
                "Degraded pools are named, but no stock is a `remaining` share of another. Leave them out."
            )

    def pools(self, land_use: str, period: str, *, is_intact: bool = False) -> dict[str, StockTerm]:
        """A period's own rows take the place of those that hold always."""
        key = label_key(land_use)
        own = self._rows.get((key, _ALWAYS), {}) | self._rows.get((key, period), {})
        runs = [each for each in self.runs if land_use in each]
        if len(runs) + bool(own) > 1:
            raise InputError(f"The stock of {land_use!r} is given twice. Keep it in one table or run.")
        if runs:
            return {"total": StockTerm(runs[0].place(land_use))}
        if not own:
            known = [*self._names, *(name for each in self.runs for name in each.estimate.labels)]
            cure = (
                f"Add its rows for the period {period!r}."
                if land_use in known
                else suggest(land_use, dict.fromkeys(known))
            )
            raise InputError(f"The land use {land_use!r} has no stock. {cure}")
        twice = len(own) > 1 and (
            {"total", "remaining"} & {*own} or {"belowground", "root_to_shoot"} <= {*own}
        )
        if twice:
            raise InputError(
                f"The stock of {land_use!r} has {listed(own)}, which count carbon twice. Remove one."
            )
        if "remaining" in own:
            if is_intact or not own["remaining"].of:
                raise InputError(
                    f"The `remaining` share of {land_use!r} needs a land use with pools in the column 'of'."
                )
            return self._left(own["remaining"], period)
        found = {pool: entry.term for pool, entry in own.items()}
        if roots := found.pop("root_to_shoot", None):
            if "aboveground" not in found:
                raise InputError(
                    f"The stock of {land_use!r} has a root-to-shoot ratio, and no 'aboveground'. Add it."
                )
            found["belowground"] = found["aboveground"]._replace(root_to_shoot=roots.mass)
        return found

    def _left(self, share: _Entry, period: str) -> dict[str, StockTerm]:
        intact = self.pools(share.of, period, is_intact=True)
        hit = {*intact} if self._degraded is None or "total" in self._degraded else self._degraded
        if not hit & {*intact}:
            raise InputError(
                f"The stock of {share.of!r} has only {listed(intact)}, and none of the degraded pools."
            )
        return {
            pool: term._replace(remaining=share.term.mass * (pool in hit)) for pool, term in intact.items()
        }

    def _add(self, rows: InputRows) -> None:
        pools = list(map(pool_name, rows.texts("pool"))) if rows.has("pool") else ["total"] * len(rows.table)
        uses, places = rows.texts("land_use"), rows.inputs(self._model, "value")
        values, periods = rows.numbers("value"), rows.texts("period", _ALWAYS)
        rows.refuse(
            (np.array(pools) == "remaining") & (values > 1), "needs a share from 0 to 1, such as 0.72."
        )
        has_mass = ~np.isin(pools, _RATIOS) & (values + rows.numbers("se") > 0)
        for row, (use, pool, unit, of) in enumerate(
            zip(uses, pools, rows.texts("unit", ""), rows.texts("of", ""), strict=True)
        ):
            period = _ALWAYS if periods[row].lower() == _ALWAYS else periods[row]
            if period != _ALWAYS and period not in self._periods:
                raise rows.error(
                    row, f"is of no period of the activity data. {suggest(period, self._periods)}"
                )
            if pool in (own := self._rows.setdefault((label_key(use), period), {})):
                raise rows.error(row, f"repeats the {pool!r} of {use!r}. Give it once.")
            fraction = self._to_carbon(rows, row, pool, unit) if has_mass[row] else 0
            intact = use.removesuffix(_DEGRADED) if use.endswith(_DEGRADED) else ""
            own[pool] = _Entry(StockTerm(int(places[row]), fraction=fraction), of or intact)
        self._names += uses

    def _to_carbon(self, rows: InputRows, row: int, pool: str, unit: str) -> int:
        """The place of what turns a row's mass into carbon."""
        if unit.upper() == "C":
            return 0
        if unit.upper() in ("CO2", "CO2E"):
            return self._model.add(1 / CO2_PER_CARBON, 0)
        if unit.upper() not in ("DM", ""):
            raise rows.error(
                row, f"has the unit {unit!r}. Write C, DM for dry matter, or CO2e, in tonnes per hectare."
            )
        if self._fraction is None:
            raise rows.error(
                row,
                "needs a carbon fraction. Give that of dry matter, such as 0.47, or 1 if the stocks are carbon.",
            )
        if not unit and pool not in _LIVING and self._model.values[self._fraction] != 1:
            raise rows.error(row, "may be dry matter or carbon. Say which, with DM or C in a column 'unit'.")
        return self._fraction
