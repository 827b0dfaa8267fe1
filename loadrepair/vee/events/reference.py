"""A meter's valid readings, in the forms that the tests for catch-ups and power cuts need."""

import math
from functools import cached_property

import numpy as np

from loadrepair.detect.span import quantile
from loadrepair.series import Floats, Mask, Series, or_zero

# The usual value of a slot is the mean at its time of day over this many days on either side.
USUAL_DAYS = 14
# Energy is expected in a slot if the meter flows at that time on this share of those days.
FLOWING_SHARE = 0.4
# A meter runs both ways if this share of its readings has the rarer sign.
TWO_WAY_SHARE = 0.02
# Values are compared by their logs above this share of the mean size, and as they are below it.
# A meter that runs both ways passes through zero, so it has a wider linear range.
LINEAR_RANGE, TWO_WAY_LINEAR_RANGE = 0.1, 1.0

# Sums over nearby days are products with this band matrix, for so many days at a time.
_DAYS_AT_ONCE = 64
_DAYS = np.arange(_DAYS_AT_ONCE + 2 * USUAL_DAYS)
_IS_NEARBY = (abs(_DAYS[:, None] - _DAYS) <= USUAL_DAYS).astype(float)


class Reference:
    """A meter's valid readings. `values` must hold at least one, and has NaN in all other slots."""

    def __init__(self, valid: Series) -> None:
        self.values, self.step, self.per_day = valid.values, valid.step, valid.per_day
        self.known = ~np.isnan(self.values)
        readings = self.values[self.known]
        self.level = float(abs(readings).sum()) / len(readings) or 1.0
        self._negatives, positives = np.count_nonzero(readings < 0), np.count_nonzero(readings > 0)
        self.has_zeros = self._negatives + positives < len(readings)
        self.two_way = min(self._negatives, positives) / len(readings) > TWO_WAY_SHARE
        self._linear = self.level * (TWO_WAY_LINEAR_RANGE if self.two_way else LINEAR_RANGE)

    def compress(self, values: Floats) -> Floats:
        """asinh(x / s), which is like a logarithm but takes zero and both signs."""
        return np.arcsinh(values / self._linear)

    def log_slope(self, value: float) -> float:
        """The log of the derivative of `compress`, which carries a density back to values."""
        return -math.log(math.hypot(value, self._linear))

    @cached_property
    def compressed(self) -> Floats:
        return self.compress(self.values)

    @cached_property
    def usual(self) -> Floats:
        return self.by_time_of_day(self.values)

    @cached_property
    def usual_size(self) -> Floats:
        """The usual size of each slot. It is zero where the meter reads zero on most days."""
        size = self.by_time_of_day(abs(self.values)) if self._negatives else self.usual
        if not self.has_zeros:
            return size
        flows = self.by_time_of_day(np.where(self.known, self.values != 0, np.nan))
        return size * (flows >= FLOWING_SHARE)

    @cached_property
    def resolution(self) -> float:
        """The last digit, taken as the first decile of the distances between distinct values."""
        return quantile(
            np.diff(np.unique(self.values[self.known].astype(np.float32))).astype(float), 0.1
        )

    def by_time_of_day(self, values: Floats) -> Floats:
        """The mean at each slot's time of day in the weeks around; the overall mean without any."""
        known = ~np.isnan(values)
        sums, counts = self._nearby_sums(or_zero(values)), self._nearby_sums(known)
        if counts.min() > 0:
            return sums / counts
        overall = values[known].mean() if known.any() else 0.0
        return np.where(counts > 0, sums / np.maximum(counts, 1), overall)

    def _nearby_sums(self, values: Floats | Mask) -> Floats:
        """For each slot, the sum of the values at its time of day within USUAL_DAYS."""
        days = np.zeros((-(-len(values) // self.per_day), self.per_day))
        days.ravel()[: len(values)] = values
        sums = np.empty_like(days)
        for first in range(0, len(days), _DAYS_AT_ONCE):
            low, own = max(first - USUAL_DAYS, 0), sums[first : first + _DAYS_AT_ONCE]
            around = days[low : first + _DAYS_AT_ONCE + USUAL_DAYS]
            np.matmul(_IS_NEARBY[first - low :][: len(own), : len(around)], around, out=own)
        return sums.ravel()[: len(values)]
