"""Meters that are forecast together get, to the bit, what each would get alone."""

from dataclasses import replace

import numpy as np
import pytest

from loadrepair.forecast import DEFAULT_TRAINED, Job, Learner, forecast, issue, tasks
from loadrepair.model import Models
from loadrepair.series import DAY
from loadrepair.synthetic import generate_fleet
from loadrepair.weather.synthetic import with_forecasts
from tests.weather.worlds import HOUR, START, world


@pytest.fixture
def stack_sizes(monkeypatch):
    sizes, real = [], issue.run_method
    monkeypatch.setattr(issue, "run_method", lambda stack: sizes.append(len(stack)) or real(stack))
    return sizes


def assert_same_as_alone(jobs):
    together = forecast(jobs)
    for job, result in zip(jobs, together, strict=True):
        np.testing.assert_equal(vars(result), vars(forecast([job])[0]))
    return together


def unlike_meters(days, step):
    """Meters of one calendar, over Easter and a change of the clocks, that differ in all else."""
    end = 1_712_300_400
    whole_days = generate_fleet(5, days, end - days * DAY, step, "Europe/Berlin")
    fleet = [series.window(10, len(series)) for series in whole_days]
    first, slots = fleet[0], np.arange(len(fleet[0]))
    inner = (slots > 0) & (slots < slots[-1])
    rng = np.random.default_rng(0)
    return [
        first,
        fleet[1].without(inner & (rng.random(len(slots)) < 0.3)),
        fleet[2].without((slots < 3) | inner & (abs(slots - len(slots) // 2) < len(slots) // 8)),
        fleet[3].without(inner),
        fleet[4].with_values(-1e9 * fleet[4].values),
        first.with_values(np.resize(first.values[: first.per_day], len(slots))),
        first.with_values(np.zeros(len(slots))),
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("days", "step"), [(1, 900), (3, 1200), (29, 900), (70, 3600)])
@pytest.mark.parametrize("method", ["auto", "mean_4_weeks"])
def test_unlike_meters_of_one_calendar_share_a_stack(days, step, method, stack_sizes):
    fleet = unlike_meters(days, step)
    jobs = [Job(s, s.end, 3, method, quantiles=(0.01, 0.5), daily=True) for s in fleet]
    jobs[1] = replace(jobs[1], night=np.arange(DAY // step) < 5, daily=False)
    assert_same_as_alone(jobs)
    assert stack_sizes[0] == len(fleet)


def test_jobs_that_cannot_share_a_stack_come_back_in_their_order(hourly_fleet, monkeypatch):
    monkeypatch.setattr(tasks, "STACK_CELLS", 2 * len(hourly_fleet[0]))
    jobs = [
        job
        for series in hourly_fleet
        for job in (
            Job(series, series.end),
            Job(series, series.end, 1),
            Job(series, series.end + HOUR),
            Job(series, series.end, method="yesterday"),
            Job(series, series.end, quantiles=(0.2,)),
            Job(series.window(0, 0), series.end),
            Job(series.window(24, len(series)), series.end),
            Job(series.window(0, len(series) - 1), series.end),
            Job(replace(series, country="US"), series.end),
            Job(replace(series, timezone="Europe/London"), series.end),
        )
    ]
    assert_same_as_alone(jobs)


@pytest.mark.parametrize("method", ["auto", DEFAULT_TRAINED])
def test_each_meter_of_a_stack_has_its_own_model(hourly_fleet, fleet_model, method, stack_sizes):
    scores = fleet_model.scores | {"except_meters": [], "weight": 0.8}
    model = replace(fleet_model, wins=True, scores=scores)
    broken = replace(model, settings=model.settings | {"width": 96})
    choices = [Models(), Models({DEFAULT_TRAINED: model}), Models({DEFAULT_TRAINED: broken})]
    jobs = [Job(s, s.end, 2, method, models) for s in hourly_fleet[:2] for models in choices]
    results = assert_same_as_alone(jobs)
    assert stack_sizes[0] == len(jobs)
    assert [DEFAULT_TRAINED in result.method for result in results] == 2 * [False, True, False]


def test_meters_with_all_some_or_none_of_the_weather_share_a_stack(stack_sizes):
    (station, heated, plain), now = world(), START + 60 * DAY
    issues = range(now - 25 * DAY - HOUR, now, DAY)
    far, near = (with_forecasts(station, issues, days) for days in (8, 1))
    whole = Learner(far)(Job(heated, now, 3, daily=True))
    part = replace(whole, outlook=near.known_at(now, START))
    results = assert_same_as_alone([part, Job(plain, now, 3), whole, part])
    assert stack_sizes[:2] == [4, 2]
    assert ["weather" in result.method for result in results] == [True, False, True, True]
    assert [len(result.warnings) for result in results] == [1, 0, 0, 1]
