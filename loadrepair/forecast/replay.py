"""Replay the past: the forecasts that would have been issued each midnight."""

import heapq
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from itertools import groupby, starmap

import numpy as np

from loadrepair.clock import EPOCH, local_day, midnight
from loadrepair.detect import detect
from loadrepair.errors import check_method
from loadrepair.forecast.issue import forecast
from loadrepair.forecast.jobs import MAX_HISTORY_DAYS, METHODS, Forecast, Job
from loadrepair.model import Models
from loadrepair.series import Series

# Each midnight, the last days are validated again, with the weeks before them as context.
REVALIDATED_DAYS = 3
CONTEXT_DAYS = 28

# Given a window of a meter's slots, returns its valid values from nothing that was read later.
Validator = Callable[[Series], Series]


def backtest(
    fleet: Sequence[Series],
    first_day: date,
    method: str = "auto",
    models: Mapping[int, Models] | None = None,
    progress: Callable[[float], None] = lambda share: None,
    history_days: int = MAX_HISTORY_DAYS,
    validators: Sequence[Validator] | None = None,
    preparers: Sequence[Callable[[Job], Job]] | None = None,
) -> list[list[Forecast]]:
    """A one-day forecast at each local midnight from `first_day` to each meter's last reading.

    `fleet` holds raw readings: detection sees only what was known at each issue. `models` is by
    step, and must have been trained on readings from before `first_day`. `validators` has one
    entry for each meter, in place of the default detection. So has `preparers`, each of which
    completes its meter's jobs in order of time, as a `Learner` does with the weather.
    """
    check_method(method, METHODS, "forecast")
    first = (first_day - EPOCH).days

    def jobs(number: int, raw: Series) -> Iterator[tuple[int, Job]]:
        usable = (models or {}).get(raw.step, Models())
        validate = validators[number] if validators else _without_faults
        for issued_at, history in _histories(raw, first, history_days, validate):
            job = Job(history, issued_at, 1, method, usable)
            yield number, preparers[number](job) if preparers else job

    issues: list[list[Forecast]] = [[] for _ in fleet]
    began, ended = None, max((raw.end for raw in fleet), default=0)
    # A day at a time, because meters share the work on that day's calendar.
    by_time = heapq.merge(*starmap(jobs, enumerate(fleet)), key=lambda item: item[1].issued_at)
    for issued_at, due in groupby(by_time, key=lambda item: item[1].issued_at):
        numbers, batch = zip(*due, strict=True)
        for number, issue in zip(numbers, forecast(batch), strict=True):
            issues[number].append(issue)
        began = issued_at if began is None else began
        progress((issued_at - began) / (ended - began))
    progress(1.0)
    return issues


def _without_faults(window: Series) -> Series:
    return window.without(detect(window).replace)


def _histories(
    raw: Series, first_day: int, history_days: int, validate: Validator
) -> Iterator[tuple[int, Series]]:
    """Each issue time, with the readings before it that detection had accepted by then."""
    known = np.flatnonzero(~np.isnan(raw.values))
    if not len(known):
        return
    began, ended = (local_day(raw.start + int(i) * raw.step, raw.timezone) for i in known[[0, -1]])
    accepted = raw.with_values(np.full(len(raw), np.nan))
    validated = 0
    for day in range(max(first_day, began + 1), ended + 1):
        issued_at = midnight(day, raw.timezone)
        now = (issued_at - raw.start) // raw.step
        if now <= known[0]:
            continue
        # A meter that fell silent keeps the history that it had.
        stop = int(known[np.searchsorted(known, now) - 1]) + 1
        first = max(stop - history_days * raw.per_day, 0)
        if stop > validated:
            fresh = max(min(validated, stop - REVALIDATED_DAYS * raw.per_day), first)
            context = max(min(fresh, stop - CONTEXT_DAYS * raw.per_day), 0)
            measured = validate(raw.window(context, stop))
            accepted.values[fresh:stop] = measured.values[fresh - context :]
            validated = stop
        yield issued_at, accepted.window(first, stop)
