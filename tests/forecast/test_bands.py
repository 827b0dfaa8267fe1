"""Bands that rest on few independent errors, as those of a grid or a large total do."""

import numpy as np
import pytest
from scipy.signal import lfilter

from loadrepair.forecast import Job, forecast
from loadrepair.forecast.bands import error_quantiles
from loadrepair.series import Series

BAND = np.array([0.05, 0.95])


def wandering(rng, meters, days, lead, common):
    """Errors by meter, day and hour. The share `common` of their variance lasts `lead` days."""
    level = lfilter(np.ones(lead), 1, rng.normal(size=(meters, days + lead)))[:, lead:, None]
    own = rng.normal(size=(meters, days, 24))
    return (np.sqrt(common / lead) * level + np.sqrt(1 - common) * own).astype(np.float32)


@pytest.mark.parametrize("common", [0, 0.5, 0.95])
@pytest.mark.parametrize(("days", "lead"), [(7, 1), (14, 2), (14, 7), (28, 1), (28, 7)])
def test_band_holds_however_much_the_errors_move_together(days, lead, common):
    errors = wandering(np.random.default_rng(0), 1000, days + lead, lead, common)
    lower, upper = error_quantiles(errors[:, :days], lead, BAND).T[..., None]
    assert 0.85 <= np.mean((lower <= errors[:, -1]) & (errors[:, -1] <= upper)) <= 0.95


def test_a_spell_of_rising_load_does_not_tilt_the_band():
    errors = 1 + wandering(np.random.default_rng(0), 50, 14, 1, 0.5) / 2
    lower, upper = error_quantiles(errors, 1, BAND).T
    assert (-lower > 0.7 * upper).all()


def test_many_independent_errors_keep_their_lopsided_band():
    errors = np.random.default_rng(0).exponential(size=(50, 28, 96)).astype(np.float32) - 1
    bounds = error_quantiles(errors, 1, BAND).mean(axis=0)
    np.testing.assert_allclose(bounds, -np.log(1 - BAND) - 1, rtol=0.1)


@pytest.mark.parametrize("history_days", [16, 56])
def test_bands_of_a_days_energy_and_peak_hold_for_a_wandering_total(history_days):
    rng, day = np.random.default_rng(0), np.sin(np.arange(24) * np.pi / 12)
    spells = lfilter([1], [1, -0.8], rng.normal(size=(400, history_days + 5)))
    load = 50 + 10 * day + 2 * spells[..., None] + rng.normal(size=(*spells.shape, 24))
    fleet = [Series("total", 0, 3600, "UTC", own[:history_days].ravel()) for own in load]
    issues = forecast([Job(series, series.end, 5, daily=True) for series in fleet])
    amounts = np.array([[each.amounts for each in issue.days] for issue in issues])
    coming = load[:, history_days:]
    for truth, first in ((coming.sum(axis=2), 0), (coming.max(axis=2), 3)):
        held = (amounts[..., first + 1] <= truth) & (truth <= amounts[..., first + 2])
        assert 0.85 <= held.mean() <= 0.95


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("factor", [1e-300, -1, 1e300])
def test_a_days_energy_and_its_band_scale_with_the_readings(hourly_fleet, factor):
    series = hourly_fleet[0]
    fleet = series, series.with_values(factor * series.values)
    [plain], [scaled] = (x.days for x in forecast([Job(s, s.end, 1, daily=True) for s in fleet]))
    expected = factor * np.sort(plain.amounts[:3])
    np.testing.assert_allclose(np.sort(scaled.amounts[:3]), np.sort(expected), rtol=1e-4)
