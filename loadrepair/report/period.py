"""A meter's latest days, and how their slots divide by quality."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from loadrepair.clock import local_day, midnight
from loadrepair.storage.connection import Connection

QUALITIES = ("measured", "estimated", "edited", "suspect", "missing")

# Until a worker has seen it, a reading off the grid shows in readings_clean.
# A reading off the grid shows in readings_clean until it is processed. Without the CASE, the
# planner would expect hardly any row to pass, and might choose a quadratic join.
IN_PERIOD = """meter_id = %(meter)s AND ts >= %(since)s AND ts < %(until)s
    AND CASE WHEN mod(extract(epoch FROM ts) - %(phase)s, %(step)s) = 0 THEN true END"""


@dataclass(frozen=True)
class Meter:
    meter_id: str
    step: int
    timezone: str
    unit: str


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
        step = self.meter.step
        grid = {"step": step, "phase": self.start % step}
        return {"meter": self.meter.meter_id, "since": since, "until": until} | grid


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


def latest_periods(connection: Connection, meters: Sequence[Meter], days: int) -> list[Period]:
    """The local days that end with each meter's last value, for the meters that have one."""
    # A stamp from a clock that ran wild must not drag the period into the future.
    query = f"""
        SELECT meter_id, least({_edges("ASC")}),
               coalesce(greatest({_edges("DESC", "ts < now() + interval '1 day'")}),
                        greatest({_edges("DESC")}))
        FROM loadrepair.meters m WHERE meter_id = ANY (%s)"""
    by_id = {meter.meter_id: meter for meter in meters}
    periods = []
    for meter_id, first, last in connection.execute(query.encode(), [list(by_id)]):
        if last is not None:
            meter = by_id[meter_id]
            dawn = midnight(local_day(last, meter.timezone) - days + 1, meter.timezone)
            start = max(first, dawn + (last - dawn) % meter.step)
            periods.append(Period(meter, start, last + meter.step))
    return periods


def _edges(direction: str, condition: str = "true") -> str:
    """One index probe per table, which a sort of readings_clean would not be."""
    return ", ".join(
        f"""(SELECT loadrepair._epoch(ts) FROM loadrepair.{table}
             WHERE meter_id = m.meter_id AND loadrepair._finite(value) IS NOT NULL AND {condition}
               AND CASE WHEN loadrepair._plausible(ts)
                        THEN ts = loadrepair._slot(ts, m.step, m.grid_offset) END
             ORDER BY ts {direction} LIMIT 1)"""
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
