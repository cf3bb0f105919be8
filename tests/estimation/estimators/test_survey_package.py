"""The cases that R's survey package also covers."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from sylvest.estimation.core.design import PlotDesign
from sylvest.estimation.core.tally import Tally
from sylvest.estimation.inventory import inventory
from tests.estimation.surveys import linear, of_strips, row

SCRIPT = """
suppressMessages(library(survey)); d <- read.csv("plots.csv"); d$w <- 1 / d$p; d$e <- 50
show <- function(name, x, by = 1) cat(sprintf("%s,%.10f,%.10f\\n", name, coef(x)[1] / by, SE(x)[1] / by))
random <- svydesign(~1, weights = ~e, data = d)
show("random", svymean(~y, random))
show("stratified", svymean(~y, svydesign(~1, strata = ~h, weights = ~I(size / 20), data = d)))
show("unequal", svymean(~y, svydesign(~1, weights = ~w, data = d)))
show("clusters", svymean(~y, svydesign(~c, weights = ~e, data = d)))
show("all three", svymean(~y, svydesign(~c, strata = ~h, weights = ~w, data = d, nest = TRUE)))
show("domain", svymean(~y, subset(random, h == 0)))
show("regression", svymean(~y, calibrate(random, ~x, c(3000, 3000 * 12))))
show("ratio of variables", svyratio(~y, ~x, random))
d$M <- 40; d$u <- seq_len(nrow(d)); d$z <- d$y * (d$h == 1)
strips <- svydesign(~s + u, fpc = ~M + cells, data = d)
show("two_stage", svytotal(~y, strips), 6000)
show("two_stage of a stratum", svytotal(~z, strips), 2000)
show("ratio", svymean(~y, strips))
"""
FROM_R = {
    "random": (111.3163516500, 6.3452060243),
    "stratified": (113.4358274972, 6.9680571101),
    "unequal": (113.7182561224, 8.6476459807),
    "clusters": (111.3163516500, 7.4326737945),
    "all three": (113.7182561224, 10.4245605642),
    "domain": (107.7851006000, 11.3301904933),
    "regression": (118.9035463604, 3.2493957302),
    "ratio of variables": (10.1322931537, 0.3419489094),
    "two_stage": (122.7119539930, 17.5989328951),
    "two_stage of a stratum": (111.1106676917, 22.0754991504),
    "ratio": (122.7119539930, 7.6738709424),
}


def table():
    i = np.arange(60)
    x = 11 + 8 * np.sin(1.7 * i)
    d = pd.DataFrame(
        {"x": x, "y": 7 * x + 25 * np.cos(i**2) + i, "h": i % 3, "p": 1 + i % 7, "s": i**2 // 600}
    )
    return d.assign(c=d.h * 100 + i**2 // 500, size=500 + 700 * d.h, cells=100 + 20 * d.s).round(6)


def ours():
    d = table()
    plots = pd.DataFrame({"observed": d.y})
    fitted, beta = linear(np.c_[np.ones(60), d.x], d.y.to_numpy())
    wall = Tally.from_cells([beta @ [1, 12]], gradients=[[1], [12]])
    pre_strata = PlotDesign(pre_strata=d.groupby("h")["size"].first().to_dict())
    tally = d.groupby(["s", "h"]).cells.first().div(3).rename_axis(["strip", "stratum"]).reset_index()
    sizes = pd.DataFrame({"stratum": [0, 1, 2], "cells": 2000})
    in_strips = plots.assign(strip=d.s, stratum=d.h, predicted=0.0)
    strips = of_strips(tally.assign(prediction_sum=0.0), in_strips, sizes, population=40)
    rows = {
        "random": row(inventory(plots), "field"),
        "stratified": row(inventory(plots.assign(pre_stratum=d.h), design=pre_strata), "field"),
        "unequal": row(inventory(plots.assign(probability=d.p)), "field"),
        "clusters": row(inventory(plots.assign(cluster=d.c)), "field"),
        "all three": row(inventory(plots.assign(cluster=d.c, pre_stratum=d.h, probability=d.p)), "field"),
        "domain": row(inventory(plots.assign(stratum=d.h)), "field", "0"),
        "regression": row(inventory(fitted, tally=wall, variance="g"), "model_assisted"),
        "ratio of variables": row(inventory(plots).per(inventory(plots.assign(observed=d.x))), "field"),
        "two_stage": row(strips, "two_stage"),
        "two_stage of a stratum": row(strips, "two_stage", "1"),
        "ratio": row(strips, "ratio"),
    }
    # survey scales every variance by n / (n - 1). We scale a domain's by its own count, and the g-weighted not at all.
    factors = {"domain": (60 / 59) / (20 / 19), "regression": 60 / 59}
    return {name: (each["mean"], each.se_mean * factors.get(name, 1) ** 0.5) for name, each in rows.items()}


def test_we_give_the_figures_of_survey():
    assert ours() == {name: pytest.approx(pair, abs=1e-8) for name, pair in FROM_R.items()}


@pytest.mark.peer
def test_survey_still_gives_those_figures(tmp_path):
    if not shutil.which("Rscript"):
        pytest.skip("Rscript is not on the PATH")
    table().to_csv(tmp_path / "plots.csv", index=False)
    (tmp_path / "check.R").write_text(SCRIPT)
    printed = subprocess.run(
        ["Rscript", "check.R"], cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    found = pd.read_csv(io.StringIO(printed), header=None, index_col=0)
    assert {name: tuple(pair) for name, pair in found.iterrows()} == {
        name: pytest.approx(pair, abs=1e-8) for name, pair in FROM_R.items()
    }
