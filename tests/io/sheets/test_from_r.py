"""Tables as R 4 writes them, row names and all."""

import pytest

from sylvest.errors import InputError, SylvestWarning
from sylvest.io.plots import plot_ids, read_plots
from sylvest.io.tables import read_table
from sylvest.models.allometry.files import read_species_names

WRITE_CSV = (
    '"","plot","x","y","agb","zone"\n"3","a",6e+05,6700100.5,NA,"NA"\n"7","b b",600200,6700200,1.125,NA\n'
)
WRITE_TABLE = WRITE_CSV.removeprefix('"",')
SAVED = {
    "write.csv": WRITE_CSV,
    "write.csv2": WRITE_CSV.replace(",", ";").replace(".", ","),
    "write.table": WRITE_TABLE.replace(",", " "),
    "with tabs": WRITE_TABLE.replace(",", "\t"),
    "with empty rows": WRITE_TABLE.replace(",", "\t").replace("\n", "\n \n\t\t\n"),
    "with commas": WRITE_TABLE,
    "with decimal commas": WRITE_TABLE.replace(",", " ").replace(".", ","),
}


def saved(folder, text):
    (folder / "plots.txt").write_text(text, encoding="utf-8")
    return folder / "plots.txt"


@pytest.mark.parametrize("way", SAVED)
def test_every_way_gives_the_same_plots(tmp_path, way):
    plots = read_plots(saved(tmp_path, SAVED[way]), crs=25832, text=["zone"])
    assert plot_ids(plots) == ["a", "b b"]
    assert plots.get_coordinates().to_numpy().tolist() == [[600000, 6700100.5], [600200, 6700200]]
    assert plots["agb"].fillna(-1).tolist() == [-1, 1.125]
    assert plots["zone"].fillna("none").tolist() == ["NA", "none"]


def test_row_names_that_are_text_are_the_ids(tmp_path):
    text = '"lon" "lat"\n"P1" "7°30\'36\\"E" "45°0\'0\\""\n"P2" "7°0\'0\\"E" "46°0\'0\\""\n'
    plots = read_plots(saved(tmp_path, text))
    assert (plot_ids(plots), plots.geometry.x.tolist()) == (["P1", "P2"], [7.51, 7])


def test_without_quotes_the_reading_is_said(tmp_path):
    with pytest.warns(SylvestWarning, match="'plot' starts with 'a'"):
        table = read_table(saved(tmp_path, "plot\tagb\n1\ta\t3.5\n2\tb\t4\n"))
    assert table["agb"].tolist() == [3.5, 4]


@pytest.mark.parametrize("text", ["plot,agb\n1,3,5\n2,4,25\n", "plot;agb\na;3;5\nb;4;25\n"])
def test_a_decimal_comma_or_a_lost_name_is_no_row_name(tmp_path, text):
    with pytest.raises(InputError, match="has 3 values, but there are 2 column names"):
        read_table(saved(tmp_path, text))


def test_a_separator_at_each_rows_end_is_no_row_name(tmp_path):
    assert read_table(saved(tmp_path, '"plot","agb"\n"1",3,\n"2",4,\n'))["agb"].tolist() == [3, 4]


def test_species_names_after_row_names(tmp_path):
    text = '"","code","name"\n"1","PIAB","Picea abies"\n'
    assert read_species_names(saved(tmp_path, text)) == {"PIAB": "Picea abies"}


@pytest.mark.parametrize(
    ("text", "notes"),
    [
        ('"n" "note"\n"1" 1 "a \\"b\\" c"\n"2" 2 "d"\n', ['a "b" c', "d"]),
        ('"","note"\n"1","C:\\"\n"2","D:\\"\n', ["C:\\", "D:\\"]),
    ],
)
def test_backslashes(tmp_path, text, notes):
    assert read_table(saved(tmp_path, text))["note"].tolist() == notes
