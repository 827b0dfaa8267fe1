"""Fetching the raw readings, register reads and outages of many meters at once, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from psycopg.pq import TransactionStatus

from loadrepair.series import DAY, Floats, Ints, Mask
from loadrepair.storage.binary import MICRO, decode_array, decode_micros
from loadrepair.storage.connection import Connection
from loadrepair.storage.packed_days import fetch_packed
from loadrepair.vee.history import Records

# The years 1970 to 2199, as in the SQL function _plausible.
EARLIEST, LATEST = 0, 7_258_118_399


class Window(NamedTuple):
    """From `first` through the whole of the second `last`, in epoch seconds."""

    meter_id: str
    first: int
    last: int


@dataclass(frozen=True)
class Rows:
    """A meter's rows in order of time."""

    micros: Ints
    values: Floats  # NaN for a null.
    supplied: Mask

    @property
    def stamps(self) -> Ints:
        return self.micros // MICRO

    def __len__(self) -> int:
        return len(self.micros)

    def only(self, keep: Mask | Ints | slice) -> "Rows":
        return Rows(self.micros[keep], self.values[keep], self.supplied[keep])

    def within(self, window: Window) -> "Rows":
        bounds = max(window.first, EARLIEST) * MICRO, (min(window.last, LATEST) + 1) * MICRO
        return self.only(slice(*self.micros.searchsorted(bounds)))

    def records(self, reads: "Rows", outages: Sequence[tuple[int, int]]) -> Records:
        """These readings with the meter's register reads and outages, as the engine takes them."""
        return Records(self.micros, self.values, self.supplied, reads.stamps, reads.values, outages)


NO_ROWS = Rows(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, bool))

# Each window as `w`. The constant bounds let TimescaleDB drop chunks while planning.
WINDOWS = """(
    SELECT meter_id, to_timestamp(first) AS first_ts, to_timestamp(last) + '0.999999 s' AS last_ts,
           place
    FROM unnest(%(meters)s::text[], %(firsts)s::bigint[], %(lasts)s::bigint[])
        WITH ORDINALITY AS w (meter_id, first, last, place)) w"""
BOUNDED = "ts >= to_timestamp(%(earliest)s) AND ts < to_timestamp(%(latest)s)"
IN_WINDOW = f"meter_id = w.meter_id AND ts BETWEEN w.first_ts AND w.last_ts AND {BOUNDED}"

# One array per meter reads several times faster than rows do.
_FETCH = """
    SELECT w.scan, r.* FROM (
        SELECT scan, array_agg(meter_id) AS meters, to_timestamp(min(first)) AS first_ts,
               to_timestamp(max(last)) + '0.999999 s' AS last_ts
        FROM unnest(%(meters)s::text[], %(firsts)s::bigint[], %(lasts)s::bigint[], %(scans)s::int[])
            w (meter_id, first, last, scan)
        GROUP BY scan) w,
    LATERAL (
        SELECT meter_id, array_send(array_agg(ts)), array_send(array_agg(coalesce(value, 'NaN'))),
               array_send(array_agg(ts) FILTER (WHERE estimated))
        FROM loadrepair.{function}(w.meters, w.first_ts, w.last_ts,
                                   to_timestamp(%(earliest)s), to_timestamp(%(latest)s))
        GROUP BY meter_id) r
"""
# Readings arrive in the order of time, so a page holds one reading each of many meters. A bitmap
# scan for all of them visits each page once, which costs a third of a scan for each meter.
_BY_PAGE = (
    "SET LOCAL jit = off; SET LOCAL enable_indexscan = off; SET LOCAL enable_sort = off; "
    "SET LOCAL work_mem = '64MB'"
)
# Windows share a scan if it is at most this many times as long as the shortest of them.
_SHARED_LENGTH = 1.25
# A shorter window is read as fast from the readings as from the packed days.
_WORTH_PACKED = 2 * DAY


def over_windows(connection: Connection, query: str, windows: Sequence[Window]) -> list[Any]:
    """The rows of a query that is written with WINDOWS."""
    if not windows:
        return []
    with connection.transaction():
        # Compiling a plan over many chunks takes longer than running it.
        connection.execute("SET LOCAL jit = off")
        return connection.execute(query, _parameters(windows), binary=True).fetchall()


def _parameters(windows: Sequence[Window]) -> dict[str, Any]:
    firsts = [max(window.first, EARLIEST) for window in windows]
    lasts = [min(window.last, LATEST) for window in windows]
    return {
        "meters": [window.meter_id for window in windows],
        "firsts": firsts,
        "lasts": lasts,
        "earliest": float(min(firsts)),
        "latest": float(max(lasts) + 1),
    }


def fetch_readings(connection: Connection, windows: Sequence[Window]) -> list[Rows]:
    """From the packed days where those serve, and otherwise from the readings' own tables."""
    if not windows:
        return []
    packed = {}
    if any(last - first >= _WORTH_PACKED for _, first, last in windows):
        asked = _parameters(windows)
        packed = fetch_packed(connection, asked["meters"], asked["firsts"], asked["lasts"])
    rest = [
        (place, Window(meter_id, *part))
        for place, (meter_id, first, last) in enumerate(windows)
        for part in (packed[place].rest(first, last) if place in packed else [(first, last)])
    ]
    parts: list[list[Rows]] = [[] for _ in windows]
    for place, days in packed.items():
        parts[place].append(Rows(days.micros, days.values, np.zeros(len(days.micros), bool)))
    scanned = _fetch(connection, "_readings_of", [window for _, window in rest])
    for (place, _), rows in zip(rest, scanned, strict=True):
        if len(rows):
            parts[place].append(rows)
    return [_joined(own).within(window) for own, window in zip(parts, windows, strict=True)]


def fetch_register_reads(connection: Connection, windows: Sequence[Window]) -> list[Rows]:
    return _fetch(connection, "_register_reads_of", windows)


def fetch_outages(connection: Connection, windows: Sequence[Window]) -> list[list[tuple[int, int]]]:
    query = f"""
        SELECT ARRAY(
            SELECT ARRAY[loadrepair._epoch(started_at),
                         loadrepair._epoch(coalesce(ended_at, greatest(started_at, now())))]
            FROM loadrepair.outages
            WHERE meter_id = w.meter_id AND started_at <= w.last_ts
              AND (ended_at IS NULL OR ended_at > w.first_ts))
        FROM {WINDOWS} ORDER BY w.place
    """
    return [
        [(start, end) for start, end in spans]
        for (spans,) in over_windows(connection, query, windows)
    ]


def _fetch(connection: Connection, function: str, windows: Sequence[Window]) -> list[Rows]:
    if not windows:
        return []
    scans = _share_scans(windows)
    parameters = _parameters(windows) | {"scans": scans}
    # Inside a transaction of the caller's, only rolling back ends the settings.
    is_nested = connection.info.transaction_status != TransactionStatus.IDLE
    with connection.transaction(force_rollback=is_nested):
        connection.execute(_BY_PAGE)
        found = connection.execute(_FETCH.format(function=function), parameters, binary=True)
    scanned = {(scan, meter_id): _decode(*arrays) for scan, meter_id, *arrays in found}
    return [
        scanned.get((scan, window.meter_id), NO_ROWS).within(window)
        for scan, window in zip(scans, windows, strict=True)
    ]


def _share_scans(windows: Sequence[Window]) -> list[int]:
    """Number the windows so that those which nearly coincide have the same number."""
    scans = [0] * len(windows)
    # Each scan so far: its first and last second, and the length of its shortest window.
    spans: list[tuple[int, int, int]] = []
    for place in sorted(range(len(windows)), key=lambda place: windows[place][1:]):
        _, first, last = windows[place]
        for scan, (low, high, shortest) in enumerate(spans):
            high, shortest = max(high, last), min(shortest, last - first)
            if high - low <= _SHARED_LENGTH * shortest:
                spans[scan], scans[place] = (low, high, shortest), scan
                break
        else:
            scans[place] = len(spans)
            spans.append((first, last, last - first))
    return scans


def _decode(stamps: bytes, values: bytes, marked: bytes | None) -> Rows:
    micros = decode_micros(stamps)
    supplied = np.isin(micros, decode_micros(marked)) if marked else np.zeros(len(micros), bool)
    return _joined([Rows(micros, decode_array(values, "f8"), supplied)])


def _joined(parts: Sequence[Rows]) -> Rows:
    """The rows of all parts, in order of time."""
    rows = parts[0] if parts else NO_ROWS
    if len(parts) > 1:
        rows = Rows(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))
    if (rows.micros[1:] < rows.micros[:-1]).any():
        return rows.only(rows.micros.argsort(kind="stable"))
    return rows
