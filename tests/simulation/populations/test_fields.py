import numpy as np
import pytest

from sylvest.simulation.populations.fields import Patchiness, fit_patchiness


def test_a_field_has_the_correlation_asked_for_and_does_not_wrap_round():
    field = Patchiness(0.6, 50.0).draw((900, 700), 10.0, np.random.default_rng(0))
    assert field.var() == pytest.approx(1, abs=0.03)
    for lag in (1, 5, 15):
        assert (field[lag:] * field[:-lag]).mean() == pytest.approx(0.6 * np.exp(-lag / 5), abs=0.03)
    assert abs((field[:, 0] * field[:, -1]).mean()) < 0.15


@pytest.mark.parametrize("share", [0.0, 0.7])
def test_patchiness_is_recovered_from_scattered_points(share):
    rng = np.random.default_rng(1)
    field = Patchiness(share, 80.0).draw((600, 600), 10.0, rng)
    where = rng.integers(0, 600, (15_000, 2))
    found = fit_patchiness(where * 10.0, field[tuple(where.T)])
    for distance in (30, 100, 300):
        expected = share * np.exp(-distance / 80)
        assert found.share * np.exp(-distance / found.reach) == pytest.approx(expected, abs=0.05)
