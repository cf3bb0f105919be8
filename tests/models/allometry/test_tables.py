import numpy as np
import pandas as pd
import pytest

import sylvest as sv
from sylvest.errors import InputError, SylvestWarning

pytestmark = pytest.mark.filterwarnings("error::sylvest.errors.SylvestWarning")


def kg(equation, units=None, **columns):
    """Of each tree, as the one tree of a plot of a thousandth of a hectare."""
    trees = pd.DataFrame({key: pd.Series(each) for key, each in columns.items()})
    trees["plot"] = range(len(trees))
    return sv.plot_values(trees, trees[["plot"]], equations={"m": equation}, area=0.001, units=units)[
        "m"
    ].to_numpy()


@pytest.mark.parametrize(
    ("name", "component", "species", "dbh", "height", "expected"),
    [
        ("jenkins2003", None, "Pinus strobus", 30, 20, 312.929),
        ("jenkins2003", None, 833, 30, 20, 526.628),
        ("chojnacky2014", None, "pinus_strobus L.", 30, 20, 318.038),
        ("chojnacky2014", None, "Quercus rubra", 30, 20, 508.682),
        ("chojnacky2014", None, "Picea glauca", 10, 9, 24.858),
        ("forrester2017", None, "Picea abies", 30, 20, 405.563),
        ("forrester2017", None, "unknown", 30, 20, 394.352),
        ("marklund1988", None, "Picea abies", 20, 12, 61.754 + 8.106 + 58.589 + 1.485),
        ("marklund1988", None, "Betula pendula", 20, 12, 78.583 + 14.192 + 32.800 + 2.360),
        ("repola2009", None, "Pinus sylvestris", 20, 12, 63.664 + 6.777 + 20.708 + 3.839 + 7.251),
        ("repola2009", "roots", "Betula", 20, 12, 19.3226),
    ],
)
def test_worked_trees(name, component, species, dbh, height, expected):
    found = kg({"equation": name, "component": component}, species=species, dbh=dbh, height=height)
    assert found == pytest.approx(expected, rel=1e-4)


def test_published_trees():
    assert kg("chave2014", dbh=30, height=25, wood_density=0.6) == pytest.approx(723.137)
    pine = kg("lambert2005", species="Pinus banksiana", dbh=21, height=15.2)
    assert pine == pytest.approx(101 + 9.29 + 14.2 + 7.51, rel=3e-3)
    trees = {"species": [202, 316, 631], "dbh": [20, 11.1, 11.3], "height": [110, 38, 28]}
    pounds = kg("nsvb", "us", division=["240", "M210", "M240"], **trees) / 0.45359237
    assert pounds == pytest.approx([3154.554, 532.585, 492.621])


@pytest.mark.filterwarnings("ignore::sylvest.errors.SylvestWarning")
def test_nsvb_gives_the_inventorys_own_biomass(real_data):
    trees = pd.read_csv(real_data / "fia-rhode-island" / "TREE.csv")
    trees = trees.query("STATUSCD == 1 and HT == ACTUALHT and not CULL > 0 and DRYBIO_AG > 0").reset_index()
    found = kg(
        "nsvb", "us", species=trees.SPCD, dbh=trees.DIA, height=trees.HT, division=["220"] * len(trees)
    )
    assert len(trees) > 200 and found / 0.45359237 == pytest.approx(trees.DRYBIO_AG.to_numpy(), rel=2e-4)


@pytest.mark.parametrize("name", sv.equations()["name"])
def test_every_equation_parses_and_a_usual_tree_has_a_usual_mass(name):
    from sylvest.models.allometry.tables import load_equations

    tree = {"dbh": np.array([25.0]), "height": np.array([18.0]), "wood_density": 0.5, "specific_gravity": 0.5}
    masses = [(row.component, row.expression.evaluate(tree).item()) for row in load_equations(name).rows]
    assert all(70 < m < 700 if part == "aboveground" else 0 < m < 500 for part, m in masses)


@pytest.mark.parametrize("name", ["jenkins2003", "forrester2017", "marklund1988"])
@pytest.mark.parametrize("typed", ["Picea abis", "Pikea abies"])
def test_a_misspelt_species_is_refused_with_the_nearest(name, typed):
    with pytest.raises(InputError, match="Did you mean 'Picea abies'"):
        kg(name, species=["Pinus sylvestris", typed], dbh=[20, 30])


def test_trees_beyond_the_range_are_counted_with_their_share():
    share = 1 / (1 + (30 / 90) ** 2.4342)
    with pytest.warns(SylvestWarning, match=f"1 of 2 trees, with {share:.1%} of the mass"):
        kg("jenkins2003", species=["Quercus rubra"] * 2, dbh=[30, 90])


def test_the_routes_are_counted():
    trees = pd.DataFrame(
        {"plot": 1, "species": ["Picea abies", "Populus tremula", "Acer", "conifers"], "dbh": 20}
    )
    found = sv.plot_values(trees, trees[["plot"]][:1], equations="forrester2017", area=1)
    assert found.attrs["trees"]["equations"]["agb"]["routes"] == {"species": 1, "genus": 1, "group": 2}


def test_a_table_of_ones_own(tmp_path):
    (tmp_path / "ours.csv").write_text(
        "species,when,equation\nPicea,dbh < 10,1\nPicea,,2\nconifers,,3\nXY,,4\n*,,5\n"
    )
    species = ["Picea abies", "picea", "Abies alba", "xy", "Fagus"]
    assert kg(tmp_path / "ours.csv", species=species, dbh=[5, 20, 20, 20, 20]) == pytest.approx(
        [1, 2, 3, 4, 5]
    )


def test_the_commands(command, tmp_path):
    assert (
        "Chave et al. 2014" in command("equations").out
        and "dbh / (dbh + 14)" in command("equations", "marklund1988").out
    )
    (tmp_path / "t.csv").write_text("plot,species,dbh\na,Picea abies,30\n")
    (tmp_path / "p.csv").write_text("plot,agb\na,7\n")
    given = (
        "trees",
        tmp_path / "t.csv",
        "--plots",
        tmp_path / "p.csv",
        "--radius",
        "5=5,20=10",
        "--equation",
    )
    assert command(*given, "forrester2017", "--out", tmp_path / "v.csv").status == 0
    found = pd.read_csv(tmp_path / "v.csv")
    assert list(found)[:5] == ["plot", "agb_original", "agb", "stems", "basal_area"]
    assert found.agb[0] == pytest.approx(0.405563 * 100 / np.pi)
    assert "Did you mean 'forrester2017'" in command(*given, "forester2017").err
