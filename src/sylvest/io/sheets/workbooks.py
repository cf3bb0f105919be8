"""Rows of text from a sheet of an Excel or OpenDocument workbook."""

import re
import xml.etree.ElementTree as ET
import zipfile
from collections.abc import Sequence
from functools import reduce
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from sylvest.errors import InputError, listed, warn
from sylvest.io import limits
from sylvest.io.sheets.columns import mentions
from sylvest.io.sheets.layout import Row
from sylvest.io.sources import choose_layer

_CELL = re.compile(r'<c r="([A-Z]{1,3})([1-9]\d*)"([^>/]*)>(.*?)</c>', re.DOTALL)
_INDEX_PARTS = ("workbook.xml", "_rels/workbook.xml.rels")


def read_sheet(path: Path, sheet: str | None, name: str, expected: Sequence[str]) -> list[Row]:
    """The named sheet, or else the first with a table, by preference one with an `expected` column."""
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                limits.TABLE_BYTES.check(sum(part.file_size for part in archive.infolist()), name)
        # From a file object, the format is told by content: exports are often named .xls whatever they are.
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            if sheet is None:
                sheet, rows = _first_table(book, name, expected)
            else:
                sheet = choose_layer(sheet, book.sheet_names, name)
                rows = _rows(book, sheet)
        return _with_failures(rows, path, sheet)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{name}: cannot be read as a workbook ({error}). Save the table alone as .xlsx, "
            "without a password."
        ) from None


def _first_table(book: CalamineWorkbook, name: str, expected: Sequence[str]) -> tuple[str, list[Row]]:
    sheets = {
        sheet.name: _rows(book, sheet.name)
        for sheet in book.sheets_metadata
        if sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
    }
    tables = [sheet for sheet, rows in sheets.items() if sum(sum(map(bool, c)) > 1 for _, c in rows) > 1]
    tables.sort(key=lambda sheet: not any(mentions(cells, expected) for _, cells in sheets[sheet][:20]))
    if len(tables) > 1:
        warn(
            f"{name}: sheet {tables[0]!r} was read, and not {listed(tables[1:])}. "
            f"To choose, write '{name}|layername={tables[1]}'."
        )
    sheet = tables[0] if tables else max(sheets, key=lambda sheet: len(sheets[sheet]), default="")
    return sheet, sheets.get(sheet, [])


def _rows(book: CalamineWorkbook, sheet: str) -> list[Row]:
    page = book.get_sheet_by_name(sheet)
    cells = page.to_python(skip_empty_area=False)
    # A label merged down beside rows of numbers, such as a cluster's, belongs to each of them.
    for (top, left), (bottom, right) in page.merged_cell_ranges or ():
        for row in cells[top + 1 : bottom + 1] if left == right else ():
            if left < len(row) and any(isinstance(value, int | float) for value in row):
                row[left] = cells[top][left]
    return [(number, [_text(value) for value in row]) for number, row in enumerate(cells, 1)]


def _with_failures(rows: list[Row], path: Path, sheet: str) -> list[Row]:
    """Puts back the cells whose formula failed or never ran. calamine would give them as empty."""
    for letters, number, attributes, content in _CELL.findall(_sheet_xml(path, sheet)):
        value = re.search(r"<v>([^<]+)</v>", content)
        is_uncomputed = "<f" in content and not value and 't="str"' not in attributes
        if 't="e"' in attributes or is_uncomputed:
            column = reduce(lambda before, letter: 26 * before + ord(letter) - 64, letters, 0) - 1
            if int(number) <= len(rows) and column < limits.TABLE_COLUMNS.most:
                cells = rows[int(number) - 1][1]
                cells += [""] * (column + 1 - len(cells))
                cells[column] = value[1] if value else "#UNCOMPUTED FORMULA"
    return rows


def _sheet_xml(path: Path, sheet: str) -> str:
    """The sheet's part of an .xlsx file, if it has any formula or error. Nothing for other formats."""
    try:
        with zipfile.ZipFile(path) as archive:
            book, links = (ET.fromstring(archive.read(f"xl/{part}")) for part in _INDEX_PARTS)
            entry = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == sheet)
            key = next(value for attribute, value in entry.items() if attribute.endswith("}id"))
            target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
            xml = archive.read(target[1:] if target.startswith("/") else f"xl/{target}").decode(
                errors="replace"
            )
    except (zipfile.BadZipFile, KeyError, StopIteration, ET.ParseError):
        return ""
    return xml if 't="e"' in xml or "<f" in xml else ""


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    return str(value)
