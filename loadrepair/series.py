"""One meter's readings on a regular grid: what all array code takes."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

DAY = 86_400
# Seconds. Any step that divides a day, from one minute to one hour.
STEPS = tuple(step for step in range(60, 3601) if DAY % step == 0)


@dataclass(frozen=True, eq=False)
class Series:
    """Slot `i` starts at `start + i * step` seconds after the epoch; NaN is a missing reading."""

    meter_id: str
    start: int
    step: int
    timezone: str
    values: Floats
    # Whose public holidays apply, as "DE" or "DE-BY". None takes the time zone's country.
    country: str | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def per_day(self) -> int:
        """Slots in a day of 24 hours."""
        return DAY // self.step

    @property
    def end(self) -> int:
        """The end of the last slot."""
        return self.start + len(self.values) * self.step

    @property
    def stamps(self) -> Ints:
        return np.arange(self.start, self.end, self.step, dtype=np.int64)

    def index(self, stamp: int) -> int:
        """The first slot that starts at or after `stamp`. It may lie outside the series."""
        return -((self.start - stamp) // self.step)

    def with_values(self, values: Floats) -> "Series":
        return replace(self, values=values)

    def without(self, hidden: Mask) -> "Series":
        return self.with_values(np.where(hidden, np.nan, self.values))

    def window(self, first: int, stop: int) -> "Series":
        """Slots `first` up to `stop`, with NaN where they lie outside the series."""
        values = np.full(max(stop - first, 0), np.nan)
        low, high = max(first, 0), min(stop, len(self))
        if low < high:
            values[low - first : high - first] = self.values[low:high]
        return replace(self, start=self.start + first * self.step, values=values)


def runs(mask: Mask) -> tuple[Ints, Ints]:
    """Starts and exclusive stops of each stretch of True."""
    padded = np.zeros(len(mask) + 2, np.bool_)
    padded[1:-1] = mask
    edges = np.flatnonzero(padded[1:] != padded[:-1])
    return edges[::2], edges[1::2]


def run_lengths(mask: Mask) -> Ints:
    """For each slot, the length of the stretch of True that holds it; 0 outside one."""
    starts, stops = runs(mask)
    lengths = np.zeros(len(mask), np.int64)
    lengths[mask] = np.repeat(stops - starts, stops - starts)
    return lengths


def cover(size: int, starts: Ints, stops: Ints) -> Mask:
    """The inverse of `runs`. Stretches may overlap and may reach outside `size`."""
    change = np.bincount(np.clip(starts, 0, size), minlength=size + 1)
    change -= np.bincount(np.clip(stops, 0, size), minlength=size + 1)
    return np.cumsum(change[:-1]) > 0
