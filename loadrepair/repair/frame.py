"""One meter laid out by the wall clock, on a ring of whole weeks."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len

from loadrepair.clock import clock
from loadrepair.series import Floats, Ints, Mask, Series, cover, runs

# The last reading and the first are at least this far apart on the ring.
SEAM_DAYS = 3
# A longer hole that nobody wants filled is not solved for, and loses its whole weeks.
IDLE_DAYS = 3


@dataclass(frozen=True, eq=False)
class Frame:
    """Every day has `per_day` cells, so habits line up across a change of the clocks.

    Cells are `known`, `unknown` or idle. The idle ones, among them the seam that closes the ring,
    only ever get a rough value.
    """

    series: Series
    wanted: Ints  # Slots.
    cells: Ints  # The cell of each slot. Two slots share one in the hour that repeats.
    unit: float  # Readings are divided by it, so that no square overflows.
    values: Floats
    known: Mask
    unknown: Ints  # Cells.
    active: Mask  # Known or unknown.
    day: Ints  # The local day of each row of `by_day`, counted from 1970-01-01.
    holiday: Mask  # By row.

    @classmethod
    def of(cls, series: Series, wanted: Mask) -> "Frame":
        """The series must have a reading."""
        local, per_day = clock(series), series.per_day
        missing = np.isnan(series.values)
        starts, stops = runs(missing & ~wanted)
        idle = (stops - starts > IDLE_DAYS * per_day) | (starts == 0) | (stops == len(series))
        used = ~cover(len(series), starts[idle], stops[idle]) if idle.any() else slice(None)

        first = int(local.day.min())
        day = local.day - first
        busy = np.flatnonzero(np.bincount(day[used]))
        skipped = np.diff(busy, prepend=busy[0])
        rows = np.cumsum(np.where(skipped > 7, (skipped - 2) % 7 + 2, skipped))
        days = 7 * next_fast_len(-(-(int(rows[-1]) + 1 + SEAM_DAYS) // 7))
        before = np.searchsorted(rows, np.arange(days), side="right") - 1
        calendar = first + busy[before] + np.arange(days) - rows[before]
        row = np.full(day.max() + 1, days - 1)  # Slots of idle days all fall in the seam.
        row[busy] = rows
        row = row[day]
        cells = row * per_day + local.slot

        unit = float(np.nanmax(np.abs(series.values))) or 1.0
        values = np.full(days * per_day, np.nan)
        values[cells] = series.values / unit
        values[cells[missing]] = np.nan
        known = ~np.isnan(values)
        active = np.zeros(len(values), np.bool_)
        active[cells[used]] = True
        holiday = np.zeros(days, np.bool_)
        holiday[row[local.holiday]] = True
        holiday[-1] = False
        if (np.diff(cells) > 1).any():
            # The hour that the clocks skip is bridged like any short gap.
            starts, stops = runs(~active)
            short = (stops - starts <= per_day // 12) & (starts > 0)
            active |= cover(len(active), starts[short], stops[short])
        unknown = np.flatnonzero(active & ~known)
        slots = np.flatnonzero(wanted)
        return cls(series, slots, cells, unit, values, known, unknown, active, calendar, holiday)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def per_day(self) -> int:
        return self.series.per_day

    @property
    def weekday(self) -> Ints:
        """By row; Monday is 0."""
        return (self.day + 3) % 7

    def by_day(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self.per_day)

    def matches(self, other: "Frame") -> bool:
        """Whether each cell stands for the same moment in both."""
        return self.series.start == other.series.start and np.array_equal(self.cells, other.cells)

    def adopt(self, other: "Frame", values: np.ndarray) -> np.ndarray:
        """`values` by cell of another frame whose slots line up, moved here; NaN where it ends."""
        if self.matches(other):
            return values
        first = other.series.index(self.series.start)
        low, high = max(first, 0), min(first + len(self.series), len(other.series))
        moved = np.full(len(self), np.nan)
        if low < high:
            moved[self.cells[low - first : high - first]] = values[other.cells[low:high]]
        return moved
