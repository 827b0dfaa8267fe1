"""The queue: leasing meters that have changes, and giving them back.

A lease covers a meter, so no two workers write to one meter at once. Its token rises with each
lease; results are accepted only under the newest.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from loadrepair.storage.connection import Connection, scalar
from loadrepair.storage.meters import StoredMeter, load_meters

# Rows of the log that one claim looks at to find its meters.
LOOK_AHEAD = 8_000
# From this attempt on a meter is leased alone, in case it is what kills the worker.
ALONE_FROM_ATTEMPT = 3
# More than any batch has room for. The rest stay in the log.
MOST_CHANGES = 70_000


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
class Claim:
    job: str
    leases: list[Lease]
    seconds: float
    # Ready, but locked by somebody's open transaction.
    locked: list[str]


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
            "jobs": list(self.jobs),
            "meters": meters,
            "patient": self.patient,
            "avoid": list(self.avoid),
        }


# Given each meter with its changes, says which changes of which meters make one batch.
Selector = Callable[[str, dict[str, tuple[StoredMeter, list[Change]]]], dict[str, list[Change]]]

_READY = """
    c.state = 'pending' AND c.job = ANY (%(jobs)s)
    AND (%(meters)s::text[] IS NULL OR c.meter_id = ANY (%(meters)s))
    AND c.meter_id <> ALL (%(avoid)s::text[])
    -- Scalar subqueries: the log's size swings too fast for the planner to be trusted with joins.
    AND (SELECT busy_until > now() AND (leased_by IS NOT NULL OR %(patient)s)
         FROM loadrepair.meter_state s WHERE s.meter_id = c.meter_id) IS NOT TRUE
    AND (c.job = 'repair' OR (
        SELECT true FROM loadrepair.changes r
        WHERE r.meter_id = c.meter_id AND r.job = 'repair' AND r.state = 'pending' LIMIT 1) IS NULL)
"""

_HEADS = f"""
    SELECT lane, head.priority, head.job FROM unnest(%(lanes)s::text[]) lane,
    LATERAL (SELECT priority, job, change_id FROM loadrepair.changes c
             WHERE c.lane = lane.lane AND {_READY} ORDER BY priority, change_id LIMIT 1) head
    ORDER BY head.priority, head.change_id
"""

_CANDIDATES = f"""
    SELECT meter_id, coalesce(s.attempts, 0)
    FROM (SELECT meter_id, min(change_id) AS place
          FROM (SELECT meter_id, change_id FROM loadrepair.changes c
                WHERE lane = %(lane)s AND priority = %(priority)s AND {_READY}
                ORDER BY change_id LIMIT %(look_ahead)s) first_rows
          GROUP BY meter_id ORDER BY place LIMIT %(most)s) first_meters
    LEFT JOIN loadrepair.meter_state s USING (meter_id)
    ORDER BY place
"""

# Checked again under the row lock: a heartbeat may have renewed the lease meanwhile.
_LEASE = """
    UPDATE loadrepair.meter_state
    SET token = token + 1, leased_by = %(worker)s, attempts = attempts + 1,
        busy_until = clock_timestamp() + (SELECT lease FROM loadrepair.settings)
    WHERE meter_id = ANY (ARRAY(
        SELECT meter_id FROM loadrepair.meter_state
        WHERE meter_id = ANY (%(meters)s) AND (busy_until <= now() OR leased_by IS NULL)
        FOR UPDATE SKIP LOCKED))
    RETURNING meter_id, token
"""


def ready_lanes(connection: Connection, wanted: Wanted) -> list[str]:
    """The lanes in which a claim would find work now."""
    return [lane for lane, _, _ in connection.execute(_HEADS, wanted.parameters())]


def claim(
    connection: Connection, worker: str, wanted: Wanted, most: int, select: Selector
) -> Claim | None:
    """Lease the next batch. None if nothing is ready; no leases if all of it had to be parked."""
    with connection.transaction():
        # One claim at a time, so that batches follow the order of the log.
        connection.execute(
            "SET LOCAL jit = off; SET LOCAL synchronous_commit = off; "
            "SET LOCAL idle_in_transaction_session_timeout = '30s'; "
            "SELECT pg_advisory_xact_lock(loadrepair._lock_key('claim'))"
        )
        head = connection.execute(_HEADS, wanted.parameters()).fetchone()
        if head is None:
            return None
        lane, priority, job = head
        max_attempts, seconds = connection.execute(
            "SELECT max_attempts, date_part('epoch', lease) FROM loadrepair.settings"
        ).fetchall()[0]
        look_ahead = LOOK_AHEAD if priority > 2 else 5 * most
        parameters = {
            "lane": lane,
            "priority": priority,
            "look_ahead": look_ahead,
            "most": most,
            "jobs": [job],
        }
        candidates = connection.execute(_CANDIDATES, wanted.parameters() | parameters).fetchall()
        meters = _without_crashers(connection, candidates, max_attempts, job)
        known = _admit(connection, meters)
        changes = _changes(connection, list(known), job, priority)
        chosen = select(job, {m: (known[m], changes[m]) for m in meters if m in changes})
        connection.execute(
            "INSERT INTO loadrepair.meter_state (meter_id) "
            "SELECT unnest(%(meters)s::text[]) EXCEPT SELECT meter_id FROM loadrepair.meter_state "
            "WHERE meter_id = ANY (%(meters)s) ON CONFLICT DO NOTHING",
            {"meters": list(chosen)},
        )
        tokens = dict(
            connection.execute(_LEASE, {"worker": worker, "meters": list(chosen)}).fetchall()
        )
    leases = [Lease(m, tokens[m], chosen[m]) for m in chosen if m in tokens]
    return Claim(job, leases, seconds, [m for m in chosen if m not in tokens])


def _without_crashers(
    connection: Connection, candidates: list[tuple[str, int]], max_attempts: int, job: str
) -> list[str]:
    meters = []
    for meter_id, attempts in candidates:
        if attempts >= max_attempts:
            error = f"A worker vanished each of the {attempts} times that it took this meter."
            _give_up(connection, meter_id, error, job, None)
        elif attempts + 1 < ALONE_FROM_ATTEMPT:
            meters.append(meter_id)
        elif not meters:
            return [meter_id]
    return meters


def _admit(connection: Connection, meters: list[str]) -> dict[str, StoredMeter]:
    """Register the meters that are new, park those that cannot be, and return the rest."""
    connection.execute(
        """
        WITH unseen AS MATERIALIZED (
            SELECT DISTINCT meter_id, source_id FROM loadrepair.changes
            WHERE meter_id = ANY (%(meters)s) AND state = 'pending' AND source_id IS NOT NULL
            EXCEPT
            SELECT meter_id, source_id FROM loadrepair.source_meters
            WHERE meter_id = ANY (%(meters)s)),
        clashing AS MATERIALIZED (
            SELECT * FROM unseen WHERE NOT loadrepair._adopt_meter(meter_id, source_id))
        UPDATE loadrepair.changes c SET state = 'failed', error = %(error)s FROM clashing
        WHERE c.meter_id = ANY (%(meters)s)
          AND (c.meter_id, c.source_id) = (clashing.meter_id, clashing.source_id)
        """,
        {
            "meters": meters,
            "error": "Two tables hold readings of this meter. Attach one of them with a prefix.",
        },
    )
    refusals = connection.execute(
        """
        SELECT meter_id, r.state, r.problem
        FROM (SELECT meter_id, max(last_ts) FILTER (WHERE job = 'repair') AS near
              FROM loadrepair.changes
              WHERE meter_id = ANY (ARRAY(
                      SELECT unnest(%(meters)s::text[]) EXCEPT
                      SELECT meter_id FROM loadrepair.meters
                      WHERE meter_id = ANY (%(meters)s) AND NOT inferred))
                AND state = 'pending'
              GROUP BY meter_id) unsure, loadrepair._register_meter(meter_id, near) r
        """,
        {"meters": meters},
    ).fetchall()
    known = load_meters(connection, meters)
    for meter_id, state, problem in refusals:
        if meter_id not in known:
            error = f"The meter is not registered, and {problem}. Insert it into loadrepair.meters."
            _park(connection, meter_id, state or "waiting", error, None, None)
    return known


def _changes(
    connection: Connection, meters: list[str], job: str, priority: int
) -> dict[str, list[Change]]:
    """Read before the readings are: whatever commits later leaves its own rows in the log."""
    changes = defaultdict(list)
    for meter_id, *fields in connection.execute(
        """
        SELECT meter_id, change_id, loadrepair._epoch(first_ts), loadrepair._epoch(last_ts), cause,
               options
        FROM loadrepair.changes
        WHERE meter_id = ANY (%s) AND job = %s AND priority <= %s AND state = 'pending'
        ORDER BY change_id LIMIT %s
        """,
        [meters, job, priority, MOST_CHANGES],
    ):
        changes[meter_id].append(Change(*fields))
    return changes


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


def fence(connection: Connection, leases: Sequence[Lease]) -> set[str]:
    """Lock the meters whose lease still holds, for the rest of the transaction.

    Only a lone meter is waited for: a worker that holds some locks and waits for more could
    deadlock with a person's edits.
    """
    query = _HELD if len(leases) == 1 else f"{_HELD} SKIP LOCKED"
    return {meter_id for (meter_id,) in connection.execute(query, _held(leases))}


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
    """Call it after `fence`, in the transaction that writes the results."""
    connection.execute(
        "DELETE FROM loadrepair.changes WHERE change_id = ANY (%s)", [_change_ids(leases)]
    )
    _release(connection, [lease.meter_id for lease in leases])


def hand_over(connection: Connection, leases: Sequence[Lease], lane: str | None) -> None:
    """Give leases back undone, to another lane if one is named."""
    with connection.transaction():
        held = fence(connection, leases)
        connection.execute(
            "UPDATE loadrepair.changes SET lane = coalesce(%s, lane) WHERE change_id = ANY (%s)",
            [lane, _change_ids([lease for lease in leases if lease.meter_id in held])],
        )
        _release(connection, list(held))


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
            _give_up(connection, lease.meter_id, error, job, _change_ids([lease]))


def _give_up(
    connection: Connection, meter_id: str, error: str, job: str, change_ids: list[int] | None
) -> None:
    _park(connection, meter_id, "failed", error, job, change_ids)
    _release(connection, [meter_id])


def _park(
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
        SELECT count(DISTINCT (meter_id, job)) FROM loadrepair.changes
        WHERE state = 'pending' AND job = ANY (%(jobs)s)
          AND (%(meters)s::text[] IS NULL OR meter_id = ANY (%(meters)s))
          AND (logged_at <= %(before)s OR source_id IS NULL)
        """,
        wanted.parameters() | {"before": logged_before},
    )
    return count
