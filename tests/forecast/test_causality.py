"""Nothing from after the time of issue may reach a forecast."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from loadrepair.forecast import DEFAULT_TRAINED, Job, backtest, forecast, train
from loadrepair.forecast.gaps import fill_gaps
from loadrepair.forecast.naive import NAIVE
from loadrepair.forecast.regression import Regression
from loadrepair.forecast.table import tabulate
from loadrepair.model import Models, Training
from loadrepair.series import DAY
from loadrepair.synthetic import generate_fleet

FIRST_DAY = date(2024, 2, 5)  # Day 35 of the generated fleet.
FUTURES = {
    "tripled": lambda values: 3 * values,
    "negative": lambda values: -1e6 * values,
    "zero": np.zeros_like,
    "missing": lambda values: np.full_like(values, np.nan),
}


def with_future(series, first, future):
    return series.with_values(np.r_[series.values[:first], FUTURES[future](series.values[first:])])


def assert_same(one, other):
    assert (one.start, one.method) == (other.start, other.method)
    for name in ("value", "lower", "upper"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))


@pytest.mark.parametrize("future", FUTURES)
@pytest.mark.parametrize("method", ["auto", "regression", *NAIVE, DEFAULT_TRAINED])
def test_later_readings_reach_neither_scaling_nor_gap_filling(
    hourly_fleet, fleet_model, method, future
):
    now = 35 * 24 + 9
    # A gap runs up to the issue, which falls inside a slot that is not yet over.
    series = hourly_fleet[1].without(abs(np.arange(42 * 24) - (now - 3)) < 3)
    issued_at = series.start + now * 3600 + 1800
    models = Models({DEFAULT_TRAINED: replace(fleet_model, wins=True)})
    histories = (series, with_future(series, now, future))
    assert_same(*forecast([Job(each, issued_at, 2, method, models) for each in histories]))


@pytest.mark.parametrize("future", ["tripled", "negative", "zero"])
def test_later_readings_do_not_reach_detection(future):
    office = generate_fleet(1, 40)[0]
    cut = 37 * 96
    # Whether this is a fault or a new level shows only in what follows.
    office.values[cut - 6 : cut] *= 3
    [plain], [altered] = (
        backtest([s], FIRST_DAY) for s in (office, with_future(office, cut, future))
    )
    for one, other in zip(plain[:3], altered[:3], strict=True):
        assert_same(one, other)
    assert not np.array_equal(plain[3].value, altered[3].value)


def test_training_never_sees_the_days_that_score_it(hourly_fleet):
    altered = [with_future(series, 34 * 24, "tripled") for series in hourly_fleet]
    one, other = (
        train(DEFAULT_TRAINED, fleet, Training(10, max_steps=3))
        for fleet in (hourly_fleet, altered)
    )
    assert one.weights == other.weights
    assert one.scores != other.scores


@pytest.mark.parametrize("lead", [1, 3])
def test_rolling_backtest_does_not_peek_at_its_outcomes(hourly_fleet, lead):
    table = tabulate(hourly_fleet[0].without(np.arange(42 * 24) % 17 == 2), 56)
    altered = replace(table, values=table.values.copy())
    altered.values[-lead:] += 5
    one, other = (Regression(t, fill_gaps(t), 28).forecast(lead) for t in (table, altered))
    # Only a day's weight, which is relative to the median day's error, may move a little.
    np.testing.assert_allclose(one[:-lead], other[:-lead], atol=0.05)
    assert np.abs(one[-1] - other[-1]).mean() > 0.5


def test_backtest_issues_what_forecast_would_each_midnight(hourly_fleet):
    stopped = hourly_fleet[2].window(0, 37 * 24 + 1)
    fleet, shares = [hourly_fleet[0], stopped, stopped.window(0, 0)], []
    issues = backtest(fleet, FIRST_DAY, progress=shares.append, history_days=28)
    assert [len(each) for each in issues] == [7, 3, 0]
    for day, result in enumerate(issues[0], 35):
        history = fleet[0].window((day - 28) * 24, day * 24)
        assert result.issued_at == fleet[0].start + day * DAY
        assert_same(result, forecast([Job(history, result.issued_at, 1)])[0])
    assert shares == sorted(shares)
    assert shares[-1] == 1


def test_backtest_treats_rejected_readings_as_missing():
    feeder = generate_fleet(3, 36)[2]
    fault = abs(np.arange(len(feeder)) - (34 * 96 + 50)) < 12
    dropped_out = feeder.with_values(np.where(fault, 0, feeder.values))
    [one], [other] = backtest([dropped_out, feeder.without(fault)], FIRST_DAY)
    assert_same(one, other)


def test_backtest_starts_after_a_new_meter_and_carries_on_through_a_silence(hourly_fleet):
    day = np.arange(42 * 24) // 24
    [issues] = backtest([hourly_fleet[0].without((day < 36) | (abs(day - 39) < 2))], FIRST_DAY)
    assert [(result.issued_at - hourly_fleet[0].start) // DAY for result in issues] == [
        *range(37, 42)
    ]
    assert all(len(result.value) == 24 for result in issues)
