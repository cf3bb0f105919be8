"""estimates.xlsx. Numbers keep every digit, and text is never a formula or a link."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from xlsxwriter import Workbook
from xlsxwriter.exceptions import FileCreateError
from xlsxwriter.worksheet import Worksheet

from sylvest.estimation.core.columns import WHOLE
from sylvest.estimation.display import GREEN, printable
from sylvest.report.methods import methods, references
from sylvest.report.quantities import decimals
from sylvest.report.results import BUDGET, CARBON, Results

MOST_ROWS = 10_000  # of a sheet, which take about a second

_COLUMNS = {
    "variable": "What is estimated.",
    "unit": "Of the mean. A share of the area is a number from 0 to 1.",
    "domain, stratum": "The zone. “all” is the whole area, and a domain reads layer=name.",
    "estimator": "How it is estimated. The report describes each one.",
    "recommended": "TRUE for the one row to quote, of each variable and zone.",
    "mean, se_mean": "The mean, and its standard error.",
    "total, se_total": "The mean times area_ha, and its standard error.",
    "ci_low, ci_high": "The confidence interval of the mean. It reaches further on the side where the error can be larger.",
    "df": "The degrees of freedom of that interval.",
    "n_plots": "The plots that the estimate rests on.",
    "notes": "What to know before using the row, and why a value is empty.",
    "confidence": "The level of the interval: 0.95 is 95%.",
}


def write_workbook(results: Results, path: Path) -> None:
    estimates = results.estimates.copy()
    estimates.insert(1, "unit", estimates["variable"].map(results.record["units"]))
    sheets = {
        "Recommended": ("estimates.csv", estimates[estimates["recommended"]].drop(columns="recommended")),
        "All estimators": ("estimates.csv", estimates),
        **({} if results.carbon is None else _carbon_sheets(results.carbon, results.budget)),
        **({} if results.audit is None else {"Audit": ("audit.csv", results.audit)}),
        **{Path(file).stem[:31]: (file, table) for file, table in results.tables.items()},
    }
    try:
        with Workbook(str(path), {"in_memory": True}) as book:
            for name, (file, table) in sheets.items():
                _write_table(book, book.add_worksheet(name), table, file)
            _write_about(book, results)
    except FileCreateError as error:
        raise OSError(f"{path.name}: could not be written ({error}).") from None


def _carbon_sheets(carbon: pd.DataFrame, budget: pd.DataFrame) -> dict[str, tuple[str, pd.DataFrame]]:
    return {"Carbon": (CARBON, carbon.drop(columns="recommended")), "Error budget": (BUDGET, budget)}


def _write_table(book: Workbook, sheet: Worksheet, table: pd.DataFrame, file: str) -> None:
    top = 0
    if len(table) > MOST_ROWS:
        notice = f"Only {MOST_ROWS:,} of the {len(table):,} rows are here. All are in {file}."
        sheet.write_string(0, 0, notice, book.add_format({"bold": True, "font_color": "#a85400"}))
        table, top = _foremost(table), 1
    heading = book.add_format({"bold": True, "font_color": "white", "bg_color": GREEN})
    for column, (name, values) in enumerate(table.items()):
        _write_text(sheet, top, column, name, heading)
        kind, width = values.dtype.kind, 12
        if kind not in "biuf":
            width = min(int(values.fillna("").astype(str).str.len().to_numpy().max(initial=0)) + 2, 60)
        shown = book.add_format({"num_format": _number_format(values)}) if kind in "iuf" else None
        sheet.set_column(column, column, max(width, len(str(name)) + 4), shown)
        for row, value in enumerate(values.tolist(), top + 1):
            if kind == "b":
                sheet.write_boolean(row, column, value)
            elif kind in "iuf" and abs(value) < np.inf:
                sheet.write_number(row, column, value)
            elif pd.notna(value) and value != "":
                _write_text(sheet, row, column, value)
    sheet.freeze_panes(top + 1, 0)
    sheet.autofilter(top, 0, top + len(table), len(table.columns) - 1)


def _foremost(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that fit, in their order: of the whole and of strata first, then domains, then crossings."""
    if not {"domain", "stratum"} <= set(table):
        return table[:MOST_ROWS]
    rank = 2 * (table["domain"] != WHOLE) + (table["stratum"] != WHOLE)
    return table.iloc[np.sort(np.argsort(rank.to_numpy(), kind="stable")[:MOST_ROWS])]


def _number_format(values: pd.Series) -> str:
    """Three digits of the column's smaller values."""
    sizes = values[np.isfinite(values) & (values != 0)].abs()
    places = 0 if (sizes % 1 == 0).all() else min(decimals(sizes.quantile(0.25), 0), 6)
    return f"#,##0.{'0' * places}".rstrip(".")


def _write_about(book: Workbook, results: Results) -> None:
    record, paragraphs = results.record, methods(results)
    lines = [
        (results.title, f"Run on {record['created'][:10]} with sylvest {record['versions']['sylvest']}.")
    ]
    lines += [("Warning", each) for each in record["warnings"]]
    lines += [("Methods", each) for each in paragraphs]
    lines += [("Reference", each) for each in references(paragraphs)]
    sheet = book.add_worksheet("About")
    styles = [book.add_format({"valign": "top", "text_wrap": True, "bold": bold}) for bold in (True, False)]
    for column, width in enumerate((24, 120)):
        sheet.set_column(column, column, width)
        for row, line in enumerate([*lines, *_COLUMNS.items()]):
            _write_text(sheet, row, column, line[column], styles[column])


def _write_text(sheet: Worksheet, row: int, column: int, value: object, *style: Any) -> None:
    text = printable(value)
    if text.startswith("<r>"):  # XlsxWriter would take it for its own markup, and not escape it
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], *style)
    else:
        sheet.write_string(row, column, text, *style)
