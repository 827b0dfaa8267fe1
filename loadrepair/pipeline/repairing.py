"""The repair job: screen a batch, send what is flagged through the engine, write the verdicts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from loadrepair import detect, repair
from loadrepair.clock import local_day
from loadrepair.errors import check_method
from loadrepair.model import Models
from loadrepair.pipeline import recording
from loadrepair.pipeline.cases import build_cases
from loadrepair.pipeline.loading import Stretch, load
from loadrepair.pipeline.peers import StoredFleet
from loadrepair.pipeline.results import Tally
from loadrepair.pipeline.revising import Revision, revise
from loadrepair.pipeline.screening import pass_healthy
from loadrepair.pipeline.session import Session
from loadrepair.pipeline.weather import attach_weather
from loadrepair.storage import forecasts, models, queue, repairs
from loadrepair.storage.backtests import save_scores
from loadrepair.storage.binary import MICRO
from loadrepair.storage.connection import Connection, server_time
from loadrepair.storage.meters import StoredMeter, load_meters, save_state
from loadrepair.storage.queue import Lease
from loadrepair.storage.readings import Window
from loadrepair.storage.runs import Run
from loadrepair.vee.case import LONGEST_LISTED_GAP, Outcome
from loadrepair.vee.cleaning import clean


@dataclass
class Repaired:
    """What the job has worked out for one meter, and has yet to write."""

    lease: Lease
    meter: StoredMeter
    passed: bool = False  # By the screen, so the engine did not see it.
    revision: Revision = field(default_factory=Revision)
    events: recording.EventChanges = field(default_factory=recording.EventChanges)
    scores: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def compute(session: Session, leases: Sequence[Lease]) -> list[Repaired]:
    connection = session.connection
    now = server_time(connection)
    meters = load_meters(connection, [lease.meter_id for lease in leases])
    passed = pass_healthy(connection, leases, meters, now)
    results = {
        lease.meter_id: Repaired(lease, meters[lease.meter_id], lease.meter_id in passed)
        for lease in leases
    }
    flagged = [result for result in results.values() if not result.passed]

    entries = models.list_models(connection) if flagged else []
    needed = {result.meter.meter_id: _models_for(result, entries) for result in flagged}
    if not session.runs_networks and (moved := [m for m in needed if needed[m]]):
        queue.hand_over(connection, [results.pop(m).lease for m in moved], "networks")
        flagged = [result for result in flagged if result.meter.meter_id in results]
    if flagged:
        _repair(session, flagged, needed, now)
    return list(results.values())


def _models_for(result: Repaired, entries: list[models.ModelEntry]) -> list[models.ModelEntry]:
    meter = result.meter
    method, detector = (
        result.lease.option("method") or meter.method,
        meter.policy().detection.detector,
    )
    check_method(method, repair.METHODS)
    chosen = models.choose(entries, "repair", meter.step, method, meter.model_id)
    if detector in detect.TRAINED:
        chosen += models.choose(entries, "detect", meter.step, detector, meter.model_id)
    return chosen


def _repair(
    session: Session, flagged: list[Repaired], needed: dict[str, list[models.ModelEntry]], now: int
) -> None:
    stretches = [Stretch.around(result.meter, result.lease.changes) for result in flagged]
    load(session.connection, stretches, now)
    windows = [stretch.window(now) for stretch in stretches]
    attach_weather(session.connection, [stretch.meter for stretch in stretches], windows)
    # A meter whose step changed has a case for each step.
    parts = []
    for result, stretch in zip(flagged, stretches, strict=True):
        loaded = session.load_models(needed[result.meter.meter_id], result.warnings)
        for case in build_cases(stretch, result.lease.option("method"), now):
            case.models = loaded if case.raw.step == result.meter.step else Models()
            parts.append((result, stretch, case))
    meters = {result.meter.meter_id: result.meter for result in flagged}
    cases = [case for _, _, case in parts]
    outcomes = clean(cases, StoredFleet(session.connection, meters))
    events = recording.compare(session.connection, cases, outcomes)
    for (result, stretch, case), outcome in zip(parts, outcomes, strict=True):
        revision = revise(stretch, case, outcome)
        result.revision.retired += revision.retired
        result.revision.added |= revision.added
        result.events, result.scores = events[result.meter.meter_id], outcome.scores
        result.warnings += outcome.warnings
        _remember(result.meter, stretch.window(now), outcome, now)


def _remember(meter: StoredMeter, window: Window, outcome: Outcome, now: int) -> None:
    """Update the meter's state: the extent of its readings, its peers and its baseline."""
    first, last = outcome.extent or (None, None)
    if first is not None:
        meter.first_ts = first if meter.first_ts is None else min(first, meter.first_ts)
    if outcome.peers is not None:
        # Keep the old peers if none helped: they may have shared this gap, and can help later.
        meter.peers = outcome.peers or meter.peers or []
    # A stray stamp far in the future must not pass for the end of the readings.
    if window.last < (meter.last_ts or 0) or window.first > now + LONGEST_LISTED_GAP:
        return
    if last is not None or window.first <= (meter.last_ts or 0):
        meter.last_ts = last
    if outcome.baseline is not None or last is None:
        meter.habits, meter.habits_until = outcome.baseline, last
    meter.silent_until = now if last is not None and meter.is_silent(last, now) else None


def write(connection: Connection, results: Sequence[Repaired], run: Run) -> Tally:
    """Store the results. This runs inside the transaction that fenced the leases."""
    revised = [r for r in results if r.revision.added or r.revision.retired]
    spans = [[*r.revision.added, *r.revision.retired] for r in revised]
    windows = [
        Window(r.meter.meter_id, min(span) // MICRO, max(span) // MICRO)
        for r, span in zip(revised, spans, strict=True)
    ]
    closed = repairs.closed_periods(connection, windows)
    billed = [window for window, periods in zip(windows, closed, strict=True) if periods]
    lapsed = dict(zip(billed, repairs.fetch_lapsed(connection, billed), strict=True))
    revisions = {
        r.meter.meter_id: r.revision.outside(periods, lapsed.get(window, ()))
        for r, window, periods in zip(revised, windows, closed, strict=True)
    }
    written = sum(len({*r.added, *r.retired}) for r in revisions.values())
    warnings = [warning for result in results for warning in result.warnings]
    run_id = run.record(connection, "done", len(results), written, warnings)
    for meter_id, revision in revisions.items():
        if revision.retired:
            repairs.retire(connection, meter_id, revision.retired)
    if added := {meter_id: r.added for meter_id, r in revisions.items() if r.added}:
        repairs.add(connection, added, run_id)
    passed = {result.meter.meter_id for result in results if result.passed}
    save_state(connection, [result.meter for result in results], passed)
    save_scores(connection, {r.meter.meter_id: r.scores for r in results if r.scores}, run_id)
    forecasts.request(connection, [r.meter.meter_id for r in results if _has_new_day(r.meter)])
    recording.write(connection, {result.meter.meter_id: result.events for result in results})
    return Tally(meters=len(results), verdicts=written, warnings=warnings)


def _has_new_day(meter: StoredMeter) -> bool:
    if not meter.forecast_days or meter.last_ts is None:
        return False
    if meter.issued_at is None:
        return True
    ends, made_from = meter.last_ts + meter.step, meter.forecast_from or meter.issued_at
    is_later = local_day(ends, meter.timezone) > local_day(made_from, meter.timezone)
    # If the readings end earlier than they did, the last of them have been deleted.
    return is_later or (made_from > ends and meter.silent_until is None)
