import numpy as np
import pandas as pd
import pytest

from sylvest.cli.main import main
from sylvest.sampling.comparison import compare_strategies


@pytest.fixture
def command(tmp_path):
    height = np.random.default_rng(1).gamma(5, 3, 120)
    table = {"id": range(120), "h_1": height, "h_2": height + 2, "a": 8 * height, "b": 9 * height}
    pd.DataFrame(table).to_csv(tmp_path / "stands.csv", index=False)
    options = "-n 10 --variables a,b --spread-before h_1 --spread-after h_2 --repeats 3"
    return ["strategies", str(tmp_path / "stands.csv"), *options.split()]


def test_it_prints_and_writes_the_functions_table(command, tmp_path, capsys):
    assert main([*command, "--out", str(tmp_path / "out.csv")]) == 0
    assert "split-panel" in capsys.readouterr().out
    expected = compare_strategies(
        command[1], 10, variables=("a", "b"), spread=(["h_1"], ["h_2"]), repeats=3, seed=0
    )
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out.csv"), expected, check_dtype=False)


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [("--variables", "a", "two columns"), ("--spread-after", "h_3", "h_3"), ("--keep", "2", "keep")],
)
def test_bad_input(command, capsys, option, value, message):
    assert main([*command, option, value]) == 2
    assert message in capsys.readouterr().err


def test_the_table_is_not_overwritten(command):
    assert main([*command, "--out", command[1]]) == 2
