"""Readings far beyond the meter's peak, and brief jolts within its range."""

import numpy as np

from loadrepair.detect.span import Span, quantile
from loadrepair.series import Floats, Mask, runs

# Times the usual peak that no new appliance explains, however long it lasts.
GROSS = 100
# In an empty home a kettle or an oven, of up to so many counts, dwarfs all that came before.
APPLIANCE = 3000
# On a steady meter, a lasting level of this many times the usual peak is suspect.
LASTING = 10
# A steady meter's true peak is at most this many times the ninth decile of its readings.
PEAK_OVER_DECILE = 5
# A high load is regular if it comes on this share of the days, or within the same four hours.
REGULAR = 0.8
# The usual jolt is taken to be at least this share of the level.
LEAST_JOLT = 0.05
# A run is brief up to this many hours. On a steady meter it is brief up to the second number of
# hours, or up to the third number of readings.
BRIEF_HOURS, STEADY_BRIEF_HOURS, STEADY_BRIEF_READINGS = 0.25, 0.5, 3
# Frequent spikes raise the bar for replacing one by at most this factor.
MOST_RAISED = 4


def find_spikes(span: Span) -> tuple[Mask, Mask]:
    """Brief readings several times the usual peak, and longer ones that are far above it."""
    limits, size = span.limits, abs(span.x)
    peak = spike_reference(span)
    starts, stops = runs(size > limits.spike_suspect * peak)
    if peak == 0 or not len(starts):
        return span.nothing, span.nothing
    suspect, certain = np.zeros((2, span.size), np.bool_)
    # One appliance more can multiply the peak of a home, but not of a feeder.
    needed = limits.spike_replace * (1 if span.steady else 2)
    ceiling = APPLIANCE * span.resolution if span.idle else 0
    if span.steady:
        brief = span.count(STEADY_BRIEF_HOURS, STEADY_BRIEF_READINGS)
    else:
        brief = span.count(BRIEF_HOURS)
    for start, stop in zip(starts, stops, strict=True):
        run, length = slice(start, stop), stop - start
        if length <= brief:
            local = max(peak, _held_nearby(span, size, start, stop))
            suspect[run] = size[run] > limits.spike_suspect * local
            # The newest reading may be the first of a new level.
            factor = needed * (2 if stop == span.size else 1)
            bar = factor * max(local, min(span.peak, MOST_RAISED * peak))
        else:
            suspect[run] = size[run] > max((LASTING if span.steady else GROSS) * peak, ceiling)
            bar = GROSS * peak if stop < span.size else np.inf
        certain[run] = suspect[run] & (size[run] > max(bar, ceiling)) & (length <= span.longest)
    return suspect, certain


def spike_reference(span: Span) -> float:
    """The usual peak, or a lower bound where spikes come often enough to raise it."""
    size = abs(span.x)
    if not span.steady or span.idle or span.peak <= (cap := PEAK_OVER_DECILE * quantile(size, 0.9)):
        return span.peak
    # A pump on a quiet site runs nearly every day, or by a timer.
    high = size > cap
    regular = span.days_with(high) > REGULAR * span.days or span.share_in_busiest(high, 4) > REGULAR
    return span.peak if regular else cap


def find_jolts(span: Span) -> tuple[Mask, Mask]:
    """A lone reading far from both neighbours on a smooth meter. It may be true, so it stays."""
    if (usual := usual_jolt(span)) == np.inf:
        return span.nothing, span.nothing
    return jolt_heights(span.steps) > span.limits.jolt_suspect * usual, span.nothing


def jolt_heights(steps: Floats) -> Floats:
    """How far each reading lies above both its neighbours, or below both."""
    heights = np.zeros(len(steps))
    into, out = steps[:-1], steps[1:]
    heights[:-1] = np.minimum(abs(into), abs(out)) * (into * out < 0)
    return heights


def usual_jolt(span: Span) -> float:
    if not (span.steady or span.two_way) or span.idle:
        return np.inf
    return max(span.usual_top(jolt_heights(span.steps)), LEAST_JOLT * span.level)


def _held_nearby(span: Span, size: Floats, start: int, stop: int) -> float:
    """The level of the spike's own flanks, or one that is reached often in the day around it."""
    around = np.r_[size[max(start - span.per_day, 0) : start], size[stop : stop + span.per_day]]
    flanks = max(size[start - 1] if start else 0, size[stop] if stop < span.size else 0)
    return max(flanks, quantile(around, 0.9))
