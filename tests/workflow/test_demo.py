from functools import partial

import pandas as pd
import pytest

import sylvest as sv
from sylvest.simulation.demo.files import write_demo
from tests.report.runs import section


def test_the_demo_finds_the_truth_and_spares_the_users_files(tmp_path, command, monkeypatch):
    monkeypatch.setattr("sylvest.workflow.demo.write_demo", partial(write_demo, size=0.3))
    table = sv.demo(tmp_path)
    assert len(table) == 16
    whole = table[(table["domain"] == "all") & (table["stratum"] == "all")]
    assert (abs(whole["mean"] - whole["truth"]) < 3 * whole["se_mean"]).tolist() == [True, True]

    (tmp_path / "plots.csv").write_text("my own plots")
    done = command("demo", tmp_path)
    assert (done.status, (tmp_path / "plots.csv").read_text()) == (2, "my own plots")
    assert "would replace or read 'plots.csv'" in done.err


@pytest.mark.slow
def test_a_second_demo_replaces_the_first(tmp_path, command):
    assert "covered" in command("demo", tmp_path, "--change").out
    done = command("demo", tmp_path)
    assert done.status == 0
    assert not list(tmp_path.glob("laz/*/*.laz"))
    assert "are left from an earlier run" in done.err


def test_the_demo_of_carbon_goes_from_trees_to_a_verifiers_report(tmp_path, monkeypatch):
    monkeypatch.setattr("sylvest.workflow.demo.write_demo", partial(write_demo, size=0.3))
    table = sv.demo(tmp_path, carbon=True).query("domain == 'all' and stratum == 'all'").set_index("variable")
    assert len(table) == 6 and (abs(table["mean"] - table["truth"]) < 3 * table["se_mean"]).all()
    budget = pd.read_csv(tmp_path / "results" / "error_budget.csv")
    budget = budget.query("variable == 'total_co2e' and domain == 'all' and stratum == 'all'")
    assert list(budget["source"]) == ["strips", "plots", "allometry", "measurement", "factors"]
    assert (budget["se"] ** 2).sum() == pytest.approx(table.loc["total_co2e", "se_mean"] ** 2)
    trees, words = pd.read_csv(tmp_path / "trees.csv"), section(tmp_path / "results", "verification")
    measured = trees.loc[trees["status"] == "live", "height"].count()
    for fact in (
        "Marklund 1988",
        "stated as 4%",
        f"measured: {measured:,}",
        "Flight 2024-07-15",
        "2024-06-03 to",
    ):
        assert fact in words
    assert f"{(trees['status'] == 'dead').sum()} trees that do not meet" in words
