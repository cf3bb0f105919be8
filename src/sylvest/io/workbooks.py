"""Rows of text from a sheet of an Excel or OpenDocument workbook."""

from __future__ import annotations

import zipfile
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from sylvest.errors import InputError, listed, warn
from sylvest.io import limits
from sylvest.io.layout import Row
from sylvest.io.sources import choose_layer


def read_sheet(path: Path, sheet: str | None, name: str) -> list[Row]:
    """The named sheet, or else the first that holds a table, with the row numbers that the user sees."""
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                limits.TABLE_BYTES.check(sum(part.file_size for part in archive.infolist()), name)
        # From a file object, the format is told by content: exports are often named .xls whatever they are.
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            if sheet is not None:
                return _rows(book, choose_layer(sheet, book.sheet_names, name))
            return _first_table(book, name)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{name}: cannot be read as a workbook ({error}). Save it again as .xlsx, without a password."
        ) from None


def _first_table(book: CalamineWorkbook, name: str) -> list[Row]:
    sheets = {
        sheet.name: _rows(book, sheet.name)
        for sheet in book.sheets_metadata
        if sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
    }
    tables = [sheet for sheet, rows in sheets.items() if sum(sum(map(bool, c)) > 1 for _, c in rows) > 1]
    if len(tables) > 1:
        warn(
            f"{name}: sheet {tables[0]!r} was read, and not {listed(tables[1:])}. "
            f"To choose, write '{name}|layername={tables[1]}'."
        )
    return sheets[tables[0]] if tables else max(sheets.values(), key=len, default=[])


def _rows(book: CalamineWorkbook, sheet: str) -> list[Row]:
    cells = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    return [(number, [_text(value) for value in row]) for number, row in enumerate(cells, 1)]


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    return str(value)
