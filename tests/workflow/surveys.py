"""A small survey on rasters whose every cell the tests know."""

import json
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely

import sylvest as sv

CRS, WEST, NORTH, CELL, SIDE = "EPSG:25832", 600_000, 6_701_200, 20, 60


def box(first_col, first_row, cols, rows):
    x, y = WEST + first_col * CELL, NORTH - first_row * CELL
    return shapely.box(x, y - rows * CELL, x + cols * CELL, y)


def toml(sections, prefix=""):
    plain = [
        f"{json.dumps(key)} = {json.dumps(value)}"
        for key, value in sections.items()
        if not isinstance(value, dict | None)
    ]
    tables = [
        f"[{prefix}{json.dumps(key)}]\n" + toml(value, f"{prefix}{json.dumps(key)}.")
        for key, value in sections.items()
        if isinstance(value, dict)
    ]
    return "\n".join([*plain, *tables]) + "\n"


def row(table, estimator, variable="biomass", domain="all", stratum="all"):
    keys = ["variable", "domain", "stratum", "estimator"]
    return table.set_index(keys).sort_index().loc[variable, domain, stratum, estimator]


@dataclass
class County:
    """60 × 60 cells. Strata split it north and south, towns west and east; strips run north, 2 cells in 6."""

    folder: Path
    seed: int = 0

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.rows, self.cols = np.indices((SIDE, SIDE))
        self.height = (rng.gamma(4, 2.5, (SIDE, SIDE)) + self.cols / 10 + 4 * (self.rows < 25)).astype(
            "float32"
        )
        self.radar = (self.height + rng.normal(0, 3, (SIDE, SIDE))).astype("float32")
        self.biomass = 10 + 6 * self.height * rng.lognormal(0, 0.15, (SIDE, SIDE))
        self.flown = np.isin(self.cols % 6, (2, 3))
        self.raster("height.tif", self.height)
        self.raster("radar.tif", self.radar)
        self.layer("boundary.gpkg", name={"county": box(0, 0, SIDE, SIDE)})
        self.layer("cover.gpkg", cover={"north": box(0, 0, SIDE, 25), "south": box(0, 25, SIDE, 35)})
        self.layer("towns.gpkg", name={"West": box(0, 0, 21, SIDE), "East": box(21, 0, 39, SIDE)})
        self.layer("flown.gpkg", strip={f"s{col:02}": box(col, 0, 2, SIDE) for col in range(2, SIDE, 6)})
        self.write_plots(self.plots_at(rng.choice(np.flatnonzero(self.flown), 120, replace=False)))

    def raster(self, name, values):
        transform = rasterio.Affine(CELL, 0, WEST, 0, -CELL, NORTH)
        with rasterio.open(
            self.folder / name, "w", "GTiff", SIDE, SIDE, 1, CRS, transform, "float32", nodata=-99
        ) as file:
            file.write(np.nan_to_num(values, nan=-99).astype("float32"), 1)

    def layer(self, file, **named):
        ((column, shapes),) = named.items()
        gpd.GeoDataFrame({column: list(shapes)}, geometry=list(shapes.values()), crs=CRS).to_file(
            self.folder / file
        )

    def plots_at(self, cells):
        rows, cols = np.divmod(cells, SIDE)
        return pd.DataFrame(
            {
                "plot_id": [f"p{number}" for number in range(len(cells))],
                "x": WEST + (cols + 0.5) * CELL,
                "y": NORTH - (rows + 0.5) * CELL,
                "agb": self.biomass[rows, cols],
                "cell": cells,
            }
        )

    def write_plots(self, plots):
        self.plots = plots
        plots.to_csv(self.folder / "plots.csv", index=False)

    def on_plots(self, values):
        return values.ravel()[self.plots["cell"]].astype(float)

    def predicted(self):
        """Every cell, by least squares on the plots."""
        slope, intercept = np.polyfit(self.on_plots(self.height), self.plots["agb"], 1)
        return intercept + slope * self.height.astype(float)

    def survey(self, **changes):
        sections = {
            "format": 1,
            "area": {"boundary": "boundary.gpkg", "cell_size": CELL},
            "rasters": {"height": "height.tif", "radar": "radar.tif"},
            "plots": {"file": "plots.csv"},
            "strata": {"file": "cover.gpkg", "field": "cover"},
            "domains": {"town": {"file": "towns.gpkg", "field": "name"}},
            "variables": {"biomass": {"formula": "agb ~ height", "unit": "Mg/ha"}},
        }
        for key, change in changes.items():
            sections[key] = sections.get(key, {}) | change if key in ("area", "plots") else change
        (self.folder / "survey.toml").write_text(toml(sections), encoding="utf-8")
        return self.folder / "survey.toml"

    def run(self, **changes):
        return sv.run(self.survey(**changes), out=self.folder / "out")

    def findings(self, **changes):
        """As `run`, without the time that writing the outputs takes."""
        from sylvest.workflow.analyse import analyse
        from sylvest.workflow.inputs.opening import load_inputs
        from sylvest.workflow.inputs.reading import Machine
        from sylvest.workflow.survey import load_survey

        return analyse(load_inputs(load_survey(self.survey(**changes))), Machine(workers=1))
