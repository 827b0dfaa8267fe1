"""The queue: what is on it, and keeping, finishing or giving back a lease.

A lease covers a meter, so no two workers write to one meter at once. Its token rises with each
lease; results are accepted only under the newest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import psycopg

from loadrepair.storage.connection import Connection, scalar


@dataclass(frozen=True)
class Change:
    change_id: int
    first: int
    last: int
    cause: str
    options: dict[str, Any] | None


@dataclass
class Lease:
    meter_id: str
    token: int
    changes: list[Change]

    def option(self, name: str) -> Any:
        """The latest one-off option of this name that came with the changes."""
        given = [change for change in self.changes if name in (change.options or {})]
        return (max(given, key=lambda c: c.change_id).options or {})[name] if given else None


@dataclass(frozen=True)
class Wanted:
    """Which part of the queue to take from."""

    lanes: Sequence[str] = ("cpu", "networks")
    jobs: Sequence[str] = ("repair", "forecast")
    meters: Sequence[str] | None = None
    # Whether to sit out the wait that follows a failed attempt.
    patient: bool = True
    avoid: Sequence[str] = ()

    def parameters(self) -> dict[str, Any]:
        meters = None if self.meters is None else list(self.meters)
        return {
            "lanes": list(self.lanes),
            # Rollups belong to the results of repair, so whoever wants that wants them too.
            "jobs": [*self.jobs, "rollup"] if "repair" in self.jobs else list(self.jobs),
            "meters": meters,
            "patient": self.patient,
            "avoid": list(self.avoid),
        }


def _held(leases: Sequence[Lease]) -> dict[str, Any]:
    return {
        "meters": [lease.meter_id for lease in leases],
        "tokens": [lease.token for lease in leases],
    }


_HELD = """
    SELECT meter_id FROM loadrepair.meter_state
    WHERE meter_id = ANY (%(meters)s) AND leased_by IS NOT NULL
      AND token = (%(tokens)s::bigint[])[array_position(%(meters)s::text[], meter_id)]
    FOR UPDATE
"""


def renew(connection: Connection, leases: Sequence[Lease]) -> None:
    connection.execute(
        "UPDATE loadrepair.meter_state "
        "SET busy_until = now() + (SELECT lease FROM loadrepair.settings) "
        f"WHERE meter_id = ANY (ARRAY({_HELD} SKIP LOCKED))",
        _held(leases),
    )


def has_pending(connection: Connection) -> bool:
    query = "SELECT EXISTS (SELECT FROM loadrepair.changes WHERE state = 'pending')"
    return bool(scalar(connection, query))


def holds_at_least(connection: Connection, rows: int) -> bool:
    query = "SELECT count(*) >= %s FROM (SELECT FROM loadrepair.changes LIMIT %s) counted"
    return bool(scalar(connection, query, [rows, rows]))


def begin_results(connection: Connection) -> None:
    """Prepare the transaction that writes a batch's results. No period closes until it ends.

    Other locks are waited for only briefly. Their holder may be a long transaction, such as one
    that has created a chunk, and the worker has other meters to serve.
    """
    connection.execute(
        "SET LOCAL jit = off; SET LOCAL idle_in_transaction_session_timeout = '60s'; "
        "SELECT pg_advisory_xact_lock_shared(loadrepair._lock_key('periods')); "
        "SET LOCAL lock_timeout = '1s'"
    )


def fence(connection: Connection, leases: Sequence[Lease]) -> set[str]:
    """Lock the meters whose lease still holds, for the rest of the transaction.

    Only a lone meter is waited for, since a worker that holds some locks and waits for more could
    deadlock with a person's edits. The wait is short, since their transaction may stay open.
    """
    if len(leases) > 1:
        return {meter for (meter,) in connection.execute(f"{_HELD} SKIP LOCKED", _held(leases))}
    try:
        with connection.transaction():
            connection.execute("SET LOCAL lock_timeout = '1s'")
            held = {meter for (meter,) in connection.execute(_HELD, _held(leases))}
    except psycopg.errors.LockNotAvailable:
        return set()
    return held


def _change_ids(leases: Sequence[Lease]) -> list[int]:
    return [change.change_id for lease in leases for change in lease.changes]


def _release(connection: Connection, meters: list[str]) -> None:
    connection.execute(
        "UPDATE loadrepair.meter_state "
        "SET leased_by = NULL, busy_until = DEFAULT, attempts = 0, error = NULL "
        "WHERE meter_id = ANY (%s)",
        [meters],
    )


def complete(connection: Connection, leases: Sequence[Lease]) -> None:
    """Take the leases' changes off the queue. Call it after `fence`, in the same transaction."""
    connection.execute(
        "DELETE FROM loadrepair.changes WHERE change_id = ANY (%s)", [_change_ids(leases)]
    )
    _release(connection, [lease.meter_id for lease in leases])


def hand_over(connection: Connection, leases: Sequence[Lease], lane: str | None) -> None:
    """Give leases back with their work not done, and move that work to `lane` if one is named."""
    with connection.transaction():
        held = fence(connection, leases)
        connection.execute(
            "UPDATE loadrepair.changes SET lane = coalesce(%s, lane) WHERE change_id = ANY (%s)",
            [lane, _change_ids([lease for lease in leases if lease.meter_id in held])],
        )
        _release(connection, list(held))


def postpone(connection: Connection, lease: Lease) -> None:
    """Let the lease run out, so that the meter is taken again later, and count no attempt."""
    connection.execute(
        "UPDATE loadrepair.meter_state SET attempts = attempts - 1 "
        f"WHERE meter_id = ANY (ARRAY({_HELD} SKIP LOCKED))",
        _held([lease]),
    )


def fail(connection: Connection, lease: Lease, job: str, error: str) -> None:
    """Try again after a wait that doubles each time, or give up after the last attempt."""
    with connection.transaction():
        if not fence(connection, [lease]):
            return
        exhausted = scalar(
            connection,
            """
            UPDATE loadrepair.meter_state
            SET leased_by = NULL, error = %s,
                busy_until = now() + retry_delay * 2 ^ least(attempts - 1, 10)
            FROM loadrepair.settings WHERE meter_id = %s RETURNING attempts >= max_attempts
            """,
            [error, lease.meter_id],
        )
        if exhausted:
            give_up(connection, lease.meter_id, error, job, _change_ids([lease]))


def give_up(
    connection: Connection, meter_id: str, error: str, job: str, change_ids: list[int] | None
) -> None:
    park(connection, meter_id, "failed", error, job, change_ids)
    _release(connection, [meter_id])


def park(
    connection: Connection,
    meter_id: str,
    state: str,
    error: str,
    job: str | None,
    change_ids: list[int] | None,
) -> None:
    """Parked rows are merged by day, so that a meter that keeps failing does not swell the log."""
    connection.execute(
        """
        WITH taken AS (
            DELETE FROM loadrepair.changes
            WHERE meter_id = %(meter)s AND job = coalesce(%(job)s, job)
              AND (state <> 'pending' OR %(ids)s::bigint[] IS NULL OR change_id = ANY (%(ids)s))
            RETURNING *)
        INSERT INTO loadrepair.changes
            (meter_id, first_ts, last_ts, cause, priority, job, source_id, logged_at, state, error)
        SELECT meter_id, min(first_ts), max(last_ts), cause, min(priority), job, source_id,
               min(logged_at), %(state)s, %(error)s
        FROM taken
        GROUP BY meter_id, cause, job, source_id,
                 CASE job WHEN 'repair' THEN loadrepair._utc_day(first_ts) END
        """,
        {"meter": meter_id, "state": state, "error": error, "job": job, "ids": change_ids},
    )


def backlog(connection: Connection, wanted: Wanted, logged_before: Any) -> int:
    """Meters with unfinished work from before a moment, leased ones included.

    A forecast counts whenever it was queued, since finishing a repair is what queues one.
    """
    count: int = scalar(
        connection,
        """
        SELECT count(*) FROM (
            SELECT DISTINCT meter_id COLLATE "C", job COLLATE "C" FROM loadrepair.changes
            WHERE state = 'pending' AND job = ANY (%(jobs)s)
              AND (%(meters)s::text[] IS NULL OR meter_id = ANY (%(meters)s))
              AND (logged_at <= %(before)s OR source_id IS NULL)) jobs
        """,
        wanted.parameters() | {"before": logged_before},
    )
    return count
