"""The fleet's networks learn from the weather, and do without it when it is missing."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from loadrepair import forecast, repair
from loadrepair.forecast import usage
from loadrepair.forecast.responses import held_out_effect, without_effect
from loadrepair.forecast.table import tabulate
from loadrepair.model import Models, Training
from loadrepair.networks.dcae_lstm.weather import weather_rows
from loadrepair.repair.trained import predict
from loadrepair.repair.untrained import estimate
from loadrepair.series import DAY, Covariate, Series, cover

HOUR, DAYS = 3600, 70
RNG = np.random.default_rng(0)
WARMTH = 12 + lfilter([1], [1, -0.95], RNG.normal(0, 1.5, 24 * (DAYS + 3)))
WEATHER = {"temperature": Covariate(0, HOUR, WARMTH)}
FLEET = [
    Series(str(n), 0, HOUR, "UTC", load[: 24 * DAYS], covariates=WEATHER)
    for n, load in enumerate(5 + (18 - WARMTH).clip(0) + RNG.normal(0, 0.3, (3, len(WARMTH))))
]


def colder(series):
    return replace(series, covariates={"temperature": Covariate(0, HOUR, WARMTH[::-1] - 5)})


def test_the_cascade_follows_the_weather_and_runs_without_it():
    model = repair.train("ccae", FLEET[:1], Training(10, max_steps=5))
    assert model.settings["covariates"] == ["temperature"]
    gap = cover(24 * DAYS, np.array([500]), np.array([520]))
    damaged = FLEET[1].without(gap)
    untrained = estimate([damaged])
    own, other, none = (
        predict(model, [series], untrained, [gap], "cpu")[0][gap]
        for series in (damaged, colder(damaged), replace(damaged, covariates={}))
    )
    assert np.isfinite(none).all()
    assert (own != other).any()
    assert (own != none).any()


@pytest.mark.parametrize("zone", ["UTC", "Australia/Sydney", "America/New_York"])
def test_a_forecast_network_sees_each_readings_own_weather(zone):
    start = 1_728_000_000 + 5 * HOUR  # Both zones change their clocks in the weeks that follow.
    values = 10 + np.sin(np.arange(40 * 24) / 7)
    weather = {"temperature": Covariate(start, HOUR, 15 + 10 * values)}
    history = Series("m", start, HOUR, zone, values[:-24], covariates=weather)
    table = tabulate(without_effect(history, np.zeros(len(values))), 56)
    rows = weather_rows(table, np.arange(table.rows + 1))
    measured = ~np.isnan(table.values)
    readings = table.in_meter_units(table.values)[measured]
    # The hour that repeats has two readings, and may get the weather of either.
    assert np.count_nonzero(np.abs(rows[:-1, 1][measured] - readings) > 1e-4) <= 1
    np.testing.assert_allclose(rows[-1, 1], values[-24:], atol=1e-4)


@pytest.fixture(scope="module")
def forecaster():
    return replace(forecast.train("dcae_lstm", FLEET, Training(10, max_steps=3)), wins=True)


def issue(series, model, response):
    models = Models({"dcae_lstm": replace(model, scores=model.scores | {"weight": 0.8})})
    return forecast.forecast([forecast.Job(series, DAYS * DAY, 3, "auto", models, None, response)])[
        0
    ]


def test_a_forecast_network_trains_with_weather_and_runs_once_an_issue(forecaster, monkeypatch):
    assert forecaster.settings["weather"]
    assert forecaster.scores["with_weather"] == 3
    calls, real = [], usage.predict
    monkeypatch.setattr(usage, "predict", lambda *given: calls.append(given) or real(*given))
    everyone = replace(forecaster, scores=forecaster.scores | {"except_meters": []})
    result = issue(FLEET[0], everyone, forecast.learn_response(FLEET[0]))
    assert {"dcae_lstm", "weather"} <= set(result.method.split("+"))
    [(model, regression, leads, origins, device)] = calls
    assert (list(leads), origins) == ([1, 2, 3], 1)
    one_by_one = [real(model, regression, [lead], 1, device)[0] for lead in leads]
    np.testing.assert_allclose(real(*calls[0]), one_by_one, atol=1e-5)


def test_auto_leaves_the_network_out_where_training_did_not_find_it_better(forecaster):
    scores = forecaster.scores | {"except_meters": ["0"]}
    model = replace(forecaster, scores=scores)
    assert "dcae_lstm" not in issue(FLEET[0], model, forecast.learn_response(FLEET[0])).method
    assert "dcae_lstm" not in issue(replace(FLEET[1], covariates={}), model, None).method


def test_the_weather_response_is_not_learnt_from_the_holdout(forecaster):
    later = np.arange(24 * DAYS) >= 24 * 56
    altered = [series.with_values(np.where(later, 3, 1) * series.values) for series in FLEET]
    model = forecast.train("dcae_lstm", altered, Training(10, max_steps=3))
    assert model.weights == forecaster.weights


def test_training_sees_errors_as_large_as_those_of_a_response_in_service():
    series, since = FLEET[0], 24 * 56
    own = forecast.learn_response(series.window(0, since)).effect(series)
    held_out = held_out_effect(series, since)
    np.testing.assert_array_equal(held_out[since:], own[since:])
    flattered, fair = (np.std((series.values - effect)[:since]) for effect in (own, held_out))
    assert 1.05 * flattered < fair < 2 * flattered
