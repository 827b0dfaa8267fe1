"""What must hold after the soak. Each check compares the database with an independent answer."""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from benchmarks.soak.users import Users, read_bill
from loadrepair.storage.connection import Connection, scalar

# Each query gives one row for each thing compared, and its first column says whether it is right.
_QUERIES = {
    "Slots with exactly one clean row, and a value": """
        SELECT count(c.ts) = 1 AND count(c.value) = 1, meter_id, ts
        FROM (SELECT meter_id, generate_series(min(ts), max(ts), '30 minutes') AS ts
              FROM loadrepair.readings GROUP BY meter_id) slots
        LEFT JOIN loadrepair.readings_clean c USING (meter_id, ts) GROUP BY meter_id, ts""",
    "Estimates with a reason, a method, a run and a band": """
        SELECT num_nulls(reason, method, run_id) = 0 AND value BETWEEN lower AND upper, meter_id, ts
        FROM loadrepair.readings_clean WHERE quality = 'estimated'""",
    "Error codes that reach no total": """
        SELECT c.value < 65535, meter_id, ts
        FROM loadrepair.readings r JOIN loadrepair.readings_clean c USING (meter_id, ts)
        WHERE r.value = 65535""",
    "Standing overrides that show": """
        SELECT c.value = e.value, meter_id, ts
        FROM (SELECT DISTINCT ON (meter_id, ts) meter_id, ts, value FROM loadrepair.edits
              WHERE undone_at IS NULL ORDER BY meter_id, ts, edit_id DESC) e
        LEFT JOIN loadrepair.readings_clean c USING (meter_id, ts)""",
    "Daily rollups that equal the sum of their slots": """
        SELECT abs(q.energy - c.energy) < 1e-6 AND q.estimated = c.estimated, meter_id, day
        FROM (SELECT meter_id, (ts AT TIME ZONE 'UTC')::date AS day, sum(value) AS energy,
                     count(*) FILTER (WHERE quality IN ('estimated', 'edited')) AS estimated
              FROM loadrepair.readings_clean GROUP BY 1, 2) c
        FULL JOIN (SELECT * FROM loadrepair.daily_rollups WHERE energy IS NOT NULL) q
            USING (meter_id, day)""",
    "Packed days that equal their readings": """
        SELECT ARRAY(SELECT unnest(readings) ORDER BY 1) = ARRAY(
                   SELECT value FROM loadrepair.readings r
                   WHERE r.meter_id = p.meter_id AND ts >= starts_at AND ts < ends_at ORDER BY 1),
               meter_id, day
        FROM loadrepair.packed_days p""",
    "Meters whose spans fit their verdicts": """
        SELECT NOT EXISTS (SELECT FROM loadrepair._misplaced(meter_id)), meter_id
        FROM loadrepair.meters""",
    "Group totals that equal the sum of the members": """
        SELECT abs(energy_kwh - energy) < 1e-6, ts
        FROM (SELECT ts, sum(value) AS energy FROM loadrepair.readings_clean GROUP BY ts) c
        FULL JOIN loadrepair.group_totals USING (ts)""",
    "Closed totals whose every move is listed": """
        SELECT abs(sum(c.value) - t.billed_kwh - t.moved_kwh) < 1e-6, t.period_id, t.meter_id
        FROM loadrepair.period_totals t JOIN loadrepair.closed_periods p USING (period_id)
        JOIN loadrepair.readings_clean c
          ON c.meter_id = t.meter_id AND c.ts >= p.starts_at AND c.ts < p.ends_at
        GROUP BY t.period_id, t.meter_id, t.billed_kwh, t.moved_kwh""",
    "Meters with nothing left on the queue": """
        SELECT NOT EXISTS (SELECT FROM loadrepair.changes c WHERE c.meter_id = m.meter_id), meter_id
        FROM loadrepair.meters m""",
}


@dataclass(frozen=True)
class Result:
    name: str
    compared: int
    wrong: list[Any]


def await_drained(connection: Connection, seconds: float) -> None:
    """The workers must finish by themselves, with no help from a fresh process."""
    busy = """SELECT EXISTS (SELECT FROM loadrepair.changes WHERE state = 'pending')
                  OR EXISTS (SELECT FROM loadrepair.group_changes)"""
    deadline = time.monotonic() + seconds
    while scalar(connection, busy):
        if time.monotonic() > deadline:
            raise SystemExit(f"The workers did not drain the queue within {seconds:g} seconds.")
        time.sleep(1)


def run_all(connection: Connection, users: Users) -> Iterator[Result]:
    query = "SELECT meter_id, loadrepair._epoch(ts), value FROM loadrepair.readings"
    stored = {(meter, stamp): value for meter, stamp, value in connection.execute(query)}
    differing = sorted(stored.items() ^ users.readings.items())
    yield Result("Raw readings as the writers left them", len(users.readings), differing)
    for name, check in _QUERIES.items():
        rows = connection.execute(check.encode()).fetchall()
        yield Result(name, len(rows), [row[1:] for row in rows if not row[0]])
    moved = [
        period for period, bill in users.bills.items() if read_bill(connection, period) != bill
    ]
    yield Result("Bills that are row for row as at their closing", len(users.bills), moved)


def work_done(connection: Connection) -> Counter[str]:
    query = """SELECT concat(job, ' batches ', status), count(*) FROM loadrepair.runs
               WHERE job IN ('repair', 'forecast') GROUP BY 1 ORDER BY 1"""
    return Counter(dict(connection.execute(query).fetchall()))
