import json

import numpy as np
import pytest

from loadrepair.detect import Policy, detect, profile, screen

DAY = 96
FAULTS = (
    lambda x, rng: 0 * x,
    lambda x, rng: 0 * x + x[0],
    lambda x, rng: rng.normal(0, abs(x).max() / 50, len(x)),
    lambda x, rng: abs(rng.normal(0, abs(x).max() / 50, len(x))),
    lambda x, rng: -x,
    lambda x, rng: x * rng.choice([0.001, 0.1, 0.4, 3, 10, 1000]),
)


def habits_of(series):
    return json.loads(json.dumps(profile(series, detect(series))))


def test_under_a_week_has_no_profile(meters):
    assert habits_of(meters["home"].window(0, 6 * DAY)) is None


def test_healthy_days_pass(meters):
    alarms = [
        screen(habits, series.window(day * DAY - 24, (day + 1) * DAY))
        for kind, series in meters.items()
        for habits in [habits_of(series.window(0, 21 * DAY))]
        for day in range(21, 28)
    ]
    assert np.mean(alarms) <= 0.1


def test_what_detect_flags_does_not_pass(meters):
    rng, alarms = np.random.default_rng(0), []
    for series in meters.values():
        habits = habits_of(series.window(0, 27 * DAY))
        for fault in FAULTS * 12:
            x = series.values.copy()
            start = rng.integers(27 * DAY, 28 * DAY)
            where = slice(start, start + rng.choice([1, 2, 4, 12, 40]))
            x[where] = fault(x[where], rng)
            damaged = series.with_values(x)
            if detect(damaged).reason[-DAY:].any():
                alarms.append(screen(habits, damaged.window(27 * DAY - 24, 28 * DAY)))
    assert len(alarms) > 200
    assert np.mean(alarms) >= 0.99


def test_thresholds_of_the_policy_apply(meters):
    series = meters["home"]
    habits, recent = habits_of(series), series.window(0, DAY)
    recent.values[:] *= 1.3 * series.values.max() / recent.values.max()
    assert not screen(habits, recent, Policy.from_json({"thresholds": {"spike_suspect": 4}}))
    assert screen(habits, recent, Policy.from_json({"thresholds": {"spike_suspect": 1.2}}))


@pytest.mark.parametrize(("detector", "needed"), [("none", False), ("pdae", True)])
def test_other_detectors_are_not_screened(meters, detector, needed):
    series = meters["feeder"]
    assert screen(habits_of(series), series.window(0, DAY), Policy(detector)) is needed


@pytest.mark.parametrize("change", [{"version": 0}, {"step": 1800}])
def test_an_outdated_profile_asks_for_the_history(meters, change):
    series = meters["feeder"]
    assert screen(habits_of(series) | change, series.window(0, DAY))
