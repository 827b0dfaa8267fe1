"""The periodic tasks other than training, and whose turn they are."""

from collections.abc import Callable, Sequence
from datetime import timedelta

from loadrepair.storage import runs
from loadrepair.storage.connection import Connection, scalar

# The longest that one call works, which keeps its transaction and its locks short.
SLICE = timedelta(seconds=1)
# A meter's whole history is compared no more often than this.
RECONCILE_AFTER = timedelta(days=1)
# With this many rows in the log, no more history of attached tables is queued for now.
FULL_LOG = 200_000


def is_due(connection: Connection) -> list[str]:
    query = "SELECT task FROM loadrepair.schedules WHERE every IS NOT NULL AND next_at <= now()"
    return [task for (task,) in connection.execute(query)]


def take_turn(connection: Connection, task: str, again_after: timedelta | None = None) -> bool:
    """True for one caller only, however many workers ask."""
    query = """
        UPDATE loadrepair.schedules SET next_at = now() + least(every, %s)
        WHERE task = %s AND every IS NOT NULL AND next_at <= now() RETURNING true
    """
    return bool(scalar(connection, query, [again_after, task]))


def end_turn(connection: Connection, task: str, finished: bool = True) -> None:
    connection.execute(
        "UPDATE loadrepair.schedules SET next_at = now() + CASE WHEN %s THEN every ELSE '0' END "
        "WHERE task = %s AND every IS NOT NULL",
        [finished, task],
    )


def run_due(connection: Connection) -> None:
    for name, task in _TASKS.items():
        if take_turn(connection, name) and not task(connection):
            end_turn(connection, name, finished=False)


def catch_up(connection: Connection, meters: Sequence[str] | None = None) -> None:
    """What a running worker would have noticed by now, for a process that is about to drain."""
    known = (
        "SELECT count(DISTINCT meter_id) FROM loadrepair.source_meters WHERE meter_id = ANY (%s)"
    )
    if meters is None or scalar(connection, known, [list(meters)]) < len(set(meters)):
        _discover_all(connection, "NOT built_in AND (mode = 'poll' OR discovered_at IS NULL)")
    _compare_all(connection, polled_only=True, meters=meters)
    if meters is None:
        connection.execute("SELECT loadrepair._watch_silence()")
        runs.mark_lost(connection)


def tidy_up(connection: Connection) -> None:
    """The workers' chores, for an installation that has only `loadrepair run`."""
    if not scalar(
        connection, "SELECT EXISTS (SELECT FROM loadrepair.changes WHERE state = 'pending')"
    ):
        # Nothing was announced, so spend a moment on what may have gone around the triggers.
        _discover(connection, "true", SLICE / 4)
        connection.execute("SELECT loadrepair._reconcile(now(), %s)", [SLICE / 2])
    if take_turn(connection, "prune"):
        _prune(connection)


def reconcile_everything(connection: Connection) -> None:
    """Compare every meter's whole history with the stored results, and queue what differs."""
    _discover_all(connection, "true")
    _compare_all(connection, polled_only=False)


def _watch(connection: Connection) -> bool:
    connection.execute("SELECT loadrepair._watch_silence()")
    runs.mark_lost(connection)
    due = "discovered_at IS NULL OR mode = 'poll' AND discovered_at < now() - poll_every"
    has_room = scalar(connection, "SELECT count(*) < %s FROM loadrepair.changes", [FULL_LOG])
    discovered = not has_room or _discover(connection, due, SLICE)
    return scalar(connection, "SELECT loadrepair._poll(%s)", [SLICE]) and discovered


def _reconcile(connection: Connection) -> bool:
    """One slice a turn, so that it stays a small share of the database's work."""
    _discover(connection, "discovered_at < now() - interval '1 hour'", SLICE)
    connection.execute("SELECT loadrepair._reconcile(now() - %s, %s)", [RECONCILE_AFTER, 3 * SLICE])
    return True


def _prune(connection: Connection) -> bool:
    connection.execute("SELECT loadrepair._prune()")
    return True


def _discover(connection: Connection, condition: str, patience: timedelta) -> bool:
    """True when the search for new meters is through, in all sources that meet the condition."""
    query = "SELECT bool_and(loadrepair._discover(source_id, %s)) FROM loadrepair.sources"
    return scalar(connection, f"{query} WHERE {condition}", [patience]) is not False


def _discover_all(connection: Connection, condition: str) -> None:
    query = (
        f"SELECT source_id, discovered_key IS NOT NULL FROM loadrepair.sources WHERE {condition}"
    )
    for source_id, is_midway in connection.execute(query.encode()).fetchall():
        for _ in range(1 + is_midway):
            while not _discover(connection, f"source_id = {source_id:d}", SLICE):
                pass


def _compare_all(
    connection: Connection, polled_only: bool, meters: Sequence[str] | None = None
) -> None:
    began = scalar(connection, "SELECT now()")
    arguments = [began, SLICE, polled_only, None if meters is None else list(meters)]
    while not scalar(connection, "SELECT loadrepair._reconcile(%s, %s, %s, %s)", arguments):
        pass


# Each returns False if it has more to do at once.
_TASKS: dict[str, Callable[[Connection], bool]] = {
    "watch": _watch,
    "reconcile": _reconcile,
    "prune": _prune,
}
