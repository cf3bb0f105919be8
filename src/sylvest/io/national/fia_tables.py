"""The CSV tables of the US Forest Inventory and Analysis (FIA) database, read by the few columns needed."""

import csv
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from sylvest.errors import InputError, listed
from sylvest.io.sources import first_bytes, local_file, split_layer

TABLES = ("PLOT", "COND", "TREE", "POP_ESTN_UNIT", "POP_STRATUM", "POP_PLOT_STRATUM_ASSGN")
_FILE = re.compile(rf"([A-Z]{{2}}_|ENTIRE_|)({'|'.join(TABLES)}|POP_EVAL)\.CSV")
# Record numbers have up to 16 digits, of which a spreadsheet keeps 15 and shows 6.
_IDS = ("CN", "PLT_CN")


@dataclass(frozen=True)
class FiaTable:
    """A state's table of trees has some 200 columns and may fill a gigabyte, so it is streamed."""

    path: Path

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def columns(self) -> list[str]:
        return self._header()[0]

    def read(
        self,
        needed: Iterable[str],
        optional: Iterable[str] = (),
        *,
        having: tuple[str, Iterable[str]] | None = None,
    ) -> pd.DataFrame:
        """Ids as text and the rest as numbers, of the rows `having` one of some texts in a column."""
        columns, separator = self._header()
        if absent := [name for name in needed if name not in columns]:
            raise InputError(
                f"{self.name}: has no column {listed(absent)}. Use the table as FIA publishes it."
            )
        wanted = list(dict.fromkeys([*needed, *(name for name in optional if name in columns)]))
        kept, batches = having and pa.array(list(having[1]), pa.string()), []
        try:
            with arrow_csv.open_csv(
                self.path,
                arrow_csv.ReadOptions(column_names=columns, skip_rows=1),
                arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=True),
                arrow_csv.ConvertOptions(
                    include_columns=wanted,
                    column_types=dict.fromkeys(wanted, pa.string()),
                    strings_can_be_null=True,
                ),
            ) as reader:
                for batch in reader:
                    self._check_ids(batch)
                    batches.append(batch.filter(pc.is_in(batch[having[0]], kept)) if having else batch)
                table = pa.Table.from_batches(batches, reader.schema).to_pandas()
        except pa.ArrowInvalid as error:
            raise InputError(
                f"{self.name}: is damaged or cut short ({str(error)[:120]!r}). Download it again."
            ) from None
        for name in wanted:
            if name not in (*_IDS, "EVAL_DESCR", "ESTN_METHOD", "PROP_BASIS"):
                table[name] = self._numbers(table[name], separator)
        return table

    def _header(self) -> tuple[list[str], str]:
        line = re.split("[\r\n]", first_bytes(self.path, 65_536).decode("utf-8-sig", "replace"))[0]
        separator = max(",;\t", key=line.count)
        return [name.strip().upper() for name in next(csv.reader([line], delimiter=separator), [])], separator

    def _check_ids(self, batch: pa.RecordBatch) -> None:
        for name in {*_IDS} & {*batch.schema.names}:
            whole = pc.match_substring_regex(batch[name], "^[0-9]+$").fill_null(False)
            if len(wrong := batch[name].filter(pc.invert(whole))):
                raise InputError(
                    f"{self.name}: {wrong[0].as_py() or ''!r} in column {name!r} is no record number. A "
                    "spreadsheet rounds these: use the table as FIA publishes it."
                )

    def _numbers(self, texts: pd.Series, separator: str) -> pd.Series:
        marked = texts if separator == "," else texts.str.replace(",", ".")
        values = pd.to_numeric(marked, errors="coerce").astype(float)
        if (wrong := texts.notna() & ~np.isfinite(values)).any():
            raise InputError(
                f"{self.name}: {texts[wrong].iloc[0][:40]!r} in column {texts.name!r} is not a number. "
                "Correct it, or leave it empty."
            )
        return values


def find_tables(source: str | os.PathLike[str], evalid: int | None) -> Mapping[str, FiaTable]:
    """The tables of the state that has an evaluation, in a folder or beside a file."""
    folder, states = _folder(source), defaultdict[str, dict[str, FiaTable]](dict)
    for file in table_files(source):
        prefix, name = _FILE.findall(file.name.upper())[0]
        states[prefix][name] = FiaTable(local_file(file))
    whole = [tables for tables in states.values() if {*TABLES} <= {*tables}]
    if not whole:
        prefix, most = max(states.items(), key=lambda each: len(each[1]), default=("", {}))
        absent = [f"{prefix}{name}.csv" for name in TABLES if name not in most]
        raise InputError(f"{folder}: has no {listed(absent, most=6)}. Add these tables from FIA's DataMart.")
    known: dict[int, str] = {}
    for tables in whole:
        evaluations = _evaluations(tables)
        if evalid in evaluations:
            return tables
        known |= evaluations
    # Evaluations of current area and volume end in 01.
    newest = sorted(known, key=lambda each: (each % 100 != 1, (each // 100 % 100) > 60, -each))[:12]
    cause = "needs an evaluation, as `evalid`" if evalid is None else f"has no evaluation {evalid}"
    choices = "".join(f"\n  {each}  {known[each]}".rstrip() for each in newest)
    raise InputError(f"{folder}: {cause}. Choose one of current area and volume:{choices}")


def table_files(source: str | os.PathLike[str]) -> list[Path]:
    return sorted(file for file in _folder(source).iterdir() if _FILE.fullmatch(file.name.upper()))


def _folder(source: str | os.PathLike[str]) -> Path:
    path = split_layer(source)[0]
    if not path.is_dir() and not _FILE.fullmatch(local_file(source).name.upper()):
        raise InputError(
            f"{path.name}: is no folder of FIA's tables. Name the folder with the unzipped CSV files."
        )
    return path if path.is_dir() else path.parent


def _evaluations(tables: Mapping[str, FiaTable]) -> dict[int, str]:
    titles: dict[float, str] = {}
    if "POP_EVAL" in tables and "EVAL_DESCR" in tables["POP_EVAL"].columns:
        titles = dict(tables["POP_EVAL"].read(["EVALID", "EVAL_DESCR"]).dropna().to_numpy())
    present = tables["POP_STRATUM"].read(["EVALID"])["EVALID"].dropna().unique()
    return {int(each): titles.get(each, "") for each in present}
