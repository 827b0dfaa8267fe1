"""Repairing and forecasting the readings of a file or a DataFrame, which are all in memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from typing import Any

import pyarrow as pa

from loadrepair import forecast, repair
from loadrepair.clock import EPOCH, midnight
from loadrepair.errors import InputError, ModelError, check_method
from loadrepair.files import MeterReadings
from loadrepair.files.weather.reader import read_weather
from loadrepair.model import Models, Training
from loadrepair.offline import tables
from loadrepair.offline.forecast_tables import ForecastLayout
from loadrepair.offline.inputs import Input, prepare, without_strays
from loadrepair.offline.weather import allow_hindsight, hindsight_notes, with_weather
from loadrepair.series import DAY, Series
from loadrepair.training import learning
from loadrepair.vee.case import LONGEST_LISTED_GAP
from loadrepair.vee.file_fleet import clean_fleet
from loadrepair.vee.issuing import for_meter, in_service_part, training_end, withheld_note
from loadrepair.vee.settings_table import SettingsTable
from loadrepair.weather import Station
from loadrepair.weather.fitting import MOST_DAYS

DEFAULT_DAYS = 2
# Every meter of a file wants its forecast, so only this share may end too early for the model.
LATE_SHARE = 0.1
# Meters are forecast this many at a time, which is faster than one by one.
FORECAST_BATCH = 64

Progress = Callable[[float], None]


def _quiet(_: object) -> None:
    pass


@dataclass(frozen=True)
class OfflineRun:
    """The options of one run, and the warnings that it collects."""

    method: str = "auto"
    train_minutes: float = 0
    device: str = "auto"
    seed: int = 0
    settings: SettingsTable = field(default_factory=dict)
    stations: Mapping[str, Station] = field(default_factory=dict)
    layout: ForecastLayout = field(default_factory=ForecastLayout)
    # Each is called with the share of its work that is done.
    training_progress: Progress = _quiet
    progress: Progress = _quiet
    warnings: list[str] = field(default_factory=list)

    def check(self, methods: Sequence[str], trained: Sequence[str]) -> None:
        check_method(self.method, methods)
        if self.train_minutes:
            learning.check_minutes(self.train_minutes)
        elif self.method in trained:
            raise InputError(f"The method {self.method} has to be trained. Add --train-minutes.")

    def method_over(self, own: str | None) -> str:
        """A method that was named for the run takes precedence over a meter's own."""
        return (own or "auto") if self.method == "auto" else self.method

    def inputs(self, meters: Sequence[MeterReadings]) -> list[Input]:
        if self.settings and (unlisted := [m for m in meters if m.meter_id not in self.settings]):
            self.warn(
                f"The table of meters has no row for {len(unlisted):,} of the meters, such as "
                f"{unlisted[0].meter_id!r}. They have the default settings."
            )
        inputs = [prepare(meter, self.settings.get(meter.meter_id), self.warn) for meter in meters]
        return with_weather(inputs, self.stations, self.warn)

    def with_weather(
        self, source: Any, meters: Sequence[MeterReadings], timezone: str | None = None
    ) -> "OfflineRun":
        """With a table of weather, whose local times are in `timezone` or the meters' zone."""
        if source is None:
            return self
        zones = {meter.timezone for meter in meters}
        table = read_weather(source, timezone or (zones.pop() if len(zones) == 1 else None))
        self.warn(*table.notes)
        layout = replace(self.layout, weather=True)
        return replace(self, stations=allow_hindsight(table.stations), layout=layout)

    def warn(self, *warnings: str) -> None:
        self.warnings.extend(w for w in dict.fromkeys(warnings) if w not in self.warnings)


def repair_meters(meters: Sequence[MeterReadings], request: OfflineRun) -> Iterator[pa.RecordBatch]:
    """Rows in the shape of `readings_clean`, in the batches that the database path makes."""
    request.check(repair.METHODS, repair.TRAINED)
    inputs = request.inputs(meters)
    for name in (one.meter.meter_id for one in inputs if len(one.parts()) > 1):
        request.warn(f"Meter {name}: holes of over {LONGEST_LISTED_GAP // DAY} days get no rows.")
    models: dict[int, Models] = {}
    if request.train_minutes and request.method in ("auto", *repair.TRAINED):
        kind = "ccae" if request.method == "auto" else request.method
        models = _train(kind, [one.history() for one in inputs], request)
    cases = [case for one in inputs for case in one.cases()]
    for case in cases:
        case.meter = replace(case.meter, method=request.method_over(case.meter.method))
        case.models = models.get(case.raw.step, Models())
    for done, (case, outcome) in enumerate(clean_fleet(cases), 1):
        request.warn(*outcome.warnings)
        yield tables.clean_rows(case, outcome)
        request.progress(done / len(cases))


def forecast_meters(
    meters: Sequence[MeterReadings], request: OfflineRun, days: int | None = None
) -> Iterator[pa.RecordBatch]:
    """Forecasts from the end of each meter's readings, for `days` or else the meter's own."""
    request.check(forecast.METHODS, forecast.TRAINED)
    inputs = without_strays(request.inputs(meters), request.warn)
    fleet = [one.history() for one in inputs]
    cut = training_end([series.end for series in fleet], LATE_SHARE)
    models = _forecast_models([series.window(0, series.index(cut)) for series in fleet], request)

    def complete(one: Input, job: forecast.Job) -> forecast.Job:
        if job.series.end >= cut:
            job = replace(job, models=models.get(job.series.step, Models()))
        elif models and job.method in forecast.TRAINED:
            request.warn(withheld_note(job.series.meter_id, job.method))
            job = replace(job, method="auto")
        return _preparer(one, request)(job)

    for first in range(0, len(fleet), FORECAST_BATCH):
        batch = slice(first, first + FORECAST_BATCH)
        due = [
            (one.meter, complete(one, job))
            for one, series in zip(inputs[batch], fleet[batch], strict=True)
            if (job := _forecast_job(one, series, request, days))
        ]
        issues = forecast.forecast([job for _, job in due])
        for (meter, job), issue in zip(due, issues, strict=True):
            request.warn(*issue.warnings, *hindsight_notes([issue]))
            if not len(issue.value) and not meter.is_retired(job.series.end):
                request.warn(f"Meter {meter.meter_id} has no valid intervals to forecast from.")
            yield from request.layout.rows(meter, [in_service_part(issue, meter)])
        request.progress(min(batch.stop / len(fleet), 1))


def backtest_meters(
    meters: Sequence[MeterReadings], request: OfflineRun, first_day: date
) -> Iterator[pa.RecordBatch]:
    """A one-day forecast at each local midnight from `first_day`, from earlier readings only."""
    request.check(forecast.METHODS, forecast.TRAINED)
    inputs = without_strays(request.inputs(meters), request.warn)
    inputs = [one.without_differences() for one in inputs]
    cut = min(midnight((first_day - EPOCH).days, one.meter.timezone) for one in inputs)
    began = min(one.parts()[-1][0] for one in inputs)
    if not began < cut + DAY / 2 or cut >= max(one.end for one in inputs):
        raise InputError(
            f"--backtest-from {first_day} must lie after the first reading and not after the last."
        )
    models: dict[int, Models] = {}
    if request.train_minutes:
        models = _forecast_models([one.history(end=min(cut, one.end)) for one in inputs], request)
    # Each step of a meter is replayed by itself, and each method in one go.
    replays = [
        (request.method_over(one.settings.forecast_method), one, period)
        for one in inputs
        for period in one.meter.steps.periods(max(cut, one.parts()[-1][0]), one.end)
    ]
    for method in dict.fromkeys(method for method, _, _ in replays):
        chosen = [(one, period) for its, one, period in replays if its == method]
        fleet = [one.presence(period) for one, period in chosen]
        validators = [partial(one.validated, period) for one, period in chosen]
        preparers = [_preparer(one, request) for one, _ in chosen]
        history_days = MOST_DAYS if request.stations else forecast.MAX_HISTORY_DAYS
        replayed = forecast.backtest(
            fleet, first_day, method, models, request.progress, history_days, validators, preparers
        )
        for (one, period), issues in zip(chosen, replayed, strict=True):
            own = [in_service_part(i, one.meter) for i in issues if i.issued_at >= period.start]
            request.warn(*(warning for issue in own for warning in issue.warnings))
            request.warn(*hindsight_notes(own))
            yield from request.layout.rows(one.meter, own)


def _preparer(one: Input, request: OfflineRun) -> Callable[[forecast.Job], forecast.Job]:
    """A function that completes the meter's jobs, which must come in order of time."""
    learner = forecast.Learner(one.meter.weather) if one.meter.weather else None

    def prepare_job(job: forecast.Job) -> forecast.Job:
        job = replace(job, quantiles=request.layout.quantiles, daily=request.layout.daily)
        job = for_meter(job, one.meter)
        return learner(job) if learner else job

    return prepare_job


def _forecast_job(
    one: Input, series: Series, request: OfflineRun, days: int | None
) -> forecast.Job | None:
    """None where the meter's settings turn forecasts off."""
    given = one.settings
    if days is None and given.forecast_days == 0:
        return None
    if days is None:
        days = given.forecast_days or DEFAULT_DAYS
    if given.forecast_context:
        first = series.index(series.end - int(given.forecast_context.total_seconds()))
        series = series.window(max(first, 0), len(series))
    return forecast.Job(series, series.end, days, request.method_over(given.forecast_method))


def _forecast_models(fleet: list[Series], request: OfflineRun) -> dict[int, Models]:
    if not request.train_minutes or request.method not in ("auto", *forecast.TRAINED):
        return {}
    kind = forecast.DEFAULT_TRAINED if request.method == "auto" else request.method
    return _train(kind, [series for series in fleet if len(series)], request)


def _train(kind: str, fleet: list[Series], request: OfflineRun) -> dict[int, Models]:
    """A model for each step. Under `auto`, a step with too little data goes without."""
    steps = sorted({series.step for series in fleet})
    by_step = [[series for series in fleet if series.step == step] for step in steps]
    training = Training(
        request.train_minutes, request.device, request.seed, progress=request.training_progress
    )
    outcomes = learning.train_challengers(kind, by_step, training, [None] * len(steps))
    models = {step: Models() for step in steps}
    for step, outcome in zip(steps, outcomes, strict=True):
        if not isinstance(outcome, ModelError):
            models[step] = Models({kind: outcome.model}, request.device)
        elif request.method == "auto":
            request.warn(f"No {kind} model was trained: {outcome}")
        else:
            raise outcome
    return models
