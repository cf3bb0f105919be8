import pandas as pd
import pytest

from tests.workflow.small_survey import SURVEY, write_small_survey


@pytest.mark.parametrize(
    ("columns", "key"),
    [
        ({"probability": [0.01, 0.04] * 15}, "probability"),
        ({"probability": 0.01, "weight": 3.3, "cluster": sorted([*range(15)] * 2)}, "cluster"),
    ],
)
def test_columns_of_a_design_are_not_passed_over_in_silence(tmp_path, command, columns, key):
    plots = pd.read_csv(write_small_survey(tmp_path) / "plots.csv")
    plots.assign(**columns).to_csv(tmp_path / "plots.csv", index=False)
    assert f'set {key} = "{key}" under [plots]' in command("check", tmp_path).err
    (tmp_path / "survey.toml").write_text(SURVEY.replace("radius", f'{key} = "{key}"\nradius'))
    assert "columns of a design" not in command("check", tmp_path).err
