"""A few weeks of one meter, and the habits that its readings show."""

from functools import cached_property

import numpy as np

from loadrepair.detect.policy import Thresholds
from loadrepair.series import DAY, Floats, Ints, Mask, Series, cover, runs


def normalise(values: Floats) -> tuple[Floats, float]:
    """Values near 1 and mostly positive, so that no square overflows, and their unit.

    Rounding to float32 makes equal those readings that differ only by the rounding of a
    subtraction, as differences of register totals do.
    """
    sample = values[:: max(1, len(values) // 251)]
    sample = abs(sample[abs(sample) > 0])
    unit = np.ldexp(0.5, np.frexp(quantile(sample, 0.5) or 1.0)[1])
    if np.count_nonzero(values < 0) > np.count_nonzero(values > 0):
        unit = -unit
    return in_unit(values, unit), float(unit)


def in_unit(values: Floats, unit: float) -> Floats:
    with np.errstate(over="ignore", under="ignore"):
        scaled = np.minimum(np.maximum(values / unit, -1e30), 1e30)
        return scaled.astype(np.float32).astype(np.float64)


def quantile(values: Floats | Ints, share: float) -> float:
    """The nearest rank, or 0 of nothing; several times faster than `np.quantile`."""
    if not len(values):
        return 0.0
    rank = int(share * (len(values) - 1) + 0.5)
    return float(np.partition(values, rank)[rank])


def totals(values: Floats | Ints | Mask) -> Floats:
    """`result[stop] - result[start]` is the sum of `values[start:stop]`."""
    result = np.zeros(len(values) + 1)
    np.cumsum(values, out=result[1:])
    return result


class Span:
    """Only the slots that have a reading, closed up: a hole neither splits nor ends a run.

    Every habit is taken from daily extremes or from quantiles, so the faults among the readings
    do not set the standard by which they are judged.
    """

    def __init__(self, series: Series, limits: Thresholds) -> None:
        self.limits = limits
        self.step = series.step
        self.per_day = series.per_day
        self.slots = np.flatnonzero(~np.isnan(series.values))
        self.x, self.unit = normalise(series.values[self.slots])
        self.size = len(self.x)
        self.days = self.size / self.per_day
        self._start = series.start
        # Days are counted back from the newest reading, so that the last one is whole.
        self._day_starts = np.maximum(np.arange(self.size, 0, -self.per_day) - self.per_day, 0)[
            ::-1
        ]

    def count(self, hours: float, least: int = 1) -> int:
        """The readings in so many hours."""
        return max(least, int(np.ceil(hours * 3600 / self.step)))

    def cover(self, starts: Ints, stops: Ints) -> Mask:
        return cover(self.size, starts, stops) if len(starts) else np.zeros(self.size, np.bool_)

    def usual_top(self, values: Floats) -> float:
        """The height that `values` reach on one day in eight, so that something weekly counts."""
        tops = np.sort(np.maximum.reduceat(values, self._day_starts))
        return float(tops[-min(1 + len(tops) // 3, max(3, len(tops) // 8))])

    def days_with(self, mask: Mask) -> int:
        return int(np.count_nonzero(np.logical_or.reduceat(mask, self._day_starts)))

    def share_in_busiest(self, mask: Mask, hours: int) -> float:
        """How much of `mask` falls in the same few hours of each day."""
        by_hour = np.bincount(self.hour[mask], minlength=24)
        return np.convolve(np.tile(by_hour, 2), np.ones(hours), "valid").max() / by_hour.sum()

    @cached_property
    def longest(self) -> int:
        """The most readings in a row that may be replaced. A longer fault may be the new truth."""
        return min(self.count(self.limits.longest_hours, 0), self.size // 12)

    @cached_property
    def hour(self) -> Ints:
        """Of the day in UTC; habits need to know only that two readings share one."""
        return (self._start + self.slots * self.step) % DAY // 3600

    @cached_property
    def steps(self) -> Floats:
        """From the reading before; 0 for the first."""
        steps = np.zeros(self.size)
        np.subtract(self.x[1:], self.x[:-1], out=steps[1:])
        return steps

    @cached_property
    def usual_step(self) -> float:
        return quantile(
            abs(self.steps[self.x > self.noise_band] if self.noise_band else self.steps), 0.75
        )

    @cached_property
    def resolution(self) -> float:
        """The meter's last digit: the smallest change that is common, or else the smallest."""
        sizes = abs(self.steps)
        sizes = np.sort(sizes[sizes > 1e-6])
        if not len(sizes):
            return 1.0
        # A few readings of noise, or in the wrong unit, lie off the meter's own grid.
        small, often = sizes[: len(sizes) // 3], max(10, len(sizes) // 100)
        common = np.flatnonzero(small[often:] < 1.001 * small[:-often])
        digit = sizes[common[0] if len(common) else 0]
        first, same, near = np.searchsorted(sizes, digit * np.array([1, 1.001, 1.5]))
        # On a grid, the next larger change is twice as large.
        return float(min(digit if near - same < same - first else sizes[0], 1.0))

    @cached_property
    def peak(self) -> float:
        return self.usual_top(abs(self.x))

    @cached_property
    def level(self) -> float:
        """Root mean square, without the spikes."""
        return float(np.sqrt(np.mean(np.minimum(abs(self.x), self.peak) ** 2)))

    @cached_property
    def noise_band(self) -> float:
        """The bound of noise that strikes often, with as many readings under zero as over; or 0."""
        negative = self.x < 0
        count = np.count_nonzero(negative)
        if count < self.size / 100 or np.count_nonzero(negative[1:] & negative[:-1]) > 0.6 * count:
            return 0.0
        band = -4.5 * quantile(self.x[negative], 0.5)
        mirrored = np.count_nonzero((self.x > 0) & (self.x < band)) < 2 * count
        return band if mirrored and band < self.level else 0.0

    @cached_property
    def calm(self) -> Mask:
        """Positive readings that are not beside a negative one, and so are unlikely to be noise."""
        starts, stops = runs(self.x < 0)
        return (self.x > self.noise_band) & ~self.cover(starts - 3, stops + 3)

    @cached_property
    def floor(self) -> float:
        """The usual lowest reading above zero; 0 if there is none."""
        lowest = -self.usual_top(np.where(self.calm, -self.x, -np.inf))
        return lowest if lowest < np.inf else 0.0

    @cached_property
    def steady(self) -> bool:
        """Whether zero is many steps away even at the lowest, as on a feeder but not in a home."""
        typical = quantile(self.x, 0.5)
        return self.floor > max(3 * self.usual_step, 10 * self.resolution, typical / 4)

    @cached_property
    def idle(self) -> bool:
        """Whether this may be an empty home: a peak of few counts of the meter's last digit."""
        flat = self.peak < 4 * quantile(self.x, 0.5)
        return self.peak < (600 if flat else 150) * self.resolution

    @cached_property
    def two_way(self) -> bool:
        """Whether the meter exports as well as imports."""
        negative = self.x < 0
        starts, stops = runs(negative)
        if len(starts) < 3:
            return False
        lengths = stops - starts
        # Noise changes sign like a coin, whereas export lasts, or keeps to its hours of the day.
        lasting = lengths >= self.count(1.5, 5)
        if self.steady:
            return bool(np.count_nonzero(lasting) >= max(3, self.days / 3))
        if np.count_nonzero(lasting) >= 3 and lengths[lasting].sum() > 0.45 * lengths.sum():
            return True
        days = self.days_with(negative)
        if days > max(6, self.days / 4) and not self.noise_band:
            return True
        return days >= 3 and self.share_in_busiest(negative, 8) >= (0.99 if days < 6 else 0.85)
