"""The forecast job: issue each meter's forecast from its processed readings and the weather."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from loadrepair import forecast
from loadrepair.forecast.jobs import NORMALISING
from loadrepair.pipeline.forecast_weather import NO_STATION, WeatherPlan
from loadrepair.pipeline.history import fetch_valid
from loadrepair.pipeline.horizons import Horizon, horizon
from loadrepair.pipeline.results import Tally
from loadrepair.pipeline.session import Session
from loadrepair.series import DAY, Series
from loadrepair.storage import forecasts, models, queue, responses
from loadrepair.storage.connection import Connection, server_time
from loadrepair.storage.meters import StoredMeter, load_meters
from loadrepair.storage.queue import Lease
from loadrepair.storage.readings import Window
from loadrepair.storage.runs import Run
from loadrepair.storage.weather import Stations, load_stations
from loadrepair.vee.issuing import for_meter, in_service_part, withheld_note
from loadrepair.weather.fitting import MOST_DAYS

# Meters are fetched in groups of about this many slots, to bound memory.
GROUP_SLOTS = 1_500_000


@dataclass
class Issued:
    """What the job has worked out for one meter, and has yet to write."""

    lease: Lease
    meter: StoredMeter
    horizon: Horizon | None = None
    chosen: Sequence[models.ModelEntry] = ()
    # The method names a model that exists, but that was trained on later readings.
    is_withheld: bool = False
    weather: WeatherPlan | None = None
    # In order of time. There is a second if a weather forecast is newer than the readings.
    issues: list[forecast.Forecast] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    weather_warning: str | None = None

    @property
    def method(self) -> str:
        return self.lease.option("method") or self.meter.forecast_method

    @property
    def days(self) -> int:
        return self.lease.option("days") or self.meter.forecast_days


def compute(session: Session, leases: Sequence[Lease]) -> list[Issued]:
    connection = session.connection
    now = server_time(connection)
    meters = load_meters(connection, [lease.meter_id for lease in leases], with_baseline=False)
    entries = models.list_models(connection)
    results = [Issued(lease, meters[lease.meter_id]) for lease in leases]
    for result in results:
        _choose(result, entries, now)
    if not session.runs_networks and (moved := [r.lease for r in results if r.chosen]):
        queue.hand_over(connection, moved, "networks")
        results = [result for result in results if not result.chosen]
    stations = load_stations(connection, {meter.station_id for meter in meters.values()})
    # The meters of a station go together, since they share the work on its weather.
    wanted = sorted(
        (result for result in results if result.horizon and result.days),
        key=lambda result: result.meter.station_id or "",
    )
    for group, fleet in _histories(connection, wanted, forecast.HISTORY_DAYS):
        jobs = [_job(session, result, series) for result, series in zip(group, fleet, strict=True)]
        _plan_weather(connection, stations, group, jobs, now)
        due = [_final_jobs(result, job) for result, job in zip(group, jobs, strict=True)]
        issues = iter(forecast.forecast([job for own in due for job in own]))
        for result, own in zip(group, due, strict=True):
            _keep(result, [next(issues) for _ in own])
    return results


def _choose(result: Issued, entries: list[models.ModelEntry], now: int) -> None:
    """Settle the time of issue, and the models that may serve it."""
    meter = result.meter
    if meter.last_ts is None:
        return
    result.horizon = horizon(meter, meter.last_ts, result.days, now)
    # A model that was trained on later readings would leak them.
    causal = [entry for entry in entries if entry.trained_until <= result.horizon.issued_at]
    wanted = "forecast", meter.step, result.method, meter.model_id
    result.chosen = models.choose(causal, *wanted)
    if not result.chosen and result.method in forecast.TRAINED:
        result.is_withheld = bool(models.choose(entries, *wanted))


def _histories(
    connection: Connection, results: Sequence[Issued], days: int
) -> Iterator[tuple[list[Issued], list[Series]]]:
    """The valid histories of the last `days`, or of the meter's own context, a group at a time."""
    group, windows, slots = [], [], 0
    for number, result in enumerate(results, 1):
        meter, last = result.meter, result.meter.last_ts or 0
        first = last + meter.step - (meter.forecast_context or days * DAY)
        group.append(result)
        windows.append(Window(meter.meter_id, first, last))
        slots += (last - max(first, meter.first_ts or 0)) // meter.step
        if slots > GROUP_SLOTS or number == len(results):
            yield group, fetch_valid(connection, [one.meter for one in group], windows)
            group, windows, slots = [], [], 0


def _job(session: Session, result: Issued, series: Series) -> forecast.Job:
    issued_at, until = result.horizon or Horizon(series.end)
    return forecast.Job(
        series,
        issued_at,
        result.days,
        "auto" if result.is_withheld else result.method,
        session.load_models(list(result.chosen), result.warnings),
        quantiles=tuple(result.meter.forecast_quantiles or ()),
        daily=True,
        at_least_until=until,
    )


def _plan_weather(
    connection: Connection,
    stations: Stations,
    group: list[Issued],
    jobs: list[forecast.Job],
    now: int,
) -> None:
    """Give each meter its weather, and learn the responses that are missing or due."""
    served = [r.meter.meter_id for r in group if stations.serving(r.meter.station_id)]
    stored = responses.fetch_responses(connection, "meter_id", served)
    with_longer_history = []
    for result, job in zip(group, jobs, strict=True):
        meter, station = result.meter, stations.serving(result.meter.station_id)
        if job.method not in NORMALISING:
            continue
        if station is None:
            result.weather_warning = NO_STATION if stations.count else None
            continue
        # A backfill of readings moves their start, and is then learnt from.
        began = (meter.first_ts or 0) // (30 * DAY)
        settings = meter.unit, meter.multipliers, meter.forecast_context, began
        own = stored.get(meter.meter_id)
        plan = WeatherPlan.make(connection, station, job, now, own, settings, meter.issued_at)
        result.weather = plan
        if plan.must_learn and job.series.start <= (meter.first_ts or 0):
            plan.learn(connection, job.series)
        elif plan.must_learn:
            with_longer_history.append(result)
    for learners, fleet in _histories(connection, with_longer_history, MOST_DAYS):
        for result, series in zip(learners, fleet, strict=True):
            if result.weather:
                result.weather.learn(connection, series)


def _final_jobs(result: Issued, job: forecast.Job) -> list[forecast.Job]:
    meter, rules = result.meter, result.meter.grid_only()
    jobs = result.weather.final_jobs() if result.weather else [job]
    # The hours before the later issue are past, and need no second forecast.
    if job.at_least_until and jobs[-1].issued_at <= (meter.forecast_until or 0):
        jobs = jobs[-1:]
    return [for_meter(one, rules) for one in jobs]


def _keep(result: Issued, issues: list[forecast.Forecast]) -> None:
    """Note a meter's issues, as far as it is in service, and their warnings."""
    meter, rules = result.meter, result.meter.grid_only()
    issues = [in_service_part(issue, rules) for issue in issues]
    result.issues = [issue for issue in issues if len(issue.value)]
    result.horizon = Horizon(issues[-1].issued_at)
    result.warnings += issues[-1].warnings
    if result.is_withheld:
        result.warnings.append(withheld_note(meter.meter_id, result.method))
    if result.weather:
        result.weather_warning = result.weather.warning(issues[-1])
    if result.weather_warning:
        result.warnings.append(result.weather_warning)


def write(connection: Connection, results: Sequence[Issued], run: Run) -> Tally:
    """An issue replaces a stored one of the same moment, unless it came out the same."""
    made = [(result.meter, issue) for result in results for issue in result.issues]
    issues = [(meter.meter_id, issue) for meter, issue in made]
    unchanged = set()
    for (meter_id, issue), stored in zip(
        issues, forecasts.stored_issues(connection, issues), strict=True
    ):
        if stored and stored.is_same_as(issue):
            unchanged.add(id(issue))
        elif stored:
            forecasts.remove_issue(connection, meter_id, issue)
    new = [(meter_id, issue) for meter_id, issue in issues if id(issue) not in unchanged]
    written = sum(len(issue.value) for _, issue in new)
    warnings = [warning for result in results for warning in result.warnings]
    run_id = run.record(connection, "done", len(results), written, warnings)
    if new:
        forecasts.add(connection, new, run_id)
    forecasts.save_days(connection, made)
    forecasts.save_state(connection, [_state(result) for result in results])
    plans = {r.meter.meter_id: r.weather for r in results if r.weather}
    learnt = {m: plan.learnt for m, plan in plans.items() if plan.is_newly_learnt and plan.learnt}
    responses.save_responses(connection, "meter_id", learnt)
    return Tally(forecasts=len(new), warnings=warnings)


def _state(result: Issued) -> forecasts.State:
    meter, issues = result.meter, result.issues
    used = issues[-1].weather_issued_at if issues else None
    return forecasts.State(
        meter.meter_id,
        issued_at=result.horizon.issued_at if result.horizon else None,
        forecast_from=None if meter.last_ts is None else meter.last_ts + meter.step,
        forecast_until=max(map(forecasts.end_of, issues), default=None),
        weather_issued_at=None if used is None else int(used[np.isfinite(used)].max(initial=0)),
        weather_warning=result.weather_warning,
    )
