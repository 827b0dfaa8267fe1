"""That the untrained methods forecast well, and that their bands hold what they claim."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from loadrepair.clock import EPOCH, midnight
from loadrepair.forecast import Job, forecast
from loadrepair.forecast.blend import blend
from loadrepair.forecast.gaps import fill_gaps
from loadrepair.forecast.naive import NAIVE
from loadrepair.forecast.table import tabulate
from loadrepair.series import DAY, Series, cover
from loadrepair.synthetic import generate_fleet


def replay(fleet, method="auto", days=1, hour=0, seen=None):
    """Mean relative RMSE and coverage of the horizon's last 12 hours, over two weeks of issues."""
    errors, inside = [], []
    for series, history in zip(fleet, seen or fleet, strict=True):
        issues = series.end - DAY * np.arange(days, days + 14) + 3600 * hour
        squares = []
        for result in forecast([Job(history, int(at), days, method) for at in issues]):
            stop, half = series.index(result.start) + len(result.value), series.per_day // 2
            truth = series.values[stop - half : stop]
            squares.append((result.value[-half:] - truth) ** 2)
            inside.append((result.lower[-half:] <= truth) & (truth <= result.upper[-half:]))
        errors.append(np.sqrt(np.mean(squares)) / series.values.std())
    return np.mean(errors), np.mean(inside)


@pytest.fixture(scope="module")
def fleet():
    # Each seed has its own weather.
    return [generate_fleet(3, 56, step=1800, seed=seed)[seed % 3] for seed in range(9)]


@pytest.mark.parametrize(
    ("method", "days_back"),
    [
        ("yesterday", [1]),
        ("last_week", [7]),
        ("mean_7_days", range(1, 8)),
        ("mean_4_weeks", [7, 14, 21, 28]),
    ],
)
def test_naive_forecast_is_the_mean_of_its_days(hourly_fleet, method, days_back):
    series = hourly_fleet[1]
    [result] = forecast([Job(series, series.end, 1, method)])
    expected = series.values.reshape(-1, 24)[[-back for back in days_back]].mean(axis=0)
    np.testing.assert_allclose(result.value, expected, rtol=1e-5)
    assert result.method == method


@pytest.mark.parametrize(("days", "hour"), [(1, 0), (1, 11), (3, 15)])
def test_auto_beats_every_naive_forecast_with_a_calibrated_band(fleet, days, hour):
    error, coverage = replay(fleet, "auto", days, hour)
    assert error < min(replay(fleet, name, days, hour)[0] for name in NAIVE)
    assert 0.85 <= coverage <= 0.95


def test_a_quarter_missing_costs_little(fleet):
    rng, gappy = np.random.default_rng(0), []
    for series in fleet:
        starts = np.arange(0, len(series), 48) + rng.integers(36, size=56)
        gappy.append(series.without(cover(len(series), starts, starts + 12)))
    error, coverage = replay(fleet, seen=gappy)
    assert error < 1.1 * replay(fleet)[0]
    assert 0.85 <= coverage <= 0.95


def test_auto_turns_to_a_naive_forecast_that_is_exact():
    week = np.random.default_rng(0).uniform(1, 2, 7 * 24)
    series = Series("timer", 0, 3600, "UTC", np.tile(week, 8))
    [result] = forecast([Job(series, series.end, 6)])
    np.testing.assert_allclose(result.value, week[: 6 * 24], atol=1e-4)
    assert result.method == "last_week"


@pytest.mark.parametrize("seed", range(20))
def test_blend_never_backtests_worse_than_a_naive_forecast(seed):
    rng = np.random.default_rng(seed)
    outcomes = rng.normal(size=(3, 20, 24))
    noise = rng.normal(size=(5, *outcomes.shape)) * rng.random((5, 3, 1, 1))
    regression, network, *naives = outcomes + noise
    outcomes[:, -1] = np.nan
    networks, shares = [{"net": own[-9:]} for own in network], 3 * [{"net": None}]
    blended, _ = blend(regression, networks, dict(enumerate(naives)), outcomes, shares)
    ours, *theirs = (np.nanmean((each - outcomes) ** 2, (1, 2)) for each in (blended, *naives))
    assert (ours <= np.min(theirs, axis=0) * (1 + 1e-9)).all()


def test_office_is_forecast_to_close_on_a_public_holiday():
    zone = "Europe/Berlin"
    unity_day = midnight((date(2024, 10, 3) - EPOCH).days, zone)  # A Thursday.
    office = generate_fleet(1, 42, unity_day - 42 * DAY, 3600, zone)[0]
    german, french = forecast([Job(replace(office, country=c), unity_day, 1) for c in (None, "FR")])
    assert german.value[13] < 0.6 * french.value[13]


def test_forecast_follows_a_new_level_after_a_long_gap():
    feeder = generate_fleet(3, 56, step=3600)[2]
    day = np.arange(len(feeder)) // 24
    moved = feeder.with_values(feeder.values * np.where(day < 30, 1, 2)).without(abs(day - 35) < 18)
    [result] = forecast([Job(moved, moved.end, 1)])
    assert result.value.mean() == pytest.approx(2 * feeder.values.mean(), rel=0.25)


def test_gap_fill_keeps_readings_and_follows_the_day():
    office = generate_fleet(1, 30)[0]
    hidden = cover(len(office), np.array([24 * 96 + 24]), np.array([24 * 96 + 80]))
    table = tabulate(office.without(hidden), 56)
    filled = table.in_meter_units(fill_gaps(table)).ravel()
    np.testing.assert_allclose(filled[~hidden], office.values[~hidden], rtol=1e-5)
    assert np.abs(filled / office.values - 1)[hidden].mean() < 0.1
