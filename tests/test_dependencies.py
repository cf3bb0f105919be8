import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]


def normal(name):
    return re.sub(r"[-_.]+", "-", name).lower()


def imported_modules(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (each.name.partition(".")[0] for each in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_every_imported_distribution_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [each for name, each in project["optional-dependencies"].items() if name not in ("test", "dev")]
    # An extra such as dask[distributed] brings the distribution of its name.
    requirements = [
        re.match(r"[\w.\-\[\]]+", each)[0] for group in (project["dependencies"], *extras) for each in group
    ]
    declared = {normal(name) for each in requirements for name in re.findall(r"[\w.\-]+", each)}
    modules = {module for file in (ROOT / "src").rglob("*.py") for module in imported_modules(file)}
    outside = modules - sys.stdlib_module_names - {"sylvest"}
    owners = packages_distributions()
    assert "numpy" in outside
    assert {each for each in outside if declared.isdisjoint(map(normal, owners.get(each, [each])))} == set()
