import numpy as np
import pandas as pd
import pytest
import rasterio

import sylvest as sv
from tests.workflow.surveys import CRS, SIDE, County, row


@pytest.mark.parametrize("variance", ["loo", "g", "residual"])
@pytest.mark.parametrize("fit_to", ["plots", "clusters"])
def test_a_table_and_a_map_give_one_answer_for_clustered_plots(tmp_path, fit_to, variance):
    county, rng = County(tmp_path), np.random.default_rng(2)
    sizes = rng.integers(2, 5, 25)
    tract = np.repeat(np.arange(25), sizes)
    cells = np.concatenate(
        [4 * first + np.arange(size) for first, size in zip(rng.permutation(900), sizes, strict=False)]
    )
    plots = county.plots_at(cells).assign(tract=tract, height=county.height.ravel()[cells].astype(float))
    points = pd.DataFrame({"height": county.height.ravel().astype(float), "tract": 25 + np.arange(SIDE**2)})
    points.loc[cells, ["agb", "tract"]] = plots[["agb", "tract"]].to_numpy()

    options = {"cluster": "tract", "fit_to": fit_to}
    table = sv.estimate_phases(points, "agb ~ height", wall_to_wall=True, variance=variance, **options).table
    model = sv.fit("agb ~ height", plots, **options)
    county.write_plots(plots)
    with rasterio.open(tmp_path / "height.tif", "r+") as file:
        file.descriptions = ["height"]
    mapped = sv.estimate(
        tmp_path / "height.tif",
        {"file": tmp_path / "plots.csv", "cluster": "tract"},
        model,
        boundary=tmp_path / "boundary.gpkg",
        crs=CRS,
        variance=variance,
    ).table
    assert list(table["estimator"]) == list(mapped["estimator"])
    figures = ["mean", "se_mean", "ci_low", "ci_high"]
    np.testing.assert_allclose(table[figures], mapped[figures], rtol=1e-5)

    rows = plots if fit_to == "plots" else plots.groupby("tract")[["height", "agb"]].transform("mean")
    line = np.polyfit(rows["height"], rows["agb"], 1)
    assert row(table, "model_assisted", "agb")["mean"] == pytest.approx(
        np.polyval(line, points["height"].mean())
    )
