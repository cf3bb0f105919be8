"""A made-up state with a known truth, sampled and written as FIA would."""

import numpy as np
import pandas as pd

EVALID = 992001
ACRES, PLOTS = {1: 600_000, 2: 200_000}, {1: 90, 2: 70}
# By unit and stratum: its share of the unit, the chance of forest, and the mean trees on a forested subplot.
STRATA = {(1, 1): (0.3, 0.15, 3), (1, 2): (0.7, 0.9, 6), (2, 1): (0.6, 0.3, 2), (2, 2): (0.4, 0.95, 8)}
PER_TREE, PER_SAPLING, POUNDS, SAPLING_POUNDS, SAPLINGS = 6.018046, 74.965282, 900, 20, 0.7
MISSED = 0.12  # of the last three subplots


def truth():
    """Per acre, in short tons."""
    rows = [(ACRES[unit] * share * forest, trees) for (unit, _), (share, forest, trees) in STRATA.items()]
    acres, trees = np.array(rows).T
    trees, saplings = 4 * PER_TREE * acres @ trees, 4 * PER_SAPLING * SAPLINGS * acres.sum()
    tons, whole = (trees * POUNDS + saplings * SAPLING_POUNDS) / 2000, sum(ACRES.values())
    return {
        "forest": acres.sum() / whole,
        "stems": (trees + saplings) / whole,
        "agb": tons / whole,
        "agb_per_forest": tons / acres.sum(),
    }


def sample_state(random):
    unit = np.repeat(list(PLOTS), list(PLOTS.values()))
    count, keys = len(unit), ["ESTN_UNIT", "STRATUMCD"]
    code = 1 + (random.random(count) > [STRATA[each, 1][0] for each in unit])
    _, chance, density = np.array([STRATA[each] for each in zip(unit, code, strict=True)]).T
    cn = 9_007_199_254_740_993 + np.arange(count)  # past what a float can hold
    is_forest, subplots = random.random(count) < chance, 4 - random.binomial(3, MISSED, count)
    own = {"CONDID": 1, "COND_STATUS_CD": 2 - is_forest, "CONDPROP_UNADJ": subplots / 4}
    missed = {"CONDID": 2, "COND_STATUS_CD": 5, "CONDPROP_UNADJ": 1 - subplots / 4}
    conditions = pd.concat(
        [pd.DataFrame({"PLT_CN": cn, **each}) for each in (own, missed)], ignore_index=True
    )
    trees = []
    for mean, inches, per_acre, pounds in (
        (density * random.gamma(4, 1 / 4, count), 10.0, PER_TREE, POUNDS),
        (SAPLINGS, 2.0, PER_SAPLING, SAPLING_POUNDS),
    ):
        plot = np.repeat(cn, random.poisson(mean * subplots * is_forest))
        mass = random.gamma(2, pounds / 2, len(plot)).round(3)
        trees.append(pd.DataFrame({"PLT_CN": plot, "DIA": inches, "TPA_UNADJ": per_acre, "DRYBIO_AG": mass}))
    assigned = pd.DataFrame({"PLT_CN": cn, "ESTN_UNIT": unit, "STRATUMCD": code})
    strata = assigned.assign(seen=subplots / 4).groupby(keys)["seen"].agg(["size", "mean"])
    strata = pd.DataFrame(
        {
            "P1POINTCNT": [round(1000 * STRATA[each][0]) for each in strata.index],
            "P2POINTCNT": strata["size"],
            **{f"ADJ_FACTOR_{each}": 1 / strata["mean"] for each in ("MICR", "SUBP")},
        }
    )
    units = pd.DataFrame({"ESTN_UNIT": list(ACRES), "AREA_USED": list(ACRES.values()), "P1PNTCNT_EU": 1000})
    places = {"LON": random.uniform(-100, -99.35, count), "LAT": random.uniform(40, 40.53, count)}
    return {
        "PLOT": pd.DataFrame({"CN": cn, "INVYR": 2020, **places}),
        "COND": conditions[conditions["CONDPROP_UNADJ"] > 0].reset_index(drop=True),
        "TREE": pd.concat(trees, ignore_index=True).assign(CONDID=1, STATUSCD=1),
        "POP_ESTN_UNIT": units.assign(EVALID=EVALID),
        "POP_STRATUM": strata.reset_index().assign(EVALID=EVALID),
        "POP_PLOT_STRATUM_ASSGN": assigned.assign(EVALID=EVALID),
    }


def write_state(folder, tables, prefix="", **options):
    folder.mkdir(exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{prefix}{name}.csv", index=False, **options)
    return folder
