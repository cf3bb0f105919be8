"""The names that the docstrings' examples take as imported."""

import pandas as pd
import pytest

import sylvest as sv


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(pd=pd, sv=sv)
