"""Fetching the readings, verdicts and outages around a meter's queued changes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from loadrepair.pipeline.stepping import follow_step
from loadrepair.series import DAY, cover
from loadrepair.storage import readings, repairs
from loadrepair.storage.binary import MICRO
from loadrepair.storage.connection import Connection
from loadrepair.storage.meters import StoredMeter
from loadrepair.storage.queue import Change
from loadrepair.storage.readings import NO_ROWS, Rows, Window
from loadrepair.vee.case import LONGEST_LISTED_GAP

# Added in turn to a side of the window that ends inside a gap, a fault or a register interval.
REACHES = (0, 70 * DAY, LONGEST_LISTED_GAP)
# Register reads wanted on each side: one bounds the interval, and the next shows it is no glitch.
NEEDED_READS = 2
# The reasons of verdicts that pass a value on as it was measured.
PLAIN_REASONS = ("register", "jitter")


@dataclass
class Stretch:
    """A meter's stored data around the changes from `first` to `last`, in epoch seconds.

    `before` and `after` say how far the window reaches beyond the meter's usual context.
    """

    meter: StoredMeter
    changes: Sequence[Change]
    first: int
    last: int
    before: int = 0
    after: int = 0
    rows: Rows = NO_ROWS
    reads: Rows = NO_ROWS
    verdicts: repairs.Verdicts = field(default_factory=dict)
    outages: list[tuple[int, int]] = field(default_factory=list)

    @classmethod
    def around(cls, meter: StoredMeter, changes: Sequence[Change]) -> "Stretch":
        """An empty stretch. The meter's extent of register reads is widened to the changes."""
        if reads := [
            stamp for c in changes if c.cause == "register" for stamp in (c.first, c.last)
        ]:
            known = [
                ts for ts in (meter.first_register_ts, meter.last_register_ts) if ts is not None
            ]
            meter.first_register_ts, meter.last_register_ts = min(reads + known), max(reads + known)
        return cls(meter, changes, min(c.first for c in changes), max(c.last for c in changes))

    def window(self, now: int) -> Window:
        meter = self.meter
        last = self.last + meter.context + self.after
        if last >= (meter.last_ts or 0):
            # The estimates of a silent meter lie beyond its readings.
            silent = now - max(self.last, meter.last_ts or 0) <= meter.max_gap + meter.step
            last = max(last, meter.silent_until or 0, now if silent else 0)
        return Window(meter.meter_id, self.first - meter.context - self.before, last)

    def widen(self, reach: int, now: int) -> bool:
        """Reach further on each side that has too few valid readings or reads. True if one does."""
        meter, (_, low, high) = self.meter, self.window(now)
        validated = np.array(
            [ts for ts, verdict in self.verdicts.items() if verdict.reason not in PLAIN_REASONS],
            np.int64,
        )
        micros, usable = self.rows.micros, np.isfinite(self.rows.values)
        usable &= ~cover(
            len(micros), micros.searchsorted(validated), micros.searchsorted(validated, "right")
        )
        valid = np.concatenate([micros[usable] // MICRO, self.reads.stamps])
        enough, reads = meter.context // meter.step // 4, self.reads.stamps
        earlier = (is_before(meter.first_ts, low) and (valid < self.first).sum() < enough) or (
            is_before(meter.first_register_ts, low) and (reads < self.first).sum() < NEEDED_READS
        )
        later = (is_before(high, meter.last_ts) and (valid > self.last).sum() < enough) or (
            is_before(high, meter.last_register_ts) and (reads > self.last).sum() < NEEDED_READS
        )
        self.before = reach if earlier else self.before
        self.after = reach if later else self.after
        return bool(earlier or later)


def is_before(one: int | None, other: int | None) -> bool:
    return one is not None and other is not None and one < other


def load(connection: Connection, stretches: Sequence[Stretch], now: int) -> None:
    """Fetch the stretches' data, widening those that need it, and follow any change of step."""
    everything = stretches
    for reach in REACHES:
        if reach:
            stretches = [s for s in stretches if s.widen(reach, now)]
        windows = [stretch.window(now) for stretch in stretches]
        for stretch, rows, verdicts, outages in zip(
            stretches,
            readings.fetch_readings(connection, windows),
            repairs.fetch_verdicts(connection, windows),
            readings.fetch_outages(connection, windows),
            strict=True,
        ):
            stretch.rows, stretch.verdicts, stretch.outages = rows, verdicts, outages
        metered = [stretch for stretch in stretches if stretch.meter.last_register_ts is not None]
        fetched = readings.fetch_register_reads(connection, [s.window(now) for s in metered])
        for stretch, reads in zip(metered, fetched, strict=True):
            stretch.reads = reads
    for stretch in everything:
        follow_step(connection, stretch.meter, stretch.window(now), stretch.rows)
