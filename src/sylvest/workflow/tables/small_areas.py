"""Model-based estimates of small areas, from a table of plots or of the areas' direct estimates."""

import numpy as np
import pandas as pd

from sylvest.errors import InputError, listed, suggest
from sylvest.estimation.core.intervals import CONFIDENCE
from sylvest.estimation.data import AVERAGED, PRASAD_RAO
from sylvest.estimation.inventory import SurveyTables
from sylvest.estimation.results import Inventory
from sylvest.io.tables import numbers, optional_column, read_table, row_name
from sylvest.models.fitting.field import observe
from sylvest.models.formulas.formula import Formula, parse_formula
from sylvest.workflow.tables.phases import KnownZones, zone_keys
from sylvest.workflow.tables.point_models import PointModel
from sylvest.workflow.tables.strips import Table, check_zones, respell

VARIANCES = (AVERAGED, PRASAD_RAO)


def estimate_small_areas(
    plots: Table,
    formula: str,
    *,
    domain: str,
    means: Table | None = None,
    direct_se: str | None = None,
    variance: str = AVERAGED,
    cell_area: float | None = None,
    confidence: float = CONFIDENCE,
) -> Inventory:
    """Estimate the means of areas with few plots, borrowing strength from the others. Gives an `Inventory`.

    Args:
        plots: A table of the plots, with the field value, the predictors and the area that each lies in.
        formula: A linear model of plain columns, such as "volume ~ height".
        domain: The column that names the areas.
        means: A table with that column, the `cells` or `area_ha` of each area, and each predictor's mean. It
            gives `eblup`.
        direct_se: In place of `means`, a column of standard errors. A row of `plots` is then an area, with a
            direct estimate as its response, which gives `fay_herriot`.
        variance: "prasad-rao" matches other programs, which take the variance between areas as known.
        cell_area: In m², for totals from `cells`.
        confidence: The level of the intervals.

    See docs/reference/methods/stands.md.

    >>> import pandas as pd
    >>> plots = pd.DataFrame({"estate": list("aabbccdd"), "height": [8, 12, 14, 18, 9, 21, 16, 24]})
    >>> plots["volume"] = [85, 128, 133, 171, 95, 208, 166, 245]
    >>> means = pd.DataFrame({"estate": list("abcd"), "area_ha": 50, "height": [11, 15, 16, 19]})
    >>> estates = sv.estimate_small_areas(plots, "volume ~ height", domain="estate", means=means)
    >>> estates.estimate("eblup", by="estate").values.round()
    array([115., 145., 161., 194.])
    """
    if variance not in VARIANCES:
        raise InputError(f"{variance!r} is not a variance of small areas. {suggest(variance, VARIANCES)}")
    if (means is None) == (direct_se is None):
        raise InputError(
            "Give either `means`, the table of domains for a table of plots, or `direct_se`, the column of "
            "standard errors in a table of areas."
        )
    parsed, zones = parse_formula(formula), {f"domain_{domain}": domain}
    data = read_table(plots, text=[domain, *parsed.categorical]).reset_index(drop=True)
    source, rows = data.attrs["source"], zone_keys(data, zones)
    rows["observed"] = observe(parsed.target, data, source=source)
    if direct_se is None:
        known = KnownZones.read(means, zones, cell_area)
        _refuse(known.predictors, known.sizes.duplicated(list(zones)), "repeats a domain. Give each one row")
        respell(rows, known.sizes)
        _refuse(
            data, rows["observed"].isna(), f"has no {parsed.target.text!r}. Fill it in, or remove the row"
        )
    else:
        known = _areas(data, zones, cell_area)
        rows["direct_se"] = numbers(data, direct_se, source=source)
        wrong = rows["observed"].notna() & ~(rows["direct_se"] > 0)
        _refuse(data, wrong, f"needs a {direct_se!r} above 0. If it has none, leave its estimate empty too")
    check_zones(known.sizes)
    rows = rows.dropna(subset="observed")
    model = _model(parsed, data, rows.index, known, is_of_means=direct_se is None)
    tables = SurveyTables(
        rows.assign(held_out=model.model.held_out, **model.columns(data.loc[rows.index])),
        known.sizes,
        known.tally(model),
        covariance=model.model.covariance,
        small_areas=variance,
    )
    found = Inventory.of(tables.data(), parsed.target.text, known.cell_area).with_confidence(confidence)
    if direct_se is not None:
        return found
    if not found.results["eblup"].available.any():
        raise InputError(
            f"{source}: {len(rows)} plots are too few for {formula!r}. Add plots, or take fewer predictors."
        )
    return found.only(["field", "model_assisted", "synthetic", "eblup"])


def _areas(data: pd.DataFrame, zones: dict[str, str], cell_area: float | None) -> KnownZones:
    keys, source = zone_keys(data, zones), data.attrs["source"]
    _refuse(data, keys.duplicated(), "repeats an area. With `direct_se`, give each area one row")
    if optional_column(data, ["cells", "area_ha"], source=source):
        return KnownZones.read(data, zones, cell_area)
    return KnownZones(keys.assign(cells=1.0), data, None)


def _model(
    formula: Formula, data: pd.DataFrame, rows: pd.Index, known: KnownZones, *, is_of_means: bool
) -> PointModel:
    if formula.transform:
        raise InputError(f"{formula.text!r} transforms its response, but a small area's model is linear.")
    model = PointModel.fit(formula, data.loc[rows], np.ones(len(rows)), None, "identity", None)
    lack = f"lacks one of {listed(model.model.predictors)}. Fill it in, or remove the row"
    _refuse(data, ~model.covers(data), lack)
    if is_of_means:
        model.check_means(known.predictors)
    return model


def _refuse(data: pd.DataFrame, wrong: pd.Series | np.ndarray, problem: str) -> None:
    if wrong.any():
        raise InputError(f"{data.attrs['source']}: {row_name(data, int(np.argmax(wrong)))} {problem}.")
