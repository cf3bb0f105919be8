"""What each monitoring strategy would give on a population that is known at two dates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sylvest.errors import InputError
from sylvest.progress import tracked
from sylvest.sampling.designs.balance import spatial_balance
from sylvest.sampling.designs.monitoring import STRATEGIES, draw_series
from sylvest.sampling.designs.probabilities import Seed, proportional
from sylvest.sampling.frames import TableFrame, open_frame
from sylvest.sampling.request import check_positive, recorded
from sylvest.sampling.variables import COORDINATES, spread_matrix, variable


def compare_strategies(
    frame: object,
    n: int,
    *,
    variables: tuple[str, str],
    spread: tuple[Sequence[str], Sequence[str]],
    keep: float = 0.5,
    repeats: int = 200,
    crs: object = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Compare ways to place the plots of a second date, by drawing many pairs of samples.

    For each strategy it gives the overlap, the second sample's balance, and the standard errors of the means.

    Args:
        frame: A table of units, with known or predicted values at both dates.
        n: The number of plots at each date.
        variables: The column to estimate at the first date, and at the second.
        spread: The columns to spread the plots in, at each date.
        keep: The permanent share of a split panel.
        repeats: The pairs of samples. The standard errors are root mean square errors over them, and so are
            themselves uncertain by about 1 / √(2 · repeats).
        crs: The working CRS, and that of a file that declares none.
        seed: One seed gives one result.

    >>> import pandas as pd
    >>> stands = pd.DataFrame({"id": range(100), "h_1": range(100)}).eval("h_2 = (h_1 + 10) % 100")
    >>> dates = {"variables": ("h_1", "h_2"), "spread": (["h_1"], ["h_2"])}
    >>> sv.compare_strategies(stands, 10, repeats=10, seed=1, **dates).columns.tolist()
    ['strategy', 'overlap', 'balance', 'se_before', 'se_after', 'se_change']
    """
    check_positive("n", n, whole=True)
    check_positive("repeats", repeats, whole=True)
    random, table = recorded(seed)[0], open_frame(frame, crs=crs)
    if not isinstance(table, TableFrame):
        raise InputError(f"{table.name}: strategies are compared on a table, with a column for each date.")
    if len(variables) != 2 or len(spread) != 2 or not all(spread):
        raise InputError("Give `variables` and `spread` for two dates, as in ('agb_1', 'agb_2').")
    units = table.rows
    before, after = values = [variable(units, name, table.name) for name in variables]
    if np.isnan(values).any():
        raise InputError(f"{table.name}: {variables[0]!r} and {variables[1]!r} need a value in every row.")
    spreads = [
        spread_matrix(units, [names] if isinstance(names, str) else names, table.name) for names in spread
    ]
    places = None if units.xy is None else spread_matrix(units, COORDINATES, table.name)
    chances, rows = proportional(np.ones(len(units)), n), []
    for strategy in tracked(STRATEGIES, "Comparing strategies"):
        if strategy == "permanent-geographic" and places is None:
            continue
        results = []
        for _ in range(int(repeats)):
            first, second = draw_series(
                strategy, chances, spreads, seed=random, keep=keep, coordinates=places
            )
            errors = before[first].mean() - before.mean(), after[second].mean() - after.mean()
            shared = len(np.intersect1d(first, second)) / n
            balance = spatial_balance(chances, spreads[1], second)
            results.append((shared, balance, errors[0] ** 2, errors[1] ** 2, (errors[1] - errors[0]) ** 2))
        means = np.mean(results, axis=0)
        rows.append((strategy, *means[:2], *np.sqrt(means[2:])))
    return pd.DataFrame(
        rows, columns=["strategy", "overlap", "balance", "se_before", "se_after", "se_change"]
    )
