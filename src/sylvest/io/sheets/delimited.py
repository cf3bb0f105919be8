"""Rows of text from a CSV file, whatever its encoding and separator."""

import codecs
import csv
import gzip
import re
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from sylvest.errors import InputError, warn
from sylvest.io import limits
from sylvest.io.sheets.layout import Rest, Row
from sylvest.io.sheets.values import looks_like_number
from sylvest.io.sources import first_bytes

_SEPARATORS = "\t;|,"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMAT = re.compile(r"\s*(<(\?xml|!doctype|html|table|gpx)|!table)\b", re.IGNORECASE)
_CLEAN_CELL = re.compile(
    r'[^\t;|,"]*|[-+−]?[\d\s.,]*\d,\d+([eE][-+]?\d+)?|[^\t;|,]*[°º][^\t;|,°º]*(,\d[^\t;|,°º]*)?'
)

_SAMPLE_BYTES = 2**18

Choice = Callable[[list[str]], list[str] | None]
"""From the names of a table's columns to those to read, or None for all."""


def read_text(path: Path, name: str) -> str:
    """A text file in any encoding, with plain line ends."""
    text = _decode(_bytes(path, name), name).replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{name}: is not a text file, or is damaged. Save it again as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_rows(path: Path, name: str) -> tuple[Iterator[Row], Rest, str]:
    """The file's rows with their line numbers, a quicker way to the bulk of them, and its separator."""
    text = read_text(path, name)
    if _OTHER_FORMAT.match(text):
        raise InputError(
            f"{name}: is XML, a web page or a MapInfo file, and no table. "
            "Save a table as CSV or .xlsx, and a layer as a GeoPackage."
        )
    if declared := re.match(r'"?sep=(.)"?[,;]*\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _find_separator(text[:100_000])
    text = _as_r_means_it(text, separator, name)
    # Past this many separators, the rows alone would not fit in memory.
    limits.TABLE_CELLS.check(text.count(separator.strip(" ") or "\n") + text.count("\n"), name)
    return _checked_rows(text, separator, name), partial(_regular_cells, text, separator), separator


def read_columns(path: Path, name: str, choose: Choice) -> tuple[Iterator[Row], Rest, str] | None:
    """As `read_rows`, for some columns of a large file, which is never in memory whole.

    None unless its first line names the columns and every other line is a full row.
    """
    sample = first_bytes(path, _SAMPLE_BYTES)
    if len(sample) < _SAMPLE_BYTES or b"\x00" in sample:
        return None
    text = "".join(map(_decode_line, sample.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)[:-1]))
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text or (separator := _find_separator(text[:100_000])) not in _SEPARATORS:
        return None
    header = [cell.strip() for cell in next(_checked_rows(text, separator, name))[1]]
    is_header = all(header) and len(set(header)) == len(header) and not any(map(looks_like_number, header))
    if not (is_header and (chosen := choose(header))):
        return None
    try:
        with pyarrow.csv.open_csv(
            path,
            pyarrow.csv.ReadOptions(column_names=header, skip_rows=1, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(chosen, pa.string()), include_columns=chosen
            ),
        ) as reader:
            batches, count = [], 0
            for batch in reader:
                batches.append(batch)
                limits.TABLE_CELLS.check((count := count + len(batch)) * len(chosen), name)
    except pa.ArrowInvalid:
        return None
    # A quotation mark that is not closed hides lines.
    if count + 1 != _count_lines(path):
        return None
    table = pa.Table.from_batches(batches).to_pandas()
    cells = pd.DataFrame({at: table[column].astype("str").str.strip() for at, column in enumerate(chosen)})
    cells.index = pd.RangeIndex(2, 2 + count)
    rows = chain([(1, chosen)], ((line, own) for line, *own in cells.itertuples()))
    return rows, lambda line, _: cells.loc[line:], separator


def _as_r_means_it(text: str, separator: str, name: str) -> str:
    """A table that R saved with row names: with a header for those, and with its NA as empty cells.

    One value too many in each row may also be a decimal comma, or a column that lacks its name. Only R's
    quotation marks tell them apart.
    """
    gap = re.escape(separator)
    head = text[:100_000].split("\n")[:-1][:100]
    is_quoted = len(head) > 1 and bool(re.fullmatch(f'"[^"]*"({gap}"[^"]*")*', head[0]))
    if is_quoted and '\\"' in text:
        # write.table puts a backslash before a quotation mark. A cell may also just end in one.
        doubled = text.replace('\\"', '""')
        is_sound = re.fullmatch(f'(?:(?:(?:"[^"]*+")++|[^"{gap}\n]*+)(?:{gap}|\n|$))*+', doubled)
        text = doubled if is_sound else text
    is_quoted = is_quoted and all(line.startswith('"') for line in head[1:] if line.strip(f" {separator}"))
    if not (is_quoted and text.startswith(f'""{separator}')):
        try:
            header, *rows = [
                cells for _, cells in islice(_rows(text, separator), 100) if "".join(cells).strip()
            ] or [[]]
        except csv.Error:
            return text
        firsts = {cells[0] for cells in rows if len(cells) == len(header) + 1 and (is_quoted or cells[-1])}
        if not rows or len(firsts) < len(rows) or not any(cells[-1] for cells in rows):
            return text
        if not is_quoted:
            is_header = len(header) > 1 and all(header) and not any(map(looks_like_number, header))
            if separator == "," or not is_header or not all(map(str.isdecimal, firsts)):
                return text
            warn(
                f"{name}: each row has one value more than there are names. The first was taken for a row "
                f"name, as R writes it, so {header[0]!r} starts with {rows[0][1]!r}. If not, name every column."
            )
        text = f'""{separator}{text}'
    if is_quoted and "NA" in text:
        return re.sub(rf'("[^"]*")|(?<={gap})NA(?={gap}|\n|$)', lambda found: found[1] or '""', text)
    return text


def _count_lines(path: Path) -> int:
    count, last = 0, b""
    with path.open("rb") as file:
        while block := file.read(2**20):
            count, last = count + block.count(b"\n"), block
    return count + (not last.endswith(b"\n"))


def _bytes(path: Path, name: str) -> bytes:
    if first_bytes(path, 2) != b"\x1f\x8b":
        limits.TABLE_BYTES.check(path.stat().st_size, name)
        return path.read_bytes()
    try:
        with gzip.open(path) as file:
            # Measure first, so that a refusal takes no memory.
            limits.TABLE_BYTES.check(file.seek(limits.TABLE_BYTES.most + 1), name)
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name}: cannot be unpacked ({error}). Copy or compress it again.") from None


def _decode(data: bytes, name: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    head = data[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(
                f"{name}: is not a text file, or is cut short. Save it again as UTF-8 text."
            ) from None
    # Western accents stand alone among ASCII letters; other scripts come in runs. Detectors, asked about
    # a few Western words, often answer with another code page.
    runs = re.findall(rb"[\x80-\xff]+", data[:1_000_000])
    if sum(len(run) for run in runs if len(run) > 3) > sum(map(len, runs)) / 2:
        from charset_normalizer import from_bytes

        if best := from_bytes(data).best():
            warn(f"{name}: was read as {best.encoding}. If names look wrong, save it as UTF-8.")
            return str(best)
    return "".join(_decode_line(line) for line in data.splitlines(keepends=True))


def _decode_line(line: bytes) -> str:
    """Line by line, since files that several programs added to mix encodings."""
    for encoding in ("utf-8", "cp1252"):
        try:
            return line.decode(encoding)
        except UnicodeDecodeError:
            continue
    return line.decode("latin-1")


def _rows(text: str, separator: str) -> Iterator[Row]:
    # Not StringIO, which would copy the text at four bytes a character.
    lines: Iterator[str] = map(re.Match.group, re.finditer(r".*\n|.+", text))
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    for cells in reader:
        yield line, cells
        line = reader.line_num + 1


def _regular_cells(text: str, separator: str, line: int, width: int) -> pd.DataFrame | None:
    """Through Arrow's parser. None wherever it might differ from `_rows`, or something needs to be said."""
    if separator not in _SEPARATORS:
        return None
    names = [str(column) for column in range(width)]
    try:
        cells = pyarrow.csv.read_csv(
            pa.BufferReader(text.split("\n", line - 1)[-1].encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        ).to_pandas()
    except pa.ArrowInvalid:
        return None
    if '"' in text and any(cells[column].str.contains('["\n]').any() for column in names):
        return None
    stripped = pd.DataFrame({int(column): cells[column].astype("str").str.strip() for column in names})
    return stripped.set_axis(pd.RangeIndex(line, line + len(cells)))


def _find_separator(sample: str) -> str:
    """The one that splits most rows and leaves the fewest other separators inside cells."""
    sample = "\n".join(line for line in sample.split("\n") if not line.startswith("#")) or sample
    if re.match(r'"[^"\n]*"( "[^"\n]*")+\n', sample):
        return " "  # as R's write.table has it, whatever commas the rows hold
    scores = {}
    for separator in _SEPARATORS:
        rows = [cells for _, cells in islice(_rows(sample, separator), 200) if "".join(cells).strip()]
        split = [cells for cells in rows if len(cells) > 1]
        if len(split) > 1 or (split and len(rows) <= 2):
            cells = [cell.strip() for cells in rows for cell in cells]
            clean = sum(bool(_CLEAN_CELL.fullmatch(cell)) for cell in cells) / len(cells)
            scores[separator] = clean * (len(split) / len(rows)) ** 0.5
    if scores:
        return max(scores, key=scores.__getitem__)
    rows = [cells for _, cells in islice(_rows(sample, " "), 200) if cells]
    return " " if len({len(cells) for cells in rows[-3:]}) == 1 and len(rows[-1]) > 1 else ","


def _checked_rows(text: str, separator: str, name: str) -> Iterator[Row]:
    line, width = 0, 2
    has_quotes = '"' in text
    try:
        for line, cells in _rows(text, separator):
            width = max(width, len(cells))
            if (
                has_quotes
                and "\n" in "".join(cells)
                and any(_holds_a_row(c, separator, width) for c in cells)
            ):
                raise InputError(_OPEN_QUOTE.format(name=name, line=line))
            yield line, cells
    except csv.Error:
        raise InputError(_OPEN_QUOTE.format(name=name, line=line + 1)) from None


_OPEN_QUOTE = (
    '{name}: a quotation mark (") on line {line} is not closed, and hides the rows after it. Remove it.'
)


def _holds_a_row(cell: str, separator: str, width: int) -> bool:
    return any(line.count(separator) >= width - 1 and re.search(r"\d", line) for line in cell.split("\n")[1:])
