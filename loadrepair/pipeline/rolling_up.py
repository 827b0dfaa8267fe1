"""Keeping the daily rollups current: with each repair, and as a job of its own.

The job runs where figures are out of date although no reading changed: after an upgrade, or a
change of a meter's time zone, unit or limits.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from loadrepair.pipeline import repairing
from loadrepair.pipeline.results import Tally
from loadrepair.pipeline.session import Session
from loadrepair.series import DAY
from loadrepair.storage import rollups
from loadrepair.storage.binary import MICRO
from loadrepair.storage.connection import Connection
from loadrepair.storage.queue import Lease
from loadrepair.storage.rollups import Span
from loadrepair.storage.runs import Run

# The job shares this many days between a batch's meters, which keeps its transaction short.
BATCH_DAYS = 4_000


@dataclass
class Outdated:
    """A meter whose days are to be rolled up. The database does all of that work."""

    lease: Lease
    warnings: list[str] = field(default_factory=list)


def compute(session: Session, leases: Sequence[Lease]) -> list[Outdated]:
    return [Outdated(lease) for lease in leases]


def write(connection: Connection, results: Sequence[Outdated], run: Run) -> Tally:
    """Roll up the newest days, which are the most asked for, and queue the older ones again."""
    spans = [span for result in results for span in _logged(result.lease)]
    reach = max(BATCH_DAYS // len(spans), 7) * DAY
    newest = [span._replace(first=max(span.first, span.last - reach)) for span in spans]
    older = [
        span._replace(last=span.last - reach) for span in spans if span.first < span.last - reach
    ]
    rollups.roll_up(connection, newest)
    rollups.postpone(connection, older)
    run.record(connection, "done", len(results))
    return Tally()


def write_repairs(connection: Connection, results: Sequence[repairing.Repaired], run: Run) -> Tally:
    """Write the verdicts, then roll up each day in which a reading or a verdict changed."""
    tally = repairing.write(connection, results, run)
    spans = [span for result in results for span in (*_logged(result.lease), *_revised(result))]
    rollups.roll_up(connection, _joined(spans))
    return tally


def _logged(lease: Lease) -> Iterator[Span]:
    for change in lease.changes:
        yield Span(lease.meter_id, change.first, change.last, change.cause)


def _revised(result: repairing.Repaired) -> Iterator[Span]:
    stamps = [micros // MICRO for micros in (*result.revision.added, *result.revision.retired)]
    return (Span(result.lease.meter_id, stamp, stamp) for stamp in stamps)


def _joined(spans: Sequence[Span]) -> list[Span]:
    """Fewer spans that touch the same days. No whole day fits between two that are joined."""
    joined: list[Span] = []
    for span in sorted(spans):
        before = joined[-1] if joined else None
        if before and before.meter_id == span.meter_id and span.first - before.last <= DAY // 2:
            # A register read also counts for the slot before it.
            cause = "register" if "register" in (before.cause, span.cause) else before.cause
            span = Span(span.meter_id, joined.pop().first, max(before.last, span.last), cause)
        joined.append(span)
    return joined
