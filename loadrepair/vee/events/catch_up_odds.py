"""How much likelier a reading is as a catch-up than as an ordinary reading.

Let c be the reading that follows a stretch of n slots, whose own values sum to s.

- As a catch-up, (s + c) / (n + 1) is the mean of the n + 1 slots. Its density is a Student's t,
  fitted to the same hours on other days and regressed on the readings on both sides.
- As an ordinary reading, c is one step away from the reading after it. Its density is a kernel
  estimate from the meter's own steps, weighted towards that level and that time of day.

Both are worked out on compressed values, and the result is the log of their ratio.
"""

import math
from functools import lru_cache

import numpy as np

from loadrepair.detect.densities import log_student, student
from loadrepair.detect.span import running_sum
from loadrepair.series import Floats, Ints, or_zero
from loadrepair.vee.events.reference import Reference

# Other days within this many count as samples. The same weekday has SAME_WEEKDAY times the weight.
REACH_DAYS, SAME_WEEKDAY = 28, 3.0
# With fewer such days, windows at any time of day are used.
FEWEST_DAYS = 5
# The readings on each side of a stretch whose mean is the regressor.
FLANK_READINGS = 2
# The least scale of either density, and the catch-up's scale when there is no sample at all.
LEAST_SCALE, UNKNOWN_SCALE = 0.02, 0.7
# A step counts less the further its time of day is, with this deviation in hours, down to a floor.
HOURS_APART, OTHER_HOURS = 1.5, 0.05
# The kernel's width as a share of the steps' mean size.
BANDWIDTH = 0.35
# The density of a spike, which explains a reading that fits neither.
SPIKE_DENSITY = 2e-5
# A window is a sample if at least this share of it is valid readings.
LEAST_VALID = 0.6
# The catch-up's scale is SCALE_FACTOR times the fit's mean absolute error. With n samples, its
# square is raised by the share FIT_UNCERTAINTY / n.
SCALE_FACTOR, FIT_UNCERTAINTY = 1.1, 4
# With few steps, the kernel is widened by FEW_STEPS_FACTOR / n ** (1/5), as in Silverman's rule.
FEW_STEPS_FACTOR = 3
# A step's kernel is at least its size divided by STEP_OVER_WIDTH, and is a Student's t with
# KERNEL_FREEDOM degrees of freedom.
STEP_OVER_WIDTH, KERNEL_FREEDOM = 8, 3

# The days that are compared, counted from the stretch's own, which comes first and has no weight.
_DAYS = np.r_[0, -REACH_DAYS:0, 1 : REACH_DAYS + 1]
_IS_OTHER = _DAYS != 0
_DAY_WEIGHTS = np.where(_DAYS % 7, 1, SAME_WEEKDAY)


class CatchUpOdds:
    def __init__(self, reference: Reference) -> None:
        self._reference = reference
        self._sums = running_sum(or_zero(reference.values))
        self._known = reference.known.nonzero()[0]

    def log_ratio(self, start: int, stop: int, total: float, slot: int, reading: float) -> float:
        """The log ratio if `slot` has `reading`, and slots `start` up to `stop` sum to `total`."""
        as_reading = math.log(self._density_of_reading(slot, reading) + SPIKE_DENSITY)
        as_reading += self._reference.log_slope(reading)
        return float(self.log_density(start, stop, total) - as_reading)

    def log_density(self, start: int, stop: int, total: float) -> float:
        """The log density that the true values of these slots sum to `total`."""
        mean = total / (stop - start)
        slope = self._reference.log_slope(mean) - math.log(stop - start)
        return float(self._log_density_of_mean(start, stop, mean) + slope)

    def _log_density_of_mean(self, start: int, stop: int, mean: float) -> float:
        reference = self._reference
        means, flanks = self._windows(start, stop, reference.per_day)
        weights = _DAY_WEIGHTS
        if np.count_nonzero(~np.isnan(means[1:])) < FEWEST_DAYS:
            means, flanks = self._windows(start, stop, max((stop - start) // 2, 1))
            weights = np.ones(len(_DAYS))
        usable, own = ~np.isnan(means + flanks) & _IS_OTHER, float(flanks[0])
        observed = float(reference.compress(np.array(mean)))
        if np.count_nonzero(usable) < FEWEST_DAYS:
            centre = reference.compress(reference.usual[start:stop].mean())
            return float(log_student(observed - centre, UNKNOWN_SCALE))
        means, flanks, weights = means[usable], flanks[usable], weights[usable]
        weights /= weights.sum()
        centre, usual = weights @ means, weights @ flanks
        means, flanks, own = means - centre, flanks - usual, 0 if math.isnan(own) else own - usual
        spread = weights @ flanks**2 + LEAST_SCALE**2
        slope = min(max(weights @ (flanks * means) / spread, 0), 1)
        scale = SCALE_FACTOR * (weights @ abs(means - slope * flanks))
        # The fit is less certain with few samples, and far from them.
        scale *= math.sqrt(1 + (FIT_UNCERTAINTY + own**2 / spread) / len(means))
        return float(log_student(observed - centre - slope * own, max(scale, LEAST_SCALE)))

    def _windows(self, start: int, stop: int, day: int) -> tuple[Floats, Floats]:
        """The means of these slots and of their flanks on each of _DAYS, `day` slots apart."""
        edges = np.array([start - FLANK_READINGS, start, stop, stop + FLANK_READINGS])
        before, inside, after = self._means(edges[:, None] + day * _DAYS)
        return inside, (np.fmax(before, after) + np.fmin(before, after)) / 2

    def _means(self, edges: Ints) -> Floats:
        """The compressed means between rows of edges; NaN where too few readings are valid."""
        sums, counts = self._sums.take(edges, mode="clip"), self._known.searchsorted(edges)
        counts = counts[1:] - counts[:-1]
        is_valid = counts >= LEAST_VALID * (edges[1:] - edges[:-1])
        return self._reference.compress((sums[1:] - sums[:-1]) / np.where(is_valid, counts, np.nan))

    def _density_of_reading(self, slot: int, reading: float) -> float:
        reference, per_day = self._reference, self._reference.per_day
        x = reference.compressed
        # The step is taken from the nearest valid reading: the next one, if it has arrived.
        place = int(self._known.searchsorted(slot))
        near = self._known[max(place - 1, 0) : place + 2].tolist()
        if not (lags := [other - slot for other in reversed(near) if other != slot]):
            return np.inf
        lag, reach = min(lags, key=abs), REACH_DAYS * per_day
        first, stop = max(slot - reach, -lag, 0), min(slot + reach, len(x) - max(lag, 0))
        levels = x[first + lag : stop + lag]
        steps = x[first:stop] - levels
        steps[slot - first] = np.nan
        usable = ~np.isnan(steps)
        steps, levels = steps[usable], levels[usable]
        if len(steps) < FEWEST_DAYS:
            return np.inf
        weights = _hour_weights(per_day)[reach + first - slot : reach + stop - slot][usable]
        deviations = levels - levels.sum() / len(levels)
        alike = math.sqrt(deviations @ deviations / len(levels)) / 2 + LEAST_SCALE
        weights /= alike**2 + (levels - x[slot + lag]) ** 2
        weights /= weights.sum()
        widening = max(1, FEW_STEPS_FACTOR / len(steps) ** 0.2)
        width = BANDWIDTH * float(weights @ abs(steps - weights @ steps)) * widening
        observed = reference.compress(np.array(reading)) - x[slot + lag]
        # Large steps are rare, so each has to stand for a wider range.
        widths = np.maximum(abs(steps) / STEP_OVER_WIDTH, max(width, LEAST_SCALE))
        return float(weights @ student(observed - steps, widths, KERNEL_FREEDOM))


@lru_cache(maxsize=8)
def _hour_weights(per_day: int) -> Floats:
    """The weight of each step within REACH_DAYS of a slot, by its time of day."""
    hours = ((np.arange(per_day) + per_day // 2) % per_day - per_day // 2) * 24 / per_day
    return np.tile(np.exp(-0.5 * (hours / HOURS_APART) ** 2) + OTHER_HOURS, 2 * REACH_DAYS)
