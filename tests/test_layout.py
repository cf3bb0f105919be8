"""What keeps the source easy to find one's way in. import-linter holds the order of the imports."""

import ast
import doctest
from collections import Counter
from pathlib import Path

import pytest

from sylvest.estimation.registry import ESTIMATORS

TESTS = Path(__file__).parent
SOURCE = TESTS.parent / "src" / "sylvest"


def folders(root):
    """Those with code in them."""
    return {file.parent.relative_to(root) for file in root.rglob("*.py")}


def test_no_two_classes_share_a_name():
    trees = (ast.parse(file.read_bytes()) for file in SOURCE.rglob("*.py"))
    classes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    counts = Counter(each.name.lstrip("_") for each in classes)
    assert len(counts) > 100 and not [name for name, count in counts.items() if count > 1]


@pytest.mark.parametrize("root", [SOURCE, TESTS], ids=["source", "tests"])
def test_no_folder_has_over_20_files(root):
    counts = Counter(
        file.parent for file in root.rglob("*.*") if file.is_file() and "__pycache__" not in file.parts
    )
    assert counts and not {folder: count for folder, count in counts.items() if count > 20}


def test_the_tests_mirror_the_source():
    assert folders(TESTS) - {Path("qgis_plugin")} <= folders(SOURCE)
    assert {each for each in folders(SOURCE) if len(each.parts) == 1} <= folders(TESTS)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_has_a_file_of_its_own_and_an_example(name):
    function = ESTIMATORS[name].estimate
    assert function.__module__ == f"sylvest.estimation.estimators.{name}"
    assert any(example.want for example in doctest.DocTestParser().get_examples(function.__doc__))
