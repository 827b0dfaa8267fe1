"""A few weeks of one meter's readings, and the baseline that the rules test them against.

The constants here and in `rules/` were chosen by hand during development, on the public sets of
docs/data.md.
"""

import math
from functools import cached_property

import numpy as np

from loadrepair.detect.equal_runs import EqualRuns
from loadrepair.detect.policy import Thresholds
from loadrepair.series import DAY, Floats, Ints, Mask, Series, cover, runs

# A height is usual if it is reached on one day in this many, so that something weekly counts.
USUAL_DAYS = 8
# A steady meter's floor is above STEADY_STEPS times the usual change between readings, above
# STEADY_COUNTS counts of its last digit, and above STEADY_SHARE of its median.
STEADY_STEPS, STEADY_COUNTS, STEADY_SHARE = 3, 10, 0.25
# An idle meter's peak is under IDLE_COUNTS counts of its last digit. The limit is FLAT_IDLE_COUNTS
# if its load is flat, which means that the peak is less than FLAT_PEAK times the median.
IDLE_COUNTS, FLAT_IDLE_COUNTS, FLAT_PEAK = 150, 600, 4
# Noise is frequent if this share of the readings is negative, and if at most NOISE_REPEATS of
# those follow another. Its band is NOISE_BAND times their median size (three deviations).
NOISE_SHARE, NOISE_REPEATS, NOISE_BAND = 0.01, 0.6, 4.5
# Export lasts this many hours, and runs that long hold this share of the negative readings.
EXPORT_HOURS, EXPORT_SHARE = 1.5, 0.45
# Or else this share of it falls in the same SUNNY_HOURS of the day; nearly all, on few days.
SUNNY_HOURS, SUNNY_SHARE, SUNNY_SHARE_ON_FEW_DAYS = 8, 0.85, 0.99
# Export comes in at least FEWEST_EXPORTS runs and days. A lasting run has EXPORT_READINGS or more.
FEWEST_EXPORTS, EXPORT_READINGS = 3, 5
# A steady meter must export once in the first number of days. On another, negative readings that
# are not noise show export if they come once in the second, and on more than FEW_DAYS.
STEADY_EXPORT_EVERY_DAYS, EXPORT_EVERY_DAYS, FEW_DAYS = 3, 4, 6
# A size of step is common if more than COMMON_STEPS steps have it, and one in COMMON_ONE_IN. Two
# sizes are the same if their ratio is under SAME_STEP.
COMMON_STEPS, COMMON_ONE_IN, SAME_STEP = 10, 100, 1.001
# A run that is replaced is at most one part in this many of the readings.
LONGEST_ONE_IN = 12
# This many readings on either side of a negative one may be noise too.
NOISE_MARGIN = 3


def normalise(values: Floats) -> tuple[Floats, float]:
    """The values scaled to lie near 1 and to be mostly positive, and the unit that does so.

    No square of the result overflows. Rounding to float32 makes equal those readings that differ
    only by the rounding of a subtraction, as differences of register totals do.
    """
    sample = values[:: max(1, len(values) // 251)]
    sample = abs(sample[abs(sample) > 0])
    unit = math.ldexp(0.5, math.frexp(quantile(sample, 0.5) or 1.0)[1])
    if np.count_nonzero(values < 0) > np.count_nonzero(values > 0):
        unit = -unit
    return in_unit(values, unit), unit


def in_unit(values: Floats, unit: float) -> Floats:
    with np.errstate(over="ignore", under="ignore"):
        scaled = np.minimum(np.maximum(values / unit, -1e30), 1e30)
        return scaled.astype(np.float32).astype(np.float64)


def quantile(values: Floats | Ints, share: float) -> float:
    """The quantile by nearest rank, or 0 with no values. It is much faster than `np.quantile`."""
    if not len(values):
        return 0.0
    rank, parted = _rank(len(values), share), values.copy()
    parted.partition(rank)
    return float(parted[rank])


def ranked_quantile(ranked: Floats, share: float) -> float:
    """The same of ascending values."""
    return float(ranked[_rank(len(ranked), share)]) if len(ranked) else 0.0


def _rank(count: int, share: float) -> int:
    return int(share * (count - 1) + 0.5)


def running_sum(values: Floats | Ints | Mask) -> Floats:
    """`result[stop] - result[start]` is the sum of `values[start:stop]`."""
    result = np.zeros(len(values) + 1)
    values.cumsum(out=result[1:])
    return result


def resolution_of(sizes: Floats) -> float:
    """The meter's last digit, from the ascending sizes of the steps between normalised readings.

    That is the smallest step which is common, or else the smallest of all. It is at most 1.
    """
    sizes = sizes[sizes.searchsorted(1e-6, "right") :]
    if not len(sizes):
        return 1.0
    # A few readings of noise, or in the wrong unit, lie off the meter's own grid.
    small, often = sizes[: len(sizes) // 3], max(COMMON_STEPS, len(sizes) // COMMON_ONE_IN)
    common = (small[often:] < SAME_STEP * small[:-often]).nonzero()[0]
    digit = sizes[common[0] if len(common) else 0]
    first, same, near = sizes.searchsorted([digit, digit * SAME_STEP, digit * 1.5]).tolist()
    # On a grid, the next larger step is twice as large.
    return float(min(digit if near - same < same - first else sizes[0], 1.0))


def log_steps(x: Floats) -> Floats:
    """The log of each reading's ratio to the one before; 0 unless both are positive."""
    logs = np.log(np.where(x > 0, x, np.nan))
    steps = np.zeros(len(x))
    np.subtract(logs[1:], logs[:-1], out=steps[1:])
    steps[np.isnan(steps)] = 0
    return steps


def is_idle(peak: float, median: float, resolution: float) -> bool:
    """Whether the peak is only a few counts of the last digit, as in an empty home."""
    return peak < (FLAT_IDLE_COUNTS if peak < FLAT_PEAK * median else IDLE_COUNTS) * resolution


class Span:
    """The normalised readings `x` of a series, without its holes, and statistics of them.

    A hole therefore neither splits nor ends a run. Every statistic comes from daily extremes or
    from quantiles, so that faults do not set the standard against which they are tested.
    """

    def __init__(self, series: Series, limits: Thresholds) -> None:
        self.series, self.limits = series, limits
        self.step = series.step
        self.per_day = series.per_day
        self.slots = (~np.isnan(series.values)).nonzero()[0]
        self.x, self.unit = normalise(series.values[self.slots])
        self.size = len(self.x)
        self.days = self.size / self.per_day
        # What a rule returns that finds nothing. It is shared, so no rule may change it.
        self.nothing = np.zeros(self.size, np.bool_)
        # Days are counted back from the newest reading, so that the last one is whole.
        self._day_starts = np.arange(self.size - self.per_day, -self.per_day, -self.per_day)[::-1]
        self._day_starts[:1] = 0

    def is_of(self, series: Series) -> bool:
        """Whether the series has exactly this span's readings, at the same times."""
        own = self.series
        return (own.start, own.step) == (series.start, series.step) and (
            own.values.tobytes() == series.values.tobytes()
        )

    def count(self, hours: float, least: int = 1) -> int:
        """The number of readings in so many hours, but at least `least`."""
        return max(least, math.ceil(hours * 3600 / self.step))

    def cover(self, starts: Ints, stops: Ints) -> Mask:
        return cover(self.size, starts, stops)

    def usual_top(self, values: Floats) -> float:
        """The height that `values` reach on one day in eight, and on at least three of six."""
        tops = np.sort(np.maximum.reduceat(values, self._day_starts))
        return float(tops[-min(1 + len(tops) // 3, max(3, len(tops) // USUAL_DAYS))])

    def days_with(self, mask: Mask) -> int:
        return int(np.count_nonzero(np.logical_or.reduceat(mask, self._day_starts)))

    def share_in_busiest(self, mask: Mask, hours: int) -> float:
        """The largest share of `mask` that falls in any `hours` consecutive hours of the day."""
        by_hour = np.bincount(self.hour[mask], minlength=24)
        return np.convolve(np.tile(by_hour, 2), np.ones(hours), "valid").max() / by_hour.sum()

    @cached_property
    def longest(self) -> int:
        """The most readings in a row that may be replaced. A longer change may be a true one."""
        return min(self.count(self.limits.longest_hours, 0), self.size // LONGEST_ONE_IN)

    @cached_property
    def hour(self) -> Ints:
        """The hour of the day in UTC. The rules ask only whether two readings share one."""
        return (self.series.start + self.slots * self.step) % DAY // 3600

    @cached_property
    def steps(self) -> Floats:
        """Each reading less the one before it; 0 for the first."""
        steps = np.zeros(self.size)
        np.subtract(self.x[1:], self.x[:-1], out=steps[1:])
        return steps

    @cached_property
    def usual_step(self) -> float:
        """The upper quartile of the steps' sizes, outside any noise."""
        if self.noise_band:
            return quantile(abs(self.steps[self.x > self.noise_band]), 0.75)
        return ranked_quantile(self._step_sizes, 0.75)

    @cached_property
    def resolution(self) -> float:
        return resolution_of(self._step_sizes)

    @cached_property
    def _step_sizes(self) -> Floats:
        return np.sort(abs(self.steps))

    @cached_property
    def log_steps(self) -> Floats:
        return log_steps(self.x)

    @cached_property
    def equal_runs(self) -> EqualRuns:
        return EqualRuns(self.x)

    @cached_property
    def negative_runs(self) -> tuple[Ints, Ints]:
        return runs(self.x < 0)

    @cached_property
    def median(self) -> float:
        return quantile(self.x, 0.5)

    @cached_property
    def peak(self) -> float:
        return self.usual_top(abs(self.x))

    @cached_property
    def level(self) -> float:
        """The root mean square of the readings, with those above the peak cut down to it."""
        sizes = np.minimum(abs(self.x), self.peak)
        return math.sqrt(sizes @ sizes / self.size)

    @cached_property
    def noise_band(self) -> float:
        """The bound of frequent noise that lies on both sides of zero; 0 if there is none."""
        negative = self.x < 0
        count = np.count_nonzero(negative)
        repeats = np.count_nonzero(negative[1:] & negative[:-1])
        if count < NOISE_SHARE * self.size or repeats > NOISE_REPEATS * count:
            return 0.0
        band = -NOISE_BAND * quantile(self.x[negative], 0.5)
        mirrored = np.count_nonzero((self.x > 0) & (self.x < band)) < 2 * count
        return band if mirrored and band < self.level else 0.0

    @cached_property
    def calm(self) -> Mask:
        """Positive readings that are not beside a negative one, and so are unlikely to be noise."""
        starts, stops = self.negative_runs
        return (self.x > self.noise_band) & ~self.cover(starts - NOISE_MARGIN, stops + NOISE_MARGIN)

    @cached_property
    def floor(self) -> float:
        """The usual lowest reading above zero; 0 if there is none."""
        lowest = -self.usual_top(np.where(self.calm, -self.x, -np.inf))
        return lowest if lowest < np.inf else 0.0

    @cached_property
    def steady(self) -> bool:
        """Whether zero is many steps away even at the floor, as on a feeder but not in a home."""
        least = max(STEADY_STEPS * self.usual_step, STEADY_COUNTS * self.resolution)
        return self.floor > least and self.floor > STEADY_SHARE * self.median

    @cached_property
    def idle(self) -> bool:
        return is_idle(self.peak, self.median, self.resolution)

    @cached_property
    def two_way(self) -> bool:
        """Whether the meter exports as well as imports."""
        starts, stops = self.negative_runs
        if len(starts) < FEWEST_EXPORTS:
            return False
        negative, lengths = self.x < 0, stops - starts
        # Noise changes sign like a coin, whereas export lasts, or keeps to its hours of the day.
        lasting = lengths[lengths >= self.count(EXPORT_HOURS, EXPORT_READINGS)]
        if self.steady:
            return len(lasting) >= max(FEWEST_EXPORTS, self.days / STEADY_EXPORT_EVERY_DAYS)
        if len(lasting) >= FEWEST_EXPORTS and lasting.sum() > EXPORT_SHARE * lengths.sum():
            return True
        days = self.days_with(negative)
        if days > max(FEW_DAYS, self.days / EXPORT_EVERY_DAYS) and not self.noise_band:
            return True
        needed = SUNNY_SHARE_ON_FEW_DAYS if days < FEW_DAYS else SUNNY_SHARE
        return days >= FEWEST_EXPORTS and self.share_in_busiest(negative, SUNNY_HOURS) >= needed
