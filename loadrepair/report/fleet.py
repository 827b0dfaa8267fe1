"""The fleet's summary, in bounded time: a large fleet is sampled, and slow queries are given up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import psycopg
from psycopg.rows import dict_row

from loadrepair.errors import InputError
from loadrepair.report.period import Counts, Meter, Period, count_slots, latest_periods
from loadrepair.series import DAY
from loadrepair.storage.connection import Connection, scalar

MOST_METERS = 1000
MOST_SLOTS = 4_000_000
FLEET_QUERY_SECONDS = 30.0
LISTED_PER_KIND = 4

Rows = list[dict[str, Any]]

_METERS = """
    SELECT meter_id, date_part('epoch', step)::integer, timezone, coalesce(unit, '')
    FROM loadrepair.meters"""

_LAST_VERDICT = """
    SELECT ts FROM loadrepair.repairs
    WHERE ts < now() + interval '1 day' AND quality NOT IN ('measured', 'off_grid')
    ORDER BY ts DESC LIMIT 1"""

_MOST_VERDICTS = """
    SELECT meter_id
    FROM (SELECT meter_id, count(*) AS slots FROM loadrepair.repairs
          WHERE ts > %(last)s - make_interval(days => %(days)s) AND ts <= %(last)s
            AND quality NOT IN ('measured', 'off_grid')
          GROUP BY 1) verdicts
    JOIN loadrepair.meters USING (meter_id)
    ORDER BY slots * step DESC, meter_id LIMIT %(most)s"""

# Times are formatted here, since a stamp that is off the grid may be beyond Python's years.
_REVIEW = f"""
    SELECT kind, items, meter_id, slots, detail,
           coalesce(to_char(starts_at AT TIME ZONE coalesce(timezone, 'UTC'),
                            'FMDD Mon YYYY HH24:MI'), starts_at::text) AS starts_at
    FROM (SELECT *, count(*) OVER (PARTITION BY kind) AS items,
                 row_number() OVER (PARTITION BY kind
                                    ORDER BY slots DESC, starts_at DESC, meter_id) AS place
          FROM loadrepair.needs_review
          WHERE %(meters)s::text[] IS NULL OR meter_id = ANY (%(meters)s)) ranked
    LEFT JOIN loadrepair.meters USING (meter_id)
    WHERE place <= {LISTED_PER_KIND}
    ORDER BY kind = 'failed' DESC, kind = 'silent', kind, place"""


@dataclass(frozen=True)
class Surveyed:
    period: Period
    counts: Counts


@dataclass(frozen=True)
class Fleet:
    meters: int
    counted: int  # How many of them stand behind `counts`.
    counts: Counts
    periods: list[Period]  # Of those that have data.
    worst: list[Surveyed]
    ranked_all: bool  # False if the worst could be sought in the sample only.
    queue: Rows | None  # None if it took too long.
    review: Rows | None


def survey(
    connection: Connection,
    names: Sequence[str],
    days: int,
    worst: int,
    progress: Callable[[float], None],
) -> Fleet:
    """Of the named meters, or else of all."""
    if names:
        sample, total = _named(connection, names), len(names)
    else:
        sample = _sample(connection, days)
        total = scalar(connection, "SELECT count(*) FROM loadrepair.meters")
    # Twice as many as needed, since each is then ranked by its own period.
    nominees = _nominees(connection, days, 2 * worst) if len(sample) < total else []

    periods = latest_periods(connection, [*sample, *(nominees or [])], days)
    found = {}
    for done, period in enumerate(periods, 1):
        found[period.meter] = Surveyed(period, count_slots(connection, period))
        progress(done / len(periods))

    # The nominees are left out of the shares, which they would bias.
    counted = [found[meter] for meter in sample if meter in found]
    counts = Counts()
    for one in counted:
        counts.add(one.counts)
    ranked = sorted(found, key=lambda meter: (-found[meter].counts.affected, meter.meter_id))
    return Fleet(
        meters=total,
        counted=len(sample),
        counts=counts,
        periods=[one.period for one in counted],
        worst=[found[meter] for meter in ranked[: len(names) or worst]],
        ranked_all=nominees is not None,
        queue=_within_limit(connection, "SELECT * FROM loadrepair.queue_status"),
        review=_within_limit(connection, _REVIEW, {"meters": list(names) or None}),
    )


def _named(connection: Connection, names: Sequence[str]) -> list[Meter]:
    rows = connection.execute(f"{_METERS} WHERE meter_id = ANY (%s)", [list(names)])
    meters = [Meter(*row) for row in rows]
    if unknown := set(names) - {meter.meter_id for meter in meters}:
        raise InputError(f"There is no meter {min(unknown)!r}. loadrepair.meters lists them.")
    return meters


def _sample(connection: Connection, days: int) -> list[Meter]:
    """All of a small fleet. Otherwise as good as random, and the same each time."""
    query = f"{_METERS} ORDER BY hashtextextended(meter_id, 0) LIMIT %s"
    meters = [Meter(*row) for row in connection.execute(query, [MOST_METERS])]
    slots = accumulate(days * DAY // meter.step for meter in meters)
    return [meter for meter, so_far in zip(meters, slots, strict=True) if so_far <= MOST_SLOTS]


def _nominees(connection: Connection, days: int, most: int) -> list[Meter] | None:
    """The meters with the most time under a verdict in the fleet's latest days."""
    if not (last := _within_limit(connection, _LAST_VERDICT)):
        return None if last is None else []
    parameters = {"last": last[0]["ts"], "days": days, "most": most}
    rows = _within_limit(connection, _MOST_VERDICTS, parameters)
    return None if rows is None else _named(connection, [row["meter_id"] for row in rows])


def _within_limit(connection: Connection, query: str, parameters: Any = None) -> Rows | None:
    try:
        # Rolling the savepoint back also restores the timeout.
        with (
            connection.transaction(force_rollback=True),
            connection.cursor(row_factory=dict_row) as cursor,
        ):
            limit = f"{FLEET_QUERY_SECONDS}s"
            cursor.execute("SELECT set_config('statement_timeout', %s, true)", [limit])
            return cursor.execute(query.encode(), parameters).fetchall()
    except psycopg.errors.QueryCanceled:
        return None
