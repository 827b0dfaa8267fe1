"""Which slots are forecast, and that any series gets a sound answer."""

import subprocess
import sys
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loadrepair.clock import clock
from loadrepair.errors import InputError
from loadrepair.forecast import MAX_DAYS, Job, forecast
from loadrepair.forecast.naive import NAIVE
from loadrepair.series import DAY, STEPS, Series
from loadrepair.synthetic import generate_fleet

UNTRAINED = ("auto", "regression", *NAIVE)
START = 1_704_067_200


def issue(series, issued_at=None, days=1, method="auto"):
    return forecast([Job(series, series.end if issued_at is None else issued_at, days, method)])[0]


def stamp(text, zone):
    return int(datetime.fromisoformat(text).replace(tzinfo=ZoneInfo(zone)).timestamp())


def hour_of_day(zone, until, days=35):
    """A meter that reads the wall clock's hour."""
    grid = Series("clock", until - days * DAY, 900, zone, np.zeros(days * 96))
    return grid.with_values(clock(grid).slot / 4)


def assert_sound(result):
    assert np.isfinite([result.value, result.lower, result.upper]).all()
    assert (result.lower <= result.value).all()
    assert (result.value <= result.upper).all()


@pytest.mark.parametrize("days", range(1, MAX_DAYS + 1))
def test_horizon_runs_from_the_next_slot_to_a_local_midnight(hourly_fleet, days):
    series = hourly_fleet[0]
    issued_at = series.end - 10 * 3600 - 1
    result = issue(series, issued_at, days)
    assert (result.issued_at, result.start, result.step) == (issued_at, issued_at + 1, 3600)
    assert len(result.value) == 10 + 24 * (days - 1)
    assert_sound(result)


@pytest.mark.parametrize(
    ("zone", "day", "slots"),
    [
        ("Europe/Berlin", "2024-03-31", 92),
        ("Europe/Berlin", "2024-10-27", 100),
        ("America/Santiago", "2024-09-08", 92),  # Midnight itself is skipped.
        ("America/Santiago", "2024-04-06", 100),
        ("Australia/Lord_Howe", "2024-04-07", 98),
    ],
)
@pytest.mark.parametrize("method", ["regression", "last_week"])
def test_short_and_long_days_follow_the_wall_clock(zone, day, slots, method):
    result = issue(hour_of_day(zone, stamp(day, zone)), method=method)
    expected = hour_of_day(zone, result.start + slots * 900).values[-slots:]
    np.testing.assert_allclose(result.value, expected, atol=0.1)


@pytest.mark.parametrize("quarters", range(6, 18))
def test_issue_within_the_repeated_hour(quarters):
    now = stamp("2024-10-27", "Europe/Berlin") + quarters * 900
    result = issue(hour_of_day("Europe/Berlin", now))
    assert len(result.value) == 100 - quarters
    np.testing.assert_allclose(result.value[-80:], np.arange(16, 96) / 4, atol=0.1)


@pytest.mark.parametrize("silent_days", [0.3, 3, 20, 700])
def test_silent_meter_keeps_its_weekly_rhythm(silent_days):
    office = generate_fleet(1, 42)[0]
    result = issue(office, office.end + int(silent_days * DAY), MAX_DAYS)
    local = clock(Series("", result.start, 900, "UTC", result.value))
    noon = local.slot == 52
    working, free = (result.value[noon & days] for days in (local.weekday < 5, local.weekday > 4))
    assert working.min() > 2 * free.max()
    assert_sound(result)


def test_a_longer_horizon_leaves_the_first_day_as_it_is(hourly_fleet):
    day, week = (issue(hourly_fleet[1], days=days) for days in (1, MAX_DAYS))
    np.testing.assert_allclose(week.upper[:24], day.upper, rtol=1e-5)


@pytest.mark.parametrize("values", [[], [np.nan] * 200])
def test_no_reading_gives_an_empty_forecast(values):
    result = issue(Series("m", START, 900, "UTC", np.array(values)))
    assert len(result.value) == len(result.lower) == len(result.upper) == 0


def test_a_few_hours_give_their_level_with_a_wide_band():
    result = issue(Series("m", START, 900, "UTC", np.array([2.0, 2.2, 1.9, 2.1] * 3)), days=2)
    np.testing.assert_allclose(result.value, 2.05, atol=0.2)
    assert (result.upper - result.lower > 1.5).all()


@pytest.mark.parametrize("level", [0.0, 0.1, -3.0, 1e300, 1e-300])
@pytest.mark.parametrize("days_known", [0.01, 1, 30])
def test_constant_meter_stays_constant(level, days_known):
    values = np.full(round(96 * days_known), level)
    result = issue(Series("m", START, 900, "UTC", values), days=2)
    np.testing.assert_allclose(result.value, level, rtol=1e-9)
    assert_sound(result)


@pytest.mark.parametrize("sign", [1, -1])
def test_one_signed_meter_stays_on_its_side_of_zero(sign):
    home = generate_fleet(2, 30)[1]
    mostly_zero = np.maximum(home.values - np.median(home.values), 0)
    result = issue(home.with_values(sign * mostly_zero), days=3)
    assert (sign * np.array([result.value, result.lower, result.upper]) >= 0).all()


def test_meter_that_exports_is_forecast_to_export():
    feeder = generate_fleet(3, 30)[2]
    result = issue(feeder.with_values(feeder.values - feeder.values.mean()))
    assert result.value.min() < 0 < result.value.max()


def test_units_do_not_matter(hourly_fleet):
    series = hourly_fleet[0]
    watts = issue(series.with_values(1000 * series.values))
    np.testing.assert_allclose(watts.upper, 1000 * issue(series).upper, rtol=1e-4)


def test_batch_changes_neither_a_forecast_nor_its_input(hourly_fleet):
    fleet = [*hourly_fleet, *generate_fleet(2, 9, step=600, timezone="Asia/Kolkata")]
    fleet = [series.without(np.arange(len(series)) % 50 == 3) for series in fleet]
    for series in fleet:
        series.values.flags.writeable = False
    together = forecast([Job(series, series.end, 1) for series in fleet])
    for series, result in zip(fleet, together, strict=True):
        np.testing.assert_array_equal(result.value, issue(series).value)


def test_only_the_last_year_of_a_long_history_counts():
    feeder = generate_fleet(3, 13 * 365, step=3600)[2]
    last_year = feeder.window(len(feeder) - 365 * 24, len(feeder))
    np.testing.assert_array_equal(issue(feeder).value, issue(last_year).value)


@pytest.mark.filterwarnings("error")
@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    step=st.sampled_from(STEPS),
    slots=st.integers(1, 1200),
    start=st.integers(START, START + 366 * DAY),
    zone=st.sampled_from(["UTC", "Europe/London", "Asia/Kathmandu", "America/Havana"]),
    missing=st.sampled_from([0, 0.3, 0.98]),
    scale=st.sampled_from([1e-300, 1, 1e300]),
    wild=st.booleans(),
    silence=st.integers(0, 30 * DAY),
    method=st.sampled_from(UNTRAINED),
)
def test_any_series_gets_a_sound_forecast(
    step, slots, start, zone, missing, scale, wild, silence, method
):
    rng = np.random.default_rng(slots)
    values = np.where(rng.random(slots) < missing, np.nan, scale * rng.normal(1, 1, slots))
    values[rng.integers(slots)] = 1.7e308 if wild else scale
    series = Series("m", start, step, zone, values)
    result = issue(series, series.end + silence, 2, method)
    assert len(result.value) >= 23 * 3600 // step
    assert_sound(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"days": 0}, "Choose 1 to 7"), ({"days": 8}, "Choose 1 to 7"), ({"method": "x"}, "auto, ")],
)
def test_bad_request_names_the_choices(hourly_fleet, options, message):
    with pytest.raises(InputError, match=message):
        issue(hourly_fleet[0], **options)


def test_untrained_forecast_loads_neither_torch_nor_pandas():
    script = (
        "import sys, numpy; from loadrepair.forecast import *;"
        "from loadrepair.series import Series;"
        "forecast([Job(Series('m', 0, 3600, 'UTC', numpy.ones(99)), 400000)]);"
        "print({'torch', 'pandas'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
