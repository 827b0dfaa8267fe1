"""Issue forecasts: from a meter's readings to values and bands for the slots ahead."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from loadrepair.clock import clock
from loadrepair.forecast.daily import summarise_days
from loadrepair.forecast.jobs import Forecast, Job
from loadrepair.forecast.methods import Prediction, run_method
from loadrepair.forecast.tasks import Task, in_stacks
from loadrepair.forecast.weather import Effect, weather_effect
from loadrepair.series import Floats


def forecast(jobs: Sequence[Job]) -> list[Forecast]:
    """One forecast per job. It depends on that job alone, not on the rest of the batch.

    Jobs that share their calendar and their time of issue are faster in one batch than one by one.
    """
    tasks = [_prepare(job) for job in jobs]
    issues = in_stacks(_issue, [task for task in tasks if task])
    return [issues[task] if task else _empty(job) for job, task in zip(jobs, tasks, strict=True)]


def _prepare(job: Job) -> Task | None:
    history, ahead = job.history(), job.ahead()
    if np.isnan(history.values).all() or not len(ahead):
        return None
    return Task(job, history, ahead, *weather_effect(job, history, ahead))


def _empty(job: Job) -> Forecast:
    ahead, method = job.ahead(), "regression" if job.method == "auto" else job.method
    value, lower, upper = np.zeros((3, 0))
    return Forecast(job.issued_at, ahead.start, ahead.step, value, lower, upper, method)


def _issue(tasks: Sequence[Task]) -> list[Forecast]:
    predictions = _predict(tasks)
    limits = np.stack([_limits(task) for task in tasks])
    levels = np.array([[each.value, *each.quantiles] for each in predictions])
    levels = levels.clip(limits[:, :1], limits[:, 1:])
    issues = list(map(_as_forecast, tasks, predictions, levels))
    if any(task.job.daily for task in tasks):
        errors = np.stack([each.errors for each in predictions])
        summaries = summarise_days(tasks[0].ahead, tasks[0].leads, levels[:, :3], errors, limits)
        for task, issue, days in zip(tasks, issues, summaries, strict=True):
            issue.days = days if task.job.daily else []
    return issues


def _predict(tasks: Sequence[Task]) -> list[Prediction]:
    """The method's forecasts with the weather's effect, or without it where that is not known."""
    predictions = run_method(tasks)
    plain = {
        task: replace(task, effect=None)
        for task in tasks
        if task.effect and np.isnan(task.effect.ahead).any()
    }
    without_weather = in_stacks(run_method, list(plain.values()))
    for task, result in zip(tasks, predictions, strict=True):
        if task.effect is None:
            continue
        _add_effect(result, task.effect, task.probabilities)
        if task in plain:
            other, beyond = without_weather[plain[task]], np.isnan(task.effect.ahead)
            for name in ("value", "quantiles", "errors"):
                getattr(result, name)[..., beyond] = getattr(other, name)[..., beyond]
            result.methods = list(dict.fromkeys(result.methods + other.methods))
        result.methods.append("weather")
    return predictions


def _add_effect(result: Prediction, effect: Effect, probabilities: Floats) -> None:
    """Add the effect to a forecast of the normalised history, and allow for the weather's error."""
    offsets = (result.quantiles - result.value) * effect.optimism
    # The method's error and the weather's are independent, so their squares add.
    added = ndtri(probabilities)[:, None] * effect.scenarios.std(axis=0)
    squares = offsets * np.abs(offsets) + added * np.abs(added)
    result.value = result.value + effect.ahead
    result.quantiles = result.value + np.sign(squares) * np.sqrt(np.abs(squares))
    result.errors = result.errors * effect.optimism + np.resize(
        effect.scenarios, result.errors.shape
    )


def _limits(task: Task) -> Floats:
    """The lowest and the highest value that each slot ahead can have.

    A meter that has stayed on one side of zero stays there, and a generator rests at night.
    """
    past, limits = task.history.values, np.zeros((2, len(task.ahead)))
    if (past < 0).any():
        limits[0] = -np.inf
    if (past > 0).any() or not limits.any():
        limits[1] = np.inf
    if task.job.night is not None:
        limits[:, task.job.night[clock(task.ahead).slot]] = 0
    return limits


def _as_forecast(task: Task, prediction: Prediction, levels: Floats) -> Forecast:
    """`levels` has the value, and then a row for each of the task's probabilities."""
    job, ahead, effect = task.job, task.ahead, task.effect
    issue = Forecast(
        job.issued_at,
        ahead.start,
        ahead.step,
        levels[0],
        levels[1],
        levels[2],
        "+".join(prediction.methods),
        prediction.model_id,
        prediction.warnings + task.warnings,
    )
    if effect:
        issue.station_id = job.outlook.station_id if job.outlook else ""
        issue.weather_issued_at = np.where(np.isnan(effect.ahead), np.nan, effect.issued_at)
    if job.quantiles:
        issue.probabilities, issue.quantiles = job.quantiles, levels[3:].T
    return issue
