"""Lays one meter's readings out by the wall clock, on a ring of whole weeks.

The smoother works with Fourier transforms, which treat a series as periodic. A few empty days,
called the seam, keep the last reading apart from the first.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.fft import next_fast_len

from loadrepair.clock import Clock, clock
from loadrepair.series import Floats, Ints, Mask, Series, cover, runs

SUNDAY = 6
# The last reading and the first are at least this far apart on the ring.
SEAM_DAYS = 3
# A longer hole that nobody wants filled is not solved for, and loses its whole weeks.
IDLE_DAYS = 3


@dataclass(frozen=True, eq=False)
class Frame:
    """A meter's readings as cells, of which every day has `per_day`.

    The same clock time thus lines up across a change of the clocks. A cell is known if it has a
    reading, and unknown if it is to be solved for. The rest are idle: they lie in the seam or in a
    long hole that nobody wants filled, and only get a rough value.
    """

    series: Series
    wanted: Ints  # Slots.
    low: float  # The least and the greatest reading, in the meter's unit.
    high: float
    unit: float  # `values` are readings divided by this, so that no square overflows.
    values: Floats
    known: Mask
    cells: Ints  # The cell of each slot. Two slots share one in the hour that repeats.
    active: Mask  # Known or unknown.
    day: Ints  # The local day of each row of `by_day`, counted from 1970-01-01.
    holiday: Mask  # By row.

    @classmethod
    def of(cls, series: Series, wanted: Mask) -> "Frame":
        """Lay out a series that has at least one reading. `wanted` marks the slots to estimate."""
        missing = np.isnan(series.values)
        starts, stops = runs(missing & ~wanted)
        idle = (
            (stops - starts > IDLE_DAYS * series.per_day) | (starts == 0) | (stops == len(series))
        )
        holes = tuple(starts[idle].tolist()), tuple(stops[idle].tolist())
        cells, active, day, holiday = _layout(clock(series), series.per_day, *holes)
        low, high = float(np.fmin.reduce(series.values)), float(np.fmax.reduce(series.values))
        unit = max(-low, high) or 1.0
        values = np.full(len(active), np.nan)
        values[cells] = series.values / unit
        values[cells[missing]] = np.nan
        slots, known = wanted.nonzero()[0], ~np.isnan(values)
        return cls(series, slots, low, high, unit, values, known, cells, active, day, holiday)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def per_day(self) -> int:
        return self.series.per_day

    @cached_property
    def unknown(self) -> Ints:
        """The cells to solve for."""
        return (self.active & ~self.known).nonzero()[0]

    @cached_property
    def wanted_cells(self) -> Ints:
        return self.cells[self.wanted]

    @cached_property
    def gaps(self) -> tuple[Ints, Ints]:
        """The first slot of each run of missing readings, and the slot after its last."""
        return runs(np.isnan(self.series.values))

    @cached_property
    def known_days(self) -> float:
        return int(np.count_nonzero(self.known)) / self.per_day

    @cached_property
    def scatter(self) -> float:
        """The number of gaps per reading."""
        return int(np.count_nonzero(self.known[self.unknown - 1])) / max(
            self.known_days * self.per_day, 1
        )

    @property
    def weekday(self) -> Ints:
        """The weekday of each row of `by_day`, where Monday is 0."""
        return (self.day + 3) % 7

    def by_day(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self.per_day)

    def matches(self, other: "Frame") -> bool:
        """Whether each cell stands for the same moment in both."""
        if self.series.start != other.series.start or len(self) != len(other):
            return False
        return self.cells is other.cells or np.array_equal(self.cells, other.cells)

    def adopt(self, other: "Frame", values: np.ndarray, blank: float = np.nan) -> np.ndarray:
        """Move `values` from the cells of `other` to those of this frame.

        The two frames' slots must line up. Cells that `other` does not cover are `blank`.
        """
        if self.matches(other):
            return values
        first = other.series.index(self.series.start)
        low, high = max(first, 0), min(first + len(self.series), len(other.series))
        moved = np.full(len(self), blank, values.dtype)
        if low < high:
            moved[self.cells[low - first : high - first]] = values[other.cells[low:high]]
        return moved


@lru_cache(maxsize=8)
def _layout(
    local: Clock, per_day: int, idle_starts: tuple[int, ...], idle_stops: tuple[int, ...]
) -> tuple[Ints, Mask, Ints, Mask]:
    """A frame's `cells`, `active`, `day` and `holiday`. Meters of one window share them."""
    used = ~cover(len(local.day), np.array(idle_starts, np.int64), np.array(idle_stops, np.int64))
    first = int(local.day.min())
    day = local.day - first
    busy = np.flatnonzero(np.bincount(day[used]))
    skipped = np.diff(busy, prepend=busy[0])
    rows = np.cumsum(np.where(skipped > 8, (skipped - 2) % 7 + 2, skipped))
    days = 7 * next_fast_len(-(-(int(rows[-1]) + 1 + SEAM_DAYS) // 7))
    before = np.searchsorted(rows, np.arange(days), side="right") - 1
    calendar = first + busy[before] + np.arange(days) - rows[before]

    row = np.full(day.max() + 1, days - 1)  # The slots of idle days all fall in the seam.
    row[busy] = rows
    cells = row[day] * per_day + local.slot
    holiday = np.zeros(days, np.bool_)
    holiday[row[day[local.holiday & used]]] = True

    active = np.zeros(days * per_day, np.bool_)
    active[cells[used]] = True
    # The hour that the clocks skip is bridged like any short gap.
    starts, stops = runs(~active)
    short = (stops - starts <= per_day // 12) & (starts > 0)
    return cells, active | cover(len(active), starts[short], stops[short]), calendar, holiday
