import pytest

from sylvest.simulation.papers.andersen import alaska
from sylvest.simulation.papers.hedmark import hedmark


@pytest.fixture(scope="session")
def square():
    return alaska()


@pytest.fixture(scope="session")
def county():
    """Ringvall's county in 92,000 cells."""
    return hedmark(strip_rows=1)
