"""The notebooks are stored with what they show, by notebooks/refresh.py. CI runs them in a step of its own."""

import json
import re
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_has_its_pictures_and_stays_small(path):
    cells = [each for each in json.loads(path.read_bytes())["cells"] if each["cell_type"] == "code"]
    if "real-data" in path.name:  # that data is not ours to pass on
        assert not any(each["outputs"] for each in cells)
        return
    assert [each["execution_count"] for each in cells] == list(range(1, len(cells) + 1))
    outputs = [output for each in cells for output in each["outputs"]]
    pictures = [each["data"].pop("image/png") for each in outputs if "image/png" in each.get("data", ())]
    assert pictures and path.stat().st_size < 200_000
    assert not [each for each in outputs if each["output_type"] == "error"]
    assert not re.findall(r"(?<![\w<²³.])/\w+/\w+|\b[A-Z]:\\\\", json.dumps(outputs, ensure_ascii=False))
