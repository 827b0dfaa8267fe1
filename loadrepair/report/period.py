"""A meter's latest days, and how their slots divide by quality."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from loadrepair.clock import local_day, midnight
from loadrepair.storage.connection import Connection

QUALITIES = ("measured", "estimated", "edited", "suspect", "missing")

# Until a worker has seen it, a reading off the grid shows in readings_clean.
ON_GRID = """CASE WHEN loadrepair._plausible(ts) THEN ts = loadrepair._slot(
    ts, make_interval(secs => %(step)s), make_interval(secs => %(offset)s)) END"""
IN_PERIOD = f"meter_id = %(meter)s AND ts >= %(since)s AND ts < %(until)s AND {ON_GRID}"


@dataclass(frozen=True)
class Meter:
    meter_id: str
    step: int
    offset: int
    timezone: str
    unit: str

    @property
    def parameters(self) -> dict[str, Any]:
        return {"meter": self.meter_id, "step": self.step, "offset": self.offset}


@dataclass(frozen=True)
class Period:
    """From the start of the first slot to the end of the last, in epoch seconds."""

    meter: Meter
    start: int
    end: int

    @property
    def slots(self) -> int:
        return (self.end - self.start) // self.meter.step

    @property
    def parameters(self) -> dict[str, Any]:
        since, until = (datetime.fromtimestamp(second, UTC) for second in (self.start, self.end))
        return self.meter.parameters | {"since": since, "until": until}


@dataclass
class Counts:
    """Numbers of slots."""

    qualities: Counter[str] = field(default_factory=Counter)
    reasons: Counter[str] = field(default_factory=Counter)
    methods: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Counts") -> None:
        self.qualities.update(other.qualities)
        self.reasons.update(other.reasons)
        self.methods.update(other.methods)

    @property
    def slots(self) -> int:
        return self.qualities.total()

    @property
    def affected(self) -> float:
        """The share that is no plain reading."""
        return 1 - self.qualities["measured"] / self.slots


def latest_period(connection: Connection, meter: Meter, days: int) -> Period | None:
    """The local days that end with the meter's last value. None if it has no value."""
    # A stamp from a clock that ran wild must not drag the period into the future.
    query = f"""
        SELECT least({_edges("ASC")}),
               coalesce(greatest({_edges("DESC", "ts < now() + interval '1 day'")}),
                        greatest({_edges("DESC")}))"""
    ((first, last),) = connection.execute(query.encode(), meter.parameters)
    if last is None:
        return None
    dawn = midnight(local_day(last, meter.timezone) - days + 1, meter.timezone)
    start = max(first, dawn + (last - dawn) % meter.step)
    return Period(meter, start, last + meter.step)


def _edges(direction: str, condition: str = "true") -> str:
    """One index probe per table, which a sort of readings_clean would not be."""
    return ", ".join(
        f"""(SELECT loadrepair._epoch(ts) FROM loadrepair.{table}
             WHERE meter_id = %(meter)s AND loadrepair._finite(value) IS NOT NULL
               AND {ON_GRID} AND {condition} ORDER BY ts {direction} LIMIT 1)"""
        for table in ("raw_readings", "repairs")
    )


def count_slots(connection: Connection, period: Period) -> Counts:
    query = f"""
        SELECT quality, reason, method, count(*) FROM loadrepair.readings_clean
        WHERE {IN_PERIOD} GROUP BY 1, 2, 3"""
    counts = Counts()
    for quality, reason, method, slots in connection.execute(query.encode(), period.parameters):
        counts.qualities[quality] += slots
        if quality != "measured":
            counts.reasons[reason] += slots
        if quality in ("estimated", "edited") and method:
            counts.methods[method] += slots
    # A hole has no rows until it is processed.
    if (absent := period.slots - counts.slots) > 0:
        counts.qualities["missing"] += absent
        counts.reasons["missing"] += absent
    return counts
