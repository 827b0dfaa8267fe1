"""Drop-outs that read as noise around zero, tested one stretch at a time."""

import numpy as np

from loadrepair.detect.densities import log_normal
from loadrepair.detect.rules.crossing import crossing_noise, is_white
from loadrepair.detect.span import Span, running_sum
from loadrepair.series import Floats, Ints, Mask, runs

# Noise is at most this share of a steady meter's level, and half of it on any other.
LOUDEST = 0.25
# A reading under this share of the floor is near zero.
NEAR_ZERO = 0.25
# Readings on either side of a negative one that its noise may reach.
REACH = 12
# A dip is ragged if its mean step is over this share of its mean.
RAGGED = 0.3
# A fall is sudden if it starts from over this share of the floor, into a dip or into noise.
SUDDEN_DIP, SUDDEN_NOISE = 0.7, 0.6
# Log odds for noise: for each separate visit below zero, and for a sudden fall on a steady meter.
FLICKER_LOG_ODDS, SUDDEN_LOG_ODDS = 4, 10
# On a meter that exports, a dip is under the level divided by LEVEL_OVER_DIP, and lasts an hour and
# TWO_WAY_DIP_READINGS. Dips are usual there if they come more often than once in DIP_EVERY_DAYS.
LEVEL_OVER_DIP, TWO_WAY_DIP_READINGS, DIP_EVERY_DAYS = 100, 5, 14
# A meter is too coarse to show a dip if its floor is under this many counts of its last digit.
FINE_COUNTS = 10
# A reading of noise lies within this many standard deviations of zero.
DEVIATIONS = 3
# Negative readings belong to one stretch if they are at most this many readings apart.
GROUP_READINGS = 8
# The noise's width is estimated as if one more reading had this share of the loudest noise.
PRIOR_WIDTH = 0.15
# Dips below zero are common if there are more than COMMON_GROUPS, and one in GROUP_EVERY_DAYS.
COMMON_GROUPS, GROUP_EVERY_DAYS = 4, 8
# Noise then needs one of the LEAP_READINGS before it to be LEAP_WIDTHS times its width.
LEAP_READINGS, LEAP_WIDTHS = 3, 6
# Healthy readings are counted as alike within the noise's width divided by this.
WIDTH_OVER_BIN = 3
# The log odds that each further reading must bring to be likely noise, and to be certain noise.
LIKELY_GAIN, CERTAIN_GAIN = 0.5, 2


def find_noise(span: Span) -> tuple[Mask, Mask]:
    """Stretches of small readings on both sides of zero."""
    suspect, certain = np.zeros((2, span.size), np.bool_)
    for stretch, core, log_odds in crossing_noise(span) if span.two_way else _one_way_noise(span):
        if log_odds >= span.limits.noise_suspect:
            suspect[stretch] = True
            if log_odds >= span.limits.noise_replace and core.stop - core.start <= span.longest:
                certain[core] = True
    return suspect, certain


def find_dips(span: Span) -> tuple[Mask, Mask]:
    """Stretches near zero that keep their sign, as on a meter that cannot count backwards."""
    size = abs(span.x)
    starts, stops = runs(size < dip_limit(span))
    if not len(starts):
        return span.nothing, span.nothing
    # A lasting fall is the meter's new level.
    brief = (starts > 0) & (stops - starts <= span.count(span.limits.longest_hours))
    if span.two_way:
        # Such a meter passes through zero, and a battery may hold it there every day.
        brief &= stops - starts >= span.count(1, TWO_WAY_DIP_READINGS)
        brief &= np.count_nonzero(brief) <= max(2, span.days / DIP_EVERY_DAYS)
    suspect, certain = np.zeros((2, span.size), np.bool_)
    for start, stop in zip(starts[brief], stops[brief], strict=True):
        inside = size[start:stop]
        suspect[start:stop] = inside > 0
        # What stays on in a shutdown draws an even load.
        ragged = len(inside) < 3 or abs(np.diff(inside)).mean() > RAGGED * inside.mean()
        sudden = min([span.x[start - 1], *span.x[stop : stop + 1]]) > SUDDEN_DIP * span.floor
        if span.steady and ragged and sudden and len(inside) <= span.longest:
            certain[start:stop] = inside > 0
    return suspect, certain


def dip_limit(span: Span) -> float:
    """The size under which a reading is near zero; 0 if the meter is too coarse to tell."""
    if span.two_way:
        return span.level / LEVEL_OVER_DIP
    return span.floor * NEAR_ZERO if span.floor >= FINE_COUNTS * span.resolution else 0.0


def _one_way_noise(span: Span) -> list[tuple[slice, slice, float]]:
    """Each stretch of noise, the part of it that is certain, and its log odds."""
    x = span.x
    if not len(span.negative_runs[0]):
        return []
    loudest = LOUDEST * span.level * (1 if span.steady else 0.5)
    seeds = np.flatnonzero((x < 0) & (x > -DEVIATIONS * loudest))
    if not len(seeds) or not span.calm.any():
        return []
    healthy = np.sort(x[span.calm])
    # Negative readings belong together while few others, and only small ones, lie between them.
    large = running_sum(abs(x) > min(DEVIATIONS * loudest, span.noise_band or np.inf))
    apart = (np.diff(seeds) > GROUP_READINGS) | (np.diff(large[seeds]) > 0)
    groups = np.split(seeds, np.flatnonzero(apart) + 1)
    found = []
    for group in groups:
        stretch, core, sigma, support = _grow(span, group, healthy, PRIOR_WIDTH * loudest)
        if sigma > loudest or not is_white(x[stretch]):
            continue
        flickers = 1 + np.count_nonzero(np.diff(group) > 1)
        before = x[max(stretch.start - LEAP_READINGS, 0) : stretch.start + 1].max()
        log_odds = FLICKER_LOG_ODDS * flickers + len(group) + max(support, 0)
        if span.steady:
            # Such a meter falls into noise at once, but into export by degrees.
            is_sudden = x[stretch.start - 1] > SUDDEN_NOISE * span.floor
            log_odds += SUDDEN_LOG_ODDS if is_sudden else -SUDDEN_LOG_ODDS
        # Where dips below zero are common, only a leap from well above it counts.
        is_rare = len(groups) <= max(COMMON_GROUPS, span.days / GROUP_EVERY_DAYS)
        if is_rare or before > LEAP_WIDTHS * sigma or span.steady:
            found.append((stretch, core, float(log_odds)))
    return found


def _grow(
    span: Span, negatives: Ints, healthy: Floats, least_sigma: float
) -> tuple[slice, slice, float, float]:
    """Widen a group of negative readings for as long as noise explains its neighbours best.

    Returns the likely stretch, the sure one, the noise's width, and the log odds that the
    positive readings in it add.
    """
    low = max(negatives[0] - REACH, 0)
    near = span.x[low : negatives[-1] + 1 + REACH]
    first, last = negatives[0] - low, negatives[-1] + 1 - low

    def widened(gains: Floats) -> tuple[int, int]:
        back, on = np.argmax(running_sum(gains[:first][::-1])), np.argmax(running_sum(gains[last:]))
        return first - back, last + on

    start, stop = first, last
    for _ in range(2):
        inside = near[start:stop]
        # With few readings to go by, the noise may well be wider than it looks.
        sigma = float(np.sqrt((inside @ inside + least_sigma**2) / len(inside)))
        width = max(sigma / WIDTH_OVER_BIN, span.resolution)
        alike = np.searchsorted(healthy, near + width) - np.searchsorted(healthy, near - width)
        gains = log_normal(near, sigma) - np.log((alike + 0.5) / (len(healthy) * 2 * width))
        # Exact zeros have a rule of their own, which knows whether they are usual.
        gains[near == 0] = 0
        start, stop = widened(gains - LIKELY_GAIN)
    sure_start, sure_stop = widened(gains - CERTAIN_GAIN)
    support = gains[start:stop][near[start:stop] > 0].sum()
    return slice(low + start, low + stop), slice(low + sure_start, low + sure_stop), sigma, support
