import csv
import io
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sylvest.errors import InputError
from sylvest.io.tables import labels, numbers, read_table, write_csv

seeded = settings(
    derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
names = (
    st.text("abNA017 åÉ-_;,|\"'=+@#.", min_size=1, max_size=6)
    .map(lambda text: " ".join(text.split()))
    .filter(bool)
)
amounts = st.one_of(st.none(), st.integers(-(10**7), 10**7).map(lambda n: n / 100), st.integers(0, 2000))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "table.csv"


@seeded
@given(
    rows=st.lists(st.tuples(names.filter(lambda name: name[0] != "'"), amounts), min_size=1, max_size=8),
    separator=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from([[], [["Plots, 2024"], []], [["Survey", "", ""], ["Year:", "2024", ""]]]),
    missing=st.sampled_from(["", "NA", "-"]),
)
def test_a_table_reads_the_same_however_it_was_saved(
    path, rows, separator, mark, encoding, line_end, quoting, title, missing
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=line_end, quoting=quoting)
    writer.writerows([*title, ["stratum", "agb", "plot"]])
    for number, (name, amount) in enumerate(rows):
        writer.writerow([name, missing if amount is None else str(amount).replace(".", mark), f"{number:03}"])
    path.write_bytes(text.getvalue().encode(encoding))

    table = read_table(path, text=["stratum", "plot"])
    assert table["plot"].tolist() == [f"{number:03}" for number in range(len(rows))]
    assert table["stratum"].tolist() == labels(name for name, _ in rows).tolist()
    np.testing.assert_array_equal(table["agb"], np.array([amount for _, amount in rows], dtype=float))


@seeded
@given(st.lists(st.tuples(names, st.floats(allow_infinity=False, allow_nan=False)), min_size=1, max_size=8))
def test_what_is_written_is_read_back_exactly(path, rows):
    written = pd.DataFrame(rows, columns=["name", "value"])
    write_csv(written, path)
    table = read_table(path, text=["name"])
    assert table["name"].tolist() == labels(written["name"]).tolist()
    assert table["value"].tolist() == written["value"].tolist()
    with path.open(encoding="utf-8", newline="") as file:
        assert not any(name[0] in "=+@" for name, _ in csv.reader(file))


@pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")
@settings(seeded, max_examples=200)
@given(st.one_of(st.binary(max_size=60), st.text('ab01.,;\t"\n #-eé ', max_size=60).map(str.encode)))
def test_any_bytes_give_a_table_or_a_refusal(path, content):
    path.write_bytes(content)
    with suppress(InputError):
        table = read_table(path)
        assert len(table) > 0
        assert table.columns.is_unique
        for column in table:
            assert not np.isinf(numbers(table, column, source="table.csv")).any()


@seeded
@given(
    st.lists(st.one_of(st.text(max_size=6), st.floats(), st.integers(-(10**9), 10**9), st.none()), max_size=6)
)
def test_labels_of_labels_are_the_same(values):
    pd.testing.assert_series_equal(labels(labels(values)), labels(values))
