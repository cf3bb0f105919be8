import gzip
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyogrio
import pytest

from sylvest.errors import InputError, SylvestWarning
from sylvest.io.sheets import delimited
from sylvest.io.tables import (
    find_column,
    holds_numbers,
    labels,
    match_labels,
    numbers,
    optional_column,
    read_table,
    warn_of_case,
    write_csv,
)

CLEAN = "plot,stratum,agb,x\n007,NA,1234.5,612345.25\n008,Grån,,612400\n010,NA,-0.25,612500.5\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, text=("plot", "stratum")):
        path = tmp_path / "plots.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, text=text)

    return read


def column(table, name):
    return numbers(table, name, source="plots.csv").tolist()


def assert_is_the_clean_table(table):
    assert table[find_column(table, "plot", source="")].tolist() == ["007", "008", "010"]
    assert table[find_column(table, "stratum", source="")].tolist() == ["NA", "Grån", "NA"]
    np.testing.assert_array_equal(table[find_column(table, "agb", source="")], [1234.5, np.nan, -0.25])
    assert column(table, "x") == [612345.25, 612400, 612500.5]


SAME = {
    "clean": CLEAN,
    "semicolons and decimal commas": SEMICOLONS,
    "semicolons and points": CLEAN.replace(",", ";"),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "quoted decimal commas": CLEAN.replace("1234.5", '"1234,5"').replace("-0.25", '"-0,25"'),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"')
    .replace("612400", '"612,400"')
    .replace("612345.25", '"612,345.25"'),
    "thousands points": SEMICOLONS.replace("1234,5", "1.234,5").replace("612", "612."),
    "thousands spaces": SEMICOLONS.replace("612", "612\u202f"),
    "minus sign": CLEAN.replace("-", "−"),
    "exponent": CLEAN.replace("1234.5", "1.2345E+03"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "latin-1": CLEAN.encode("latin-1"),
    "utf-16": SEMICOLONS.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "decomposed accents": CLEAN.replace("å", "a\u030a"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "title with commas": "Plots, Hedmark, 2024\nCrew A, B\n\n" + SEMICOLONS,
    "padded title and notes": "Plots;;;\nYear;2024;;\n;;;\n" + SEMICOLONS,
    "comments": "# plot, stratum, biomass, place\n" + CLEAN + "# end\n",
    "groups above names": "Place,,Values,\n" + CLEAN,
    "full row above names": "a,b,c,d\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "rule under the names": CLEAN.replace("x\n", "x\n---,---,---,---\n"),
    "stray spaces": CLEAN.replace(",", " ,\u00a0"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "R's row names": '"",' + CLEAN.replace("\n0", '\n"1",0'),
    "names in other case, with units": CLEAN.replace("plot,stratum,agb,x", "PLOT,Stratum,AGB (Mg/ha),X [m]"),
    "repeated header": CLEAN.replace("010", "plot,stratum,agb,x\n010"),
    **{f"missing as {mark}": CLEAN.replace(",,", f",{mark},") for mark in ("NA", "n/a", "NaN", "-", "#N/A")},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_table_without_a_word(read, form):
    assert_is_the_clean_table(read(SAME[form]))


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (CLEAN + "Total,,1234.25,\n", "line 5 .* a total"),
        (CLEAN + ",,1234.25,\n", "line 5 .* a total"),
        (CLEAN + "\nSource: crew A\n", "line 6 .* a note"),
        (CLEAN.replace("x\n", "x\n,,Mg/ha,m\n"), "line 2 .* units"),
    ],
)
def test_rows_that_are_no_data_are_skipped_with_a_warning(read, content, said):
    with pytest.warns(SylvestWarning, match=said):
        assert_is_the_clean_table(read(content))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("content", "ids"),
    [
        ("plot,agb\nA,10\nB,20\nSum Creek,7\n", ["A", "B", "Sum Creek"]),
        ("plot,agb\nA,10\nB,20\nC,30\n", ["A", "B", "C"]),
        ("plot,agb\nA,10\nB,20\nC,\n", ["A", "B", "C"]),
        ("plot,agb\n#1,10\n#2,\n#3,30\n", ["#1", "#2", "#3"]),
        ("plot,agb,h\nA,NA,NA\nB,20,3\nC,5,4\n", ["A", "B", "C"]),
        ("plot,agb\nA,lost\nB,20\nC,5\n", ["A", "B", "C"]),
        ("plot,class\nA,pine\nB,\nC,oak\n", ["A", "B", "C"]),
        ("plot,2019,2024\nA,1,2\nB,3,4\n", ["A", "B"]),
        ("Area:,Hedmark\nYear:,2024\nplot,agb\nA,1\nB,2\n", ["A", "B"]),
        ("Area,Hedmark\nYear,2024\n\nplot,agb\nA,1\nB,2\n", ["A", "B"]),
        ("plot,agb\nA,1\n\nB,lost\nC,2\n", ["A", "B", "C"]),
        ("plot\nA\nB\n", ["A", "B"]),
        ("plot\nNorth Ridge\nSouth Ridge\n", ["North Ridge", "South Ridge"]),
        ('plot,note,agb\nA,"wet, and\nsteep",1\nB,5" pine; dead,2\n', ["A", "B"]),
    ],
)
def test_rows_that_only_resemble_titles_or_totals_stay(read, content, ids):
    assert read(content)["plot"].tolist() == ids


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("", "is empty"),
        ("plot,agb\n", "no rows below"),
        ("1,2\n3,4\n", "no row of column names"),
        ("plot,agb\nA,1\nB,12,5\nC,3\n", "line 3 has 3 values.*decimal commas"),
        ('plot,note,agb\nA,"wet,1\nB,dry,2\nC,5",3\n', "quotation mark .* line 2"),
        ("plot,agb,agb\nA,1,2\n", "two columns are named 'agb'"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 cut short", "cannot be read as a workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cannot be unpacked"),
    ],
)
def test_a_broken_file_is_refused_by_name_and_cause(read, content, said):
    with pytest.raises(InputError, match=f"plots.csv: .*{said}"):
        read(content)


def test_short_lines_are_named(read):
    with pytest.warns(SylvestWarning, match="first: line 3"):
        assert read("plot,h,agb\nA,1,2\nB,3\nC,4,5\n")["agb"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("plot,v\nA,1.234\nB,950\n", [1.234, 950]),
        ("plot;v\nA;1,234\nB;950\n", [1.234, 950]),
        ("plot;v;w\nA;1.234;0.5\nB;950;1\n", [1.234, 950]),
        ("plot;v;w\nA;1.234;1.000,5\nB;950;1\n", [1234, 950]),
        ("plot\tv\tw\nA\t1,234\t1,000.5\nB\t950\t1\n", [1234, 950]),
        ("plot\tv\nA\t1,234\nB\t1,000,000\n", [1234, 1e6]),
        ("plot\tv\nA\t1,234\nB\t0,5\n", [1.234, 0.5]),
        ("plot;v\nA;12,5\nB;13.25\n", [12.5, 13.25]),
        ("plot;v\nA;12.000\nB;950\n", None),
        ("plot;v;w\nA;1.234;0,5\nB;950;1\n", None),
        ('plot,v\nA,"12,000"\nB,950\n', None),
        ("plot\tv\tw\nA\t1,234\t0.5\nB\t950\t1\n", None),
        ("plot;v\nA;1,234\nB;2.345\n", None),
    ],
)
def test_a_mark_before_three_digits_is_read_only_on_evidence(read, content, values):
    if values:
        assert column(read(content), "v") == values
    else:
        with pytest.raises(InputError, match=r"row 1 \(plot 'A'\), may have decimals or thousands"):
            column(read(content), "v")


@pytest.mark.parametrize("cell", ["12 m", "#DIV/0!", "inf", "1e999", "<5", "1.2.3", "(3)", "1_000"])
def test_a_cell_that_is_no_number_is_named(read, cell):
    table = read(f"plot,agb\nA,1\nB,{cell}\nC,3\n")
    assert holds_numbers(table["agb"])
    with pytest.raises(InputError, match=r"plots.csv: .* column 'agb', row 2 \(plot 'B'\), is not a number"):
        column(table, "agb")


def test_codes_keep_their_digits_unasked(read):
    table = read(
        "tag,cn,bearing,forest\n007,12345678901234567,045,TRUE\n1,12345678901234568,180,false\n", text=()
    )
    assert table["tag"].tolist() == ["007", "1"]
    assert table["cn"].tolist() == ["12345678901234567", "12345678901234568"]
    assert column(table, "bearing") == [45, 180]
    assert column(table, "forest") == [1, 0]


def test_labels_match_between_files(read):
    typed = read("stratum,domain_a,n\n1.0,1.10,1\n2.00,1.1,1\n,3,1\n", text=["Stratum", "domain_*", "absent"])
    assert typed["stratum"].tolist()[:2] == labels(np.array([1, 2])).tolist() == ["1", "2"]
    assert typed["stratum"].isna().tolist() == [False, False, True]
    assert typed["domain_a"].tolist() == ["1.10", "1.1", "3"]
    assert labels(pd.Series([0.1, 2], dtype="float32")).tolist() == ["0.1", "2"]
    assert labels(pd.Series([1, None], dtype="Int64")).fillna("?").tolist() == ["1", "?"]
    assert match_labels(["fm", "OAK.", None], ["Fm", "FM", "Oak"]).fillna("?").tolist() == ["Fm", "Oak", "?"]


def test_classes_that_differ_by_case_are_pointed_out():
    with pytest.warns(SylvestWarning, match="'PINE', 'Pine' in column 'cover'"):
        warn_of_case(pd.Series(["Pine", "oak", "PINE"], name="cover"), "cover.gpkg")


def test_another_script_is_recognised(read):
    names = ["Сосна обыкновенная", "Берёза повислая", "Ель европейская"]
    with pytest.warns(SylvestWarning, match="was read as"):
        table = read(("stratum,n\n" + "".join(f"{name},1\n" for name in names * 3)).encode("cp1251"))
    assert table["stratum"].tolist() == names * 3


def test_columns_are_found_loosely_but_never_by_a_guess():
    table = pd.DataFrame(columns=["N", "n", "Plot ID", "h_p90_firs", "d1_0", "biomass_20", "biomass__1"])
    assert [find_column(table, name, source="a.shp") for name in ("n", "plot_id", "h_p90_first")] == [
        "n",
        "Plot ID",
        "h_p90_firs",
    ]
    assert optional_column(table, ["h_p90_first", "d10"], source="a.csv") is None
    with pytest.raises(InputError, match="shortened 'biomass_2024' to one of"):
        find_column(table, "biomass_2024", source="a.shp")
    with pytest.raises(InputError, match="could each be"):
        find_column(pd.DataFrame(columns=["AGB", "Agb"]), "agb", source="a.csv")
    with pytest.raises(InputError, match=r"a\.csv: has no column 'plot_idd'\. Did you mean 'Plot ID'"):
        find_column(table, "plot_idd", source="a.csv")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_the_sheet_with_the_table_is_found_and_others_can_be_named(tmp_path):
    plots = [
        ["Plots 2024"],
        [],
        [None, "Plot", "Stratum", "AGB", "x"],
        [None, "007", "NA", 1234.5, "612345,25"],
        [None, "008", "Grån", None, 612400],
        [None, "010", "NA", -0.25, 612500.5],
    ]
    path = workbook(tmp_path / "a.xlsx", cover=[["Hello"]], crews=[["crew", "n"], ["A", 1.234]], plots=plots)
    with pytest.warns(SylvestWarning, match="sheet 'plots' was read, and not 'crews'"):
        assert_is_the_clean_table(read_table(path, text=["plot", "stratum"]))
    assert read_table(f"{path}|layername=Crews")["n"].tolist() == [1.234]
    with pytest.raises(InputError, match="Did you mean 'crews'"):
        read_table(f"{path}|layername=crew")


@pytest.mark.parametrize(("cell", "said"), [("#DIV/0!", "#DIV/0!"), ("=B2*2", "UNCOMPUTED")])
def test_a_failed_formula_is_not_taken_for_an_unmeasured_plot(tmp_path, cell, said):
    table = read_table(workbook(tmp_path / "a.xlsx", a=[["plot", "agb"], ["A", 1], ["B", cell], ["C", 2]]))
    with pytest.raises(InputError, match=f"{said}.* row 2"):
        column(table, "agb")


def test_parquet_and_frames_get_labels_too(tmp_path):
    frame = pd.DataFrame({"stratum": [1.0, 2.0], "agb": [3.5, 4.5]})
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, tmp_path / "a.parquet"):
        assert read_table(source, text=["stratum"]).to_dict("list") == {
            "stratum": ["1", "2"],
            "agb": [3.5, 4.5],
        }
    assert frame["stratum"].tolist() == [1.0, 2.0]


def test_written_text_is_no_formula_and_comes_back(tmp_path):
    names = ["=1+1", "+47", "-x", "@SUM(A1)", "'=kept", "-3", "a;b"]
    table = pd.DataFrame({"=name": names, "value": [-0.1 - 0.2, 1e-300, np.nan, 1, 2, 3, 4]})
    write_csv(table, tmp_path / "a.csv")
    raw = pd.read_csv(tmp_path / "a.csv", dtype=str)
    assert raw.columns[0] == "'=name"
    assert raw.iloc[:, 0].tolist() == ["'=1+1", "'+47", "'-x", "'@SUM(A1)", "''=kept", "-3", "a;b"]
    with warnings.catch_warnings(action="error"):
        pd.testing.assert_frame_equal(read_table(tmp_path / "a.csv"), table, check_exact=True)


def test_a_label_merged_down_belongs_to_each_row(tmp_path):
    book = openpyxl.load_workbook(
        workbook(tmp_path / "a.xlsx", a=[["stratum", "agb"], ["A", 1], [None, 2], [None, 3]])
    )
    book.active.merge_cells("A2:A3")
    book.save(tmp_path / "a.xlsx")
    assert read_table(tmp_path / "a.xlsx")["stratum"].fillna("?").tolist() == ["A", "A", "?"]


def test_a_code_for_missing_is_refused_unless_it_could_be_real(read):
    table = read("plot,agb,change\nA,120,-850\nB,-9999,-999\n")
    assert column(table, "change") == [-850, -999]
    with pytest.raises(InputError, match=r"'-9999' in column 'agb', row 2 .* code for a missing value"):
        column(table, "agb")


@pytest.mark.parametrize(("suffix", "driver"), [("ods", "ODS"), ("dbf", "ESRI Shapefile"), ("gpkg", "GPKG")])
def test_tables_that_gis_programs_export(tmp_path, read, suffix, driver):
    pyogrio.write_dataframe(read(CLEAN), tmp_path / f"a.{suffix}", driver=driver)
    assert_is_the_clean_table(read_table(tmp_path / f"a.{suffix}", text=["plot", "stratum"]))


@pytest.mark.parametrize(
    ("line", "is_quick"),
    [
        ('"Q";"a;b";\u00a01,5 ', True),
        ("\n;;\n-;-;-\n;NA;", True),
        ("\nTotal;;7", True),
        ('Q; "a";1', False),
        ('Q;"two\nlines";1', False),
        ('Q;"open;1\nR;b;2', False),
        ("Q;1", False),
        ("Q;a;1;2", False),
        ("# a;b;c", True),
        ("plot;stratum;agb", True),
    ],
)
def test_a_long_file_reads_the_same_by_the_quick_way(read, monkeypatch, line, is_quick):
    content = "Title\n\nplot;stratum;agb\n" + "".join(f"P{n};NA;{n},5\n" for n in range(120)) + line + "\n"
    assert (delimited._regular_cells(content, ";", 100, 3) is not None) == is_quick

    def outcome():
        with warnings.catch_warnings(record=True, action="always") as said:
            try:
                return read(content).to_csv(), [str(each.message) for each in said]
            except InputError as error:
                return str(error)

    quick = outcome()
    monkeypatch.setattr(delimited, "_regular_cells", lambda *_: None)
    assert quick == outcome()


@pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")
@pytest.mark.parametrize(("code", "peer"), [(-1, -3), (-99, -3), (999, 700), (99999, 70_000)])
def test_a_number_that_may_be_a_code_is_warned_of_if_it_stands_alone(read, code, peer):
    values = [code, 0, 15, 80, 120, 210, 300]
    with pytest.warns(SylvestWarning, match=f"{code} in column 'agb', row 1 "):
        assert column(read("agb\n" + "\n".join(map(str, values))), "agb") == values
    assert column(read("gain\n" + "\n".join(map(str, [*values, peer]))), "gain") == [*values, peer]


@pytest.mark.parametrize("start", ['<?xml version="1.0"?>', "<html><table>", "!table"])
def test_other_text_formats_are_not_taken_for_tables(read, start):
    with pytest.raises(InputError, match="and no table"):
        read(f"{start}\nx,y\n1,2\n")
