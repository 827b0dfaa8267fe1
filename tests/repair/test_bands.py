import numpy as np
import pytest

from loadrepair.repair import fill
from loadrepair.repair.untrained import UNTRAINED
from loadrepair.synthetic import generate_fleet
from tests.repair.gaps import coverage, cut, cut_at_random, meter


@pytest.fixture(scope="module")
def fleet():
    return generate_fleet(45, 28, step=1800)


@pytest.mark.parametrize("method", UNTRAINED)
@pytest.mark.parametrize(("length", "count"), [(1, 30), (11, 8)])
def test_bands_hold_nine_readings_in_ten(fleet, method, length, count):
    jobs = cut_at_random(fleet, length, count, method)
    assert 0.87 <= coverage(fleet, jobs, fill(jobs)) <= 0.93


def test_bands_hold_on_a_few_days_of_history():
    fleet = generate_fleet(120, 4, step=1800)
    jobs = cut_at_random(fleet, 4, 3)
    assert 0.85 <= coverage(fleet, jobs, fill(jobs)) <= 0.95


def test_bands_hold_for_meters_that_fell_silent():
    fleet = [generate_fleet(3, 28, step=3600, seed=seed)[seed % 3] for seed in range(200)]
    fleet = [series.window(0, len(series) - number) for number, series in enumerate(fleet)]
    jobs = [cut(series, len(series) - 6, 6, "smoother") for series in fleet]
    assert 0.85 <= coverage(fleet, jobs, fill(jobs)) <= 0.95


def test_the_band_of_a_silent_meter_keeps_widening():
    walk = meter(np.random.default_rng(0).normal(size=2688).cumsum())
    silent, enclosed = (fill([cut(walk, start, 16)])[0] for start in (2688 - 16, 2000))
    width = silent.upper - silent.lower
    assert width[-1] > 2 * width[0]
    assert width[-1] > 2 * (enclosed.upper - enclosed.lower)[-1]


def test_bands_are_narrow_at_the_hours_when_nothing_happens():
    days = np.random.default_rng(0).normal(5, 0.02, (28, 96))
    days[:, 48:] += np.random.default_rng(1).normal(0, 1, (28, 48))
    (result,) = fill([cut(meter(days.ravel()), [960 + 20, 960 + 70], 4)])
    night, day = (result.upper - result.lower).reshape(2, 4).mean(1)
    assert night < day / 4


@pytest.mark.parametrize("sign", [1, -1])
def test_a_meter_that_keeps_its_sign_gets_no_estimate_or_band_across_zero(sign):
    rng = np.random.default_rng(0)
    series = meter(sign * rng.exponential(size=2688) * (rng.random(2688) < 0.3))
    (result,) = fill(cut_at_random([series], 8, 30))
    assert (sign * np.array([result.lower, result.value, result.upper]) >= 0).all()
