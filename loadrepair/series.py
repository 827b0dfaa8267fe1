"""One meter's readings on a regular grid: what all array code takes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

DAY = 86_400
# Seconds. Any step that divides a day, from one minute to one hour.
STEPS = tuple(step for step in range(60, 3601) if DAY % step == 0)
# Up to this many stretches are marked faster one by one than by a pass over all slots.
FEW_STRETCHES = 48


@dataclass(frozen=True, eq=False)
class Covariate:
    """An input that helps to explain load, such as temperature, on a regular grid of its own.

    Value `i` holds for the `step` seconds from `start + i * step`, and NaN means unknown. The grid
    may reach beyond the readings, as a weather forecast does, and meters can share one covariate.
    """

    start: int
    step: int
    values: Floats

    @property
    def end(self) -> int:
        return self.start + len(self.values) * self.step

    def before(self, stamp: int) -> "Covariate":
        """Without the values that start at or after `stamp`."""
        count = max(-((self.start - stamp) // self.step), 0)
        return self if count >= len(self.values) else replace(self, values=self.values[:count])

    def at(self, stamps: Ints, step: int) -> Floats:
        """The values for slots of `step` seconds that begin at `stamps`; NaN where unknown.

        A slot longer than the covariate's step gets the mean over its length. A shorter one gets
        the straight line between the middles of the two nearest values.
        """
        if not len(self.values):
            return np.full(len(stamps), np.nan)
        parts = max(step // self.step, 1)
        middles = stamps[:, None] + (np.arange(parts) + 0.5) * step / parts
        position = (middles - self.start) / self.step - 0.5
        values = np.interp(position, np.arange(len(self.values)), self.values)
        values[(position < -0.5) | (position > len(self.values) - 0.5)] = np.nan
        return values.mean(axis=1)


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
    # Further inputs by name. Each has its own grid, so cutting the series leaves them whole.
    covariates: Mapping[str, Covariate] = field(default_factory=dict)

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

    def covariate(self, name: str) -> Floats:
        """The named covariate with one value for each slot; all NaN if the series lacks it."""
        if name not in self.covariates:
            return np.full(len(self), np.nan)
        return self.covariates[name].at(self.stamps, self.step)

    def with_values(self, values: Floats) -> "Series":
        return self._moved(self.start, values)

    def without(self, hidden: Mask) -> "Series":
        return self.with_values(np.where(hidden, np.nan, self.values))

    def window(self, first: int, stop: int) -> "Series":
        """Slots `first` up to `stop`, with NaN where they lie outside the series."""
        values = np.full(max(stop - first, 0), np.nan)
        low, high = max(first, 0), min(stop, len(self))
        if low < high:
            values[low - first : high - first] = self.values[low:high]
        return self._moved(self.start + first * self.step, values)

    def _moved(self, start: int, values: Floats) -> "Series":
        # The engine does this dozens of times for each meter, and `replace` is slow.
        return Series(
            self.meter_id, start, self.step, self.timezone, values, self.country, self.covariates
        )


def runs(mask: Mask) -> tuple[Ints, Ints]:
    """Starts and exclusive stops of each stretch of True."""
    padded = np.zeros(len(mask) + 2, np.bool_)
    padded[1:-1] = mask
    edges = (padded[1:] != padded[:-1]).nonzero()[0]
    return edges[::2], edges[1::2]


def run_lengths(mask: Mask) -> Ints:
    """For each slot, the length of the stretch of True that holds it; 0 outside one."""
    starts, stops = runs(mask)
    lengths = np.zeros(len(mask), np.int64)
    if len(starts):
        lengths[mask] = (stops - starts).repeat(stops - starts)
    return lengths


def cover(size: int, starts: Ints, stops: Ints) -> Mask:
    """The inverse of `runs`. Stretches may overlap and may reach outside `size`."""
    if len(starts) <= FEW_STRETCHES:
        covered = np.zeros(size, np.bool_)
        for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
            covered[max(start, 0) : max(stop, 0)] = True
        return covered
    change = np.bincount(np.minimum(np.maximum(starts, 0), size), minlength=size + 1)
    change -= np.bincount(np.minimum(np.maximum(stops, 0), size), minlength=size + 1)
    return np.cumsum(change[:-1]) > 0


def longer_than(mask: Mask, slots: int) -> Mask:
    """The stretches of True that have more than so many slots."""
    if np.count_nonzero(mask) <= slots:
        return np.zeros(len(mask), np.bool_)
    return run_lengths(mask) > slots


def holds_any(mask: Mask, starts: Ints, stops: Ints) -> Mask:
    """Whether each stretch holds a slot of `mask`."""
    marked = mask.nonzero()[0]
    return marked.searchsorted(stops) > marked.searchsorted(starts)


def shifted(values: Floats, by: int) -> Floats:
    """For each slot, the value `by` slots later; NaN where that lies outside."""
    moved, count = np.full(len(values), np.nan), max(len(values) - abs(by), 0)
    moved[max(-by, 0) :][:count] = values[max(by, 0) :][:count]
    return moved


def or_zero(values: Floats) -> Floats:
    """The values with zero for NaN. It is several times faster than `np.nan_to_num`."""
    filled = values.copy()
    filled[np.isnan(values)] = 0
    return filled
