from functools import partial

import pytest

import sylvest as sv
from sylvest.simulation.demo.files import write_demo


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
