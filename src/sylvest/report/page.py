"""report.html: one file with no scripts, which needs nothing from outside."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from sylvest.estimation.display import printable
from sylvest.estimation.figures import headline, of_whole, zone_names
from sylvest.io.remote.address import is_address
from sylvest.lidar.positions.matching import LEAST_LEAD
from sylvest.lidar.positions.view import PlotView
from sylvest.report import glossary, methods, pictures, quantities
from sylvest.report.carbon import carbon_tables, has_budget
from sylvest.report.change import STEPS, change_classes, change_models, meanings, stock_gaps
from sylvest.report.precision import variance_parts, worth
from sylvest.report.rasters import Preview
from sylvest.report.results import COMPARISON, DATE_COVARIANCE, SHIFTS, Results, plain_notes
from sylvest.report.series import series_rows
from sylvest.report.stands import stand_spreads
from sylvest.report.trees import tree_lists
from sylvest.report.verification import verification
from sylvest.report.zone_tables import zone_table
from sylvest.sampling.saved.map_panels import MOST_PANELS, views_of

MOST_DRAWN = 6  # variables with figures, each of which takes most of a second
MOST_ROWS = 40


def write_page(results: Results, previews: list[Preview], path: Path, views: Sequence[PlotView] = ()) -> None:
    templates = Environment(
        loader=PackageLoader("sylvest.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
    )
    formats = (quantities.number, quantities.significant, quantities.percent, quantities.counted)
    templates.filters |= {each.__name__: each for each in (*formats, plain_notes, methods.model_form)}
    templates.tests |= {"known": pd.notna, "starting": str.startswith}
    with pictures.drawing():
        figures = _figures(results, previews)
        figures["plot_pictures"] = [(each.title, pictures.plot_picture(each)) for each in views]
    page = templates.get_template("report.html").render(_contents(results, previews) | figures)
    path.write_text(page, encoding="utf-8")


def _contents(results: Results, previews: list[Preview]) -> dict[str, Any]:
    paragraphs, names = methods.methods(results), results.independent
    outside = [each for each in previews if each.kind == "outside_range" and each.values.size]
    return {
        "results": results,
        "run": results.record,
        "glossary": glossary,
        "most_rows": MOST_ROWS,
        "meanings": meanings(results),
        "series": series_rows(results),
        "gaps": list(stock_gaps(results)),
        "carbon": carbon_tables(results),
        "changes": change_models(results),
        "steps": STEPS,
        "tables": {
            file: _readable(table)
            for file, table in results.tables.items()
            if file not in (COMPARISON, DATE_COVARIANCE)
        },
        "compared": _compared(results.tables.get(COMPARISON)),
        "assumption": methods.assumption(results),
        "methods": paragraphs,
        "references": methods.references(paragraphs),
        "zones": {name: zone_table(results, name) for name in results.rows},
        "wholes": {name: of_whole(results.rows[name]).to_dict("records") for name in names},
        "if_random": {
            (row["variable"], row["estimator"]): row["se_random"] for row in results.record["whole_area"]
        },
        "parts": {name: parts for name in names if (parts := variance_parts(results, name))},
        "worths": {name: gain for name in names if (gain := worth(results, name))},
        "extrapolated": {each.variable: float(each.values.mean()) for each in outside},
        "unshown_parts": max(len(views_of(results.boundary)) - MOST_PANELS, 0),
        "audit": None if results.audit is None else _audit(results.audit),
        "inputs": _inputs(results.record["inputs"]),
        "shifts": _shifts(results.layers.get(SHIFTS)),
        "least_lead": LEAST_LEAD,
        "tree_lists": tree_lists(results.record),
        "verification": verification(results, _deliveries(results.record)),
        "deliveries": _deliveries(results.record),
    }


def _figures(results: Results, previews: list[Preview]) -> dict[str, Any]:
    parts = meanings(results).keys() - change_models(results).keys()
    drawn = [name for name in results.independent if name not in parts or name in change_classes(results)]
    maps = [each for each in previews if each.kind not in ("metrics", "outside_range")]
    mapped = list(dict.fromkeys(each.variable for each in maps))[:MOST_DRAWN]
    modelled = [
        name for name in results.rows if name not in parts and results.on_plots(name, "predicted") is not None
    ]
    return {
        "design_picture": pictures.design_picture(results),
        "maps": [(each, pictures.map_picture(results, each)) for each in maps if each.variable in mapped],
        "unshown_maps": [each.file for each in maps if each.variable not in mapped],
        "estimator_pictures": {
            name: pictures.estimators_picture(results, name)
            for name in drawn[:MOST_DRAWN]
            if len(of_whole(results.rows[name])) > 1
        },
        "series_pictures": {
            name: pictures.series_picture(results, name) for name in list(series_rows(results))[:MOST_DRAWN]
        },
        "stands": stand_spreads(results, MOST_DRAWN // 2),
        "budget_picture": pictures.budget_picture(results) if has_budget(results) else None,
        "modelled": modelled,
        "model_pictures": {name: pictures.model_picture(results, name) for name in modelled[:MOST_DRAWN]},
        "residual_pictures": {
            name: pictures.residuals_picture(results, name) for name in modelled[:MOST_DRAWN]
        },
    }


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    """An error matrix as a square, and no empty columns."""
    if {"mapped", "observed", "n_plots"} <= set(table):
        square = table.pivot_table("n_plots", "mapped", "observed", aggfunc="sum", sort=False)
        return square.rename_axis(index="mapped as").reset_index()
    return table.dropna(axis="columns", how="all")


def _shifts(layer: pd.DataFrame | None) -> pd.DataFrame | None:
    """Those that call for a look come first."""
    if layer is None:
        return None
    return layer.assign(sure=layer["match"] == "sure").sort_values(
        ["sure", "distance"], ascending=[True, False]
    )


def _compared(table: pd.DataFrame | None) -> dict[Any, list[dict[str, Any]]]:
    """By variable and other survey."""
    if table is None or table.empty:
        return {}
    shown = headline(table.assign(recommended=True))
    groups = shown.assign(zone=zone_names(shown)).groupby(["variable", "other"], sort=False)
    return {key: rows.to_dict("records") for key, rows in groups}


def _audit(table: pd.DataFrame) -> dict[str, Any]:
    """The recommended intervals: those of the whole area, and then the worst of those that failed."""
    chosen = table[table["recommended"]]
    whole, failed = of_whole(chosen), chosen[chosen["verdict"] == "too narrow"]
    others = failed.drop(whole.index, errors="ignore").sort_values("coverage")
    shown = pd.concat([whole, others[:MOST_ROWS]])
    return {
        "rows": shown.assign(zone=zone_names(shown)).to_dict("records"),
        "unshown": max(len(others) - MOST_ROWS, 0),
        "verdicts": chosen["verdict"].value_counts().to_dict(),
        "intervals": int((chosen["verdict"] != "not audited").sum()),
        "failed": len(failed),
        "repeats": chosen["repeats"].max(),
    }


def _deliveries(record: Mapping[str, Any]) -> list[dict[str, Any]]:
    """One for each flight."""
    flights = record.get("change", {}).get("flights") or [record.get("lidar") or {}]
    flights = record["series"]["flights"].values() if "series" in record else flights
    return [
        flight["delivery"] | {"bytes": (flight.get("bytes_read"), flight.get("bytes_needed"))}
        for flight in flights
        if "delivery" in flight
    ]


def _inputs(files: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Named from the folder that they share, as the report leaves this machine."""
    remote = [each for each in files if is_address(each["file"])]
    files = [each for each in files if not is_address(each["file"])]
    try:
        shared = os.path.commonpath([Path(each["file"]).parent for each in files])
    except ValueError:  # no files, or several drives
        return files + remote
    return [each | {"file": Path(each["file"]).relative_to(shared).as_posix()} for each in files] + remote
