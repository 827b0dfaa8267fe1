"""Values that no load explains, however often they come and however long they last.

The detectors learn a baseline from the readings, so a fault that is frequent enough becomes part
of it. These tests use no baseline. They look for error codes by their digits, and for readings
that are separated from all the others by orders of magnitude.
"""

import numpy as np

from loadrepair.detect.span import is_idle, quantile, ranked_quantile
from loadrepair.series import Floats, Mask, cover, run_lengths, runs
from loadrepair.vee.meter import Meter

# Full counters and rows of nines, shown with up to three decimals.
_COUNTERS = [2.0**bits - less for bits in (15, 16, 23, 24, 31, 32, 40, 48) for less in (0, 1, 2)]
_NINES = [10.0**digits - 1 for digits in range(4, 13)]
CODES = np.sort(np.outer([*_COUNTERS, *_NINES], [1, 0.1, 0.01, 0.001]), None)
# A code is absurd at this many times the other readings of its sign; at fewer if it recurs.
LONE_CODE, RECURRING_CODE = 5, 1.5
# With no other reading to compare, a code is absurd from this size.
LARGE_CODE = 9000
# These are codes on a meter that has no other negative reading, if they are so many counts of its
# last digit that rounding does not explain them.
NEGATIVE_CODES, NEGATIVE_CODE_COUNTS = (-1, -9, -99, -999), 50
# Any value is a code if it comes REPEATS times to the last digit, with no other reading within
# ALONE of it, at REPEATED times the 99th percentile. A true load would vary as the rest does.
REPEATS, ALONE, REPEATED = 3, 0.05, 4
# No meter reads this much in any unit, but fill values such as 1e20 and 3.4e38 do.
IMPOSSIBLE = 1e15
# Readings are absurd if they are at least GROSS times the highest of the others. Brief ones on a
# meter whose load varies need only be BRIEF times as high.
GROSS, BRIEF = 200, 15
# A load that leaps and keeps its shape is absurd from RESCALED times its level in the
# BASELINE_DAYS before.
RESCALED, BASELINE_DAYS = 20, 14
# A run is brief up to BRIEF_READINGS, and a load varies if its peak is VARIED times its median.
BRIEF_READINGS, VARIED = 2, 2.5
# On an even load, brief high readings are absurd only if they come at this many times of day. That
# rules out a timer, and a machine with no timer would leave partial intervals in the empty range.
UNTIMED_SLOTS = 6
# Any machine is GROSS times a standby load. So on an idle meter a value must also reach this many
# counts of the meter's last digit: the first number if it is brief, and the second if it lasts.
IDLE_BRIEF_COUNTS, IDLE_LASTING_COUNTS = 3e4, 1e6
# Of two levels, the one that a meter has shown for its FIRST_DAYS is taken as true, unless the
# other is more common and OVERWHELMING times lower.
FIRST_DAYS, OVERWHELMING = 3, 1e4
# A code is compared with this quantile of the other readings of its sign. If there are none, it is
# compared with the median size of the rest, divided by OTHER_SIGN.
CODE_QUANTILE, OTHER_SIGN = 0.999, 10
# A meter has no negative readings of its own if this quantile is not negative.
NEGATIVE_QUANTILE = 0.001
# The quantiles that stand for a meter's peak: in general, and where garbage may be frequent.
PEAK_QUANTILE, GARBAGE_QUANTILE = 0.99, 0.95
# A day is in the wrong unit if its lowest reading is over BRIEF / DAY_ALLOWANCE times the peak of a
# quiet day, which is this quantile of the daily peaks.
DAY_ALLOWANCE, QUIET_DAY_QUANTILE = 3, 0.1
# High readings look like codes if they take at most FEW_VALUES, and the rest over MANY_VALUES.
FEW_VALUES, MANY_VALUES = 3, 10
# The first days show the low level if under the first share of them is high, and the high level
# from the second share.
STARTS_LOW, STARTS_HIGH = 0.1, 0.9


class _Readings:
    """The values that are not yet known to be absurd. The tests share one sort of their sizes."""

    def __init__(self, values: Floats, per_day: int) -> None:
        self.values, self.per_day = values, per_day
        self.size = abs(values)
        self.size[values == 0] = np.nan
        self.ranked = np.sort(self.size[self.size > 0])

    def without(self, absurd: Mask | None) -> "_Readings":
        if absurd is None or not np.count_nonzero(absurd):
            return self
        return _Readings(np.where(absurd, np.nan, self.values), self.per_day)


def find_absurd(values: Floats, per_day: int, advances: Mask | None = None) -> Mask:
    """The absurd ones among `values`, which may hold NaN. `advances` marks those of a register.

    Each test sees what the earlier ones left, and returns None where it finds nothing.
    """
    rest = _Readings(values, per_day).without(abs(values) >= IMPOSSIBLE)
    for find_codes in (_error_codes, _negative_codes):
        rest = rest.without(find_codes(rest))
    if (repeated := _repeated_values(rest)) is not None:
        # A register's codes are in its reads. Equal advances are a steady load.
        rest = rest.without(repeated if advances is None else repeated & ~advances)
    for test in (_beyond_a_gap, _far_above_most, _rescaled_days):
        if len(rest.ranked) < 3 or rest.ranked[-1] < BRIEF * rest.ranked[0]:
            break
        rest = rest.without(test(rest))
    return np.isnan(rest.values) & ~np.isnan(values)


def grossly_rescaled(values: Floats, rescaled: Mask, per_day: int) -> Mask:
    """Those of the `rescaled` readings that are far too high, and the days that go on like them.

    The detector finds a leap after which the load keeps its shape. That is better evidence than
    size alone, so a smaller factor will do.
    """
    size, found = np.where(values == 0, np.nan, abs(values)), np.zeros(len(values), bool)

    def known(start: int, stop: int) -> Floats:
        part = size[max(start, 0) : stop][~found[max(start, 0) : stop]]
        return part[~np.isnan(part)]

    for start, stop in zip(*runs(rescaled), strict=True):
        before = known(start - BASELINE_DAYS * per_day, start)
        old, new = quantile(before, 0.5), quantile(known(start, stop), 0.5)
        if len(before) < FIRST_DAYS * per_day or new < RESCALED * old or _is_standby(before):
            continue
        end = stop
        while quantile(known(end, end + per_day), 0.5) > np.sqrt(old * new):
            end += per_day
        found[start : end + per_day] |= size[start : end + per_day] > 2 * before.max()
        found[start:stop] = True
    return found


def beyond_limits(values: Floats, meter: Meter) -> Mask:
    low = -np.inf if meter.min_value is None else meter.min_value
    return (values < low) | (values > (np.inf if meter.max_value is None else meter.max_value))


def is_error_code(values: Floats) -> Mask:
    """Whether each value has the digits of an error code. A true reading can have them too."""
    size = abs(values)
    # The tolerance lets a code pass through a 32-bit float.
    nearest = CODES[np.searchsorted(CODES[:-1], size * (1 - 1e-7))]
    return abs(size - nearest) <= 1e-7 * nearest


def _error_codes(readings: _Readings) -> Mask | None:
    values, ranked = readings.values, readings.ranked
    # This is wider than the tolerance of `is_error_code`, and takes no pass over the readings.
    if (ranked.searchsorted(CODES * (1 - 1e-6)) == ranked.searchsorted(CODES * (1 + 1e-6))).all():
        return None
    coded = is_error_code(values)
    found = np.zeros(len(values), bool)
    others = values[~coded & ~np.isnan(values)]
    for code in np.unique(values[coded]):
        same = values == code
        if not others.any():
            found |= same & (abs(code) >= LARGE_CODE)
            continue
        same_sign = abs(others[others * code > 0])
        # On a meter that never has its sign, a code stands out even at the size of the load.
        top = (
            quantile(same_sign, CODE_QUANTILE)
            if len(same_sign)
            else quantile(abs(others), 0.5) / OTHER_SIGN
        )
        is_standby = abs(code) < LARGE_CODE and _is_standby(abs(others[others != 0]))
        needed = GROSS if is_standby else RECURRING_CODE if same.sum() > 1 else LONE_CODE
        found |= same & (abs(code) > needed * top)
    return found


def _negative_codes(readings: _Readings) -> Mask | None:
    values = readings.values
    if not np.count_nonzero(values <= max(NEGATIVE_CODES)):
        return None
    coded = np.isin(values, NEGATIVE_CODES)
    others = values[~coded & ~np.isnan(values)]
    if not coded.any() or not others.any() or quantile(others, NEGATIVE_QUANTILE) < 0:
        return None
    return coded & (-values >= NEGATIVE_CODE_COUNTS * _resolution(others[others > 0]))


def _repeated_values(readings: _Readings) -> Mask | None:
    """Codes whose digits are the maker's own, such as 888 or 1234.5."""
    size, ranked = readings.size, readings.ranked
    # The readings fall into groups with a distance between them. A code is a group of one value.
    breaks = (ranked[1:] > (1 + ALONE) * ranked[:-1]).nonzero()[0] + 1
    edges = np.concatenate([[0], breaks, [len(ranked)]])
    counts = edges[1:] - edges[:-1]
    if len(counts) < 2:
        return None
    levels = ranked[edges[:-1]]
    is_repeated = (counts >= REPEATS) & (levels == ranked[edges[1:] - 1])
    others = ranked[(~is_repeated).repeat(counts)]
    top = ranked_quantile(others, PEAK_QUANTILE)
    levels = levels[is_repeated & (levels >= REPEATED * top)]
    if not len(levels) or len(np.unique(others)) < REPEATS:
        return None
    found = np.zeros(len(size), bool)
    for level in levels:
        starts, stops = runs(size == level)
        # A charger that holds the whole site at its limit does so for hours, time and again.
        is_machine = np.count_nonzero(stops - starts > BRIEF_READINGS) >= REPEATS
        if not (is_machine and level < BRIEF * top):
            found |= size == level
    return found & (not found.any() or not _is_standby(size[~found & (size > 0)]))


def _beyond_a_gap(readings: _Readings) -> Mask | None:
    """The readings above the lowest empty range of magnitudes that no appliance can explain."""
    size, ranked, per_day = readings.size, readings.ranked, readings.per_day
    for cut in (ranked[1:] >= BRIEF * ranked[:-1]).nonzero()[0] + 1:
        low, least = ranked[:cut], ranked[cut]
        high, ratio = size >= least, least / low[-1]
        is_brief = run_lengths(high).max() <= BRIEF_READINGS
        if _is_standby(low):
            counts = IDLE_BRIEF_COUNTS if is_brief else IDLE_LASTING_COUNTS
            is_absurd = ratio >= GROSS and least >= counts * _resolution(low)
        else:
            is_varied = low[-1] >= VARIED * low[cut // 2]
            is_untimed = len(np.unique(np.flatnonzero(high) % per_day)) >= UNTIMED_SLOTS
            is_absurd = ratio >= GROSS or (
                is_brief and cut >= per_day and (is_varied or is_untimed)
            )
        if is_absurd and _is_intruder(size, high, ratio, per_day):
            return high
    return None


def _far_above_most(readings: _Readings) -> Mask | None:
    """Brief garbage of all magnitudes, which leaves no empty range."""
    size, ranked = readings.size, readings.ranked
    top = ranked_quantile(ranked, GARBAGE_QUANTILE)
    if (
        ranked[-1] <= GROSS * top
        or len(ranked) < readings.per_day
        or _is_standby(ranked[ranked <= top])
    ):
        return None
    return (size > GROSS * top) & (run_lengths(size > BRIEF * top) <= BRIEF_READINGS)


def _rescaled_days(readings: _Readings) -> Mask | None:
    """Days in the wrong unit. A home's lowest such reading can be close to its true peak."""
    size, per_day = readings.size, readings.per_day
    firsts = np.arange(0, len(size), per_day)
    lows, highs = np.fmin.reduceat(size, firsts), np.fmax.reduceat(size, firsts)
    if not np.fmax.reduce(lows) >= BRIEF * np.fmin.reduce(highs):
        return None
    # No reading of such a day comes near the peak of an ordinary one.
    wrong = lows > np.nanquantile(highs, QUIET_DAY_QUANTILE) * BRIEF / DAY_ALLOWANCE
    starts, stops = runs(wrong)
    near = cover(len(size), (starts - 1) * per_day, (stops + 1) * per_day)
    inside, usual = size[wrong.repeat(per_day)[: len(size)]], size[~near & ~np.isnan(size)]
    if not wrong.any() or len(usual) < per_day or _is_standby(usual):
        return None
    deciles = [0.1, 0.5, 0.9]
    ratio = (np.nanquantile(inside, deciles) / np.quantile(usual, deciles)).min()
    high = near & (size > 2 * quantile(usual, PEAK_QUANTILE))
    return high if ratio >= GROSS and _is_intruder(size, high, ratio, per_day) else None


def _is_intruder(size: Floats, high: Mask, ratio: float, per_day: int) -> bool:
    """Whether the high readings are the fault, and not the low ones."""
    order = high[~np.isnan(size)]
    first_days = order[: FIRST_DAYS * per_day]
    if (
        len(np.unique(size[high])) <= FEW_VALUES
        and len(np.unique(size[~high & ~np.isnan(size)])) > MANY_VALUES
    ):
        return ratio >= OVERWHELMING or order.mean() < 0.5 or not first_days.all()
    if order.mean() < 0.5:
        return ratio >= OVERWHELMING or first_days.mean() < STARTS_HIGH
    return len(order) > len(first_days) and first_days.mean() < STARTS_LOW


def _is_standby(sizes: Floats) -> bool:
    return is_idle(quantile(sizes, PEAK_QUANTILE), quantile(sizes, 0.5), _resolution(sizes))


def _resolution(sizes: Floats) -> float:
    """The last digit, taken as the first decile of the distances between distinct values.

    Unlike in `Reference.resolution`, zero counts as a value, so one size alone has a distance too.
    """
    return quantile(np.diff(np.unique(sizes.astype(np.float32)), prepend=0).astype(float), 0.1)
