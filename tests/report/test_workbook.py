import openpyxl
import pandas as pd

from sylvest.report import workbook
from sylvest.report.results import read_results
from tests.report import runs


def test_the_workbook_holds_the_estimates(strip_survey):
    table = pd.read_csv(strip_survey / "estimates.csv")
    sheets = pd.read_excel(strip_survey / "estimates.xlsx", sheet_name=None, engine="openpyxl")
    assert list(sheets) == ["Recommended", "All estimators", "About"]
    pd.testing.assert_frame_equal(
        sheets["All estimators"].drop(columns="unit"), table, check_dtype=False, rtol=1e-14
    )
    assert len(sheets["Recommended"]) == table["recommended"].sum()
    assert "probability sample" in " ".join(sheets["About"].iloc[:, 1])


def test_names_are_never_formulas_links_or_markup(awkward_names):
    book = openpyxl.load_workbook(awkward_names / "estimates.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert not any(cell.data_type == "f" or cell.hyperlink for cell in cells)
    assert {*runs.STRATA, runs.VARIABLE, runs.UNIT} <= {cell.value for cell in cells}


def test_text_that_starts_like_a_formula_or_like_markup(strip_survey, tmp_path):
    results = read_results(strip_survey)
    results.estimates.loc[: len(runs.TOWNS) - 1, "notes"] = runs.TOWNS
    workbook.write_workbook(results, tmp_path / "book.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "book.xlsx")["All estimators"]["P"][1 : len(runs.TOWNS) + 1]
    assert [(cell.value, cell.data_type) for cell in cells] == [
        (each.replace("\x07", " "), "s") for each in runs.TOWNS
    ]


def test_a_sheet_that_is_cut_says_so_and_keeps_each_variables_whole(strip_survey, tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_ROWS", 4)
    workbook.write_workbook(read_results(strip_survey), tmp_path / "book.xlsx")
    notice, _, *rows = openpyxl.load_workbook(tmp_path / "book.xlsx")["Recommended"].values
    assert notice[0] == "Only 4 of the 36 rows are here. All are in estimates.csv."
    assert [row[2:4] for row in rows] == [("all", "all")] * 4
