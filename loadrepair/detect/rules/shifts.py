"""Stretches that keep the load's shape but have the wrong sign or scale."""

import math

import numpy as np

from loadrepair.detect.policy import Thresholds
from loadrepair.detect.span import Span, quantile
from loadrepair.series import Mask

# A wrong sign leaps from over the first share of the floor to under minus the second.
LEAP_FROM, LEAP_TO = 0.7, 0.5
# No export from panels lasts this many hours.
LONGEST_EXPORT_HOURS = 20
# A leap is at least this many times the usual largest one, both measured in logs.
UNUSUAL_LEAP = 1.5
# The log ratios of four statistics agree if their range is under SLOPE * |median's| + FLOOR.
AGREEMENT_SLOPE, AGREEMENT_FLOOR = 0.45, 0.2
# A later leap undoes one if it leaves under this share of it: on a steady meter, and on any other.
STEADY_LEFT_OVER, LEFT_OVER = 0.25, 0.5
# Up to STRETCH_DAYS of a stretch, and at least FEWEST_READINGS, are compared with the days before.
STRETCH_DAYS, FEWEST_READINGS, BASELINE_DAYS = 7, 4, 14


def find_wrong_signs(span: Span) -> tuple[Mask, Mask]:
    """Negative readings on a meter that does not export."""
    x, (starts, stops) = span.x, span.negative_runs
    if not len(starts) or span.two_way:
        return span.nothing, span.nothing
    # A long first run is the old sign, and what follows it the new one.
    keep = (starts > 0) | (stops < span.per_day)
    starts, stops = starts[keep], stops[keep]
    # Export begins by passing through zero; a steady meter that leaps across it is at fault.
    leaps = (
        span.steady & (x[starts - 1] > LEAP_FROM * span.floor) & (x[starts] < -LEAP_TO * span.floor)
    )
    # A mirrored load comes no closer to zero than the load.
    for run in np.flatnonzero(stops - starts >= span.count(LONGEST_EXPORT_HOURS)):
        leaps[run] |= -quantile(x[starts[run] : stops[run]], 0.9) > span.floor / 2
    certain = leaps & (stops - starts <= span.longest)
    return span.cover(starts, stops), span.cover(starts[certain], stops[certain])


def find_rescaled(span: Span) -> tuple[Mask, Mask]:
    """A leap by some factor after which the readings, divided by it, are the usual ones again."""
    suspect, certain = np.zeros((2, span.size), np.bool_)
    if span.two_way:
        return suspect, certain
    leaps = span.log_steps
    sizes = abs(leaps)
    edges = (sizes > leap_limit(span.usual_top(sizes), span.limits)).nonzero()[0]
    done = 0
    for start in edges.tolist():
        if start <= done or start < span.per_day:
            continue
        later = edges[edges > start]
        undone = abs(leaps[later] + leaps[start]) < abs(leaps[start]) * (
            STEADY_LEFT_OVER if span.steady else LEFT_OVER
        )
        stop = later[undone][0] if undone.any() else span.size
        factor = _common_factor(span, start, stop, leaps[start])
        if factor is None:
            continue
        done, size = stop, max(factor, 1 / factor)
        gross = size >= span.limits.scale_replace
        # Without a way back, only a change of unit is told from a true change of level.
        brief = stop < span.size and stop - start <= span.count(span.limits.longest_hours)
        if gross or brief:
            suspect[start:stop] = True
            certain[start:stop] = gross and brief and stop - start <= span.longest
    return suspect, certain


def leap_limit(usual_leap: float, limits: Thresholds) -> float:
    return max(math.log(limits.scale_suspect), UNUSUAL_LEAP * usual_leap)


def _common_factor(span: Span, start: int, stop: int, leap: float) -> float | None:
    """The one factor between a stretch and the same hours before it, if there is one.

    A load that is added or shed changes the lows by more than the highs, or flattens the shape.
    """
    inside = span.x[start : min(stop, start + STRETCH_DAYS * span.per_day)]
    if len(inside) < span.count(1, FEWEST_READINGS):
        return None
    hours = np.bincount(span.hour[start : start + len(inside)], minlength=24) > 0
    before = slice(max(start - BASELINE_DAYS * span.per_day, 0), start)
    usual = span.x[before][hours[span.hour[before]]]
    ours, theirs = (
        np.array(
            [quantile(v, 0.1), quantile(v, 0.5), quantile(v, 0.9), quantile(abs(np.diff(v)), 0.5)]
        )
        for v in (inside, usual)
    )
    if min(ours.min(), theirs.min()) <= 0:
        return None
    ratios = np.log(ours / theirs)
    tolerance = AGREEMENT_SLOPE * abs(ratios[1]) + AGREEMENT_FLOOR
    agree = np.ptp(ratios) < tolerance and abs(ratios[1] - leap) < abs(leap) / 2
    return float(np.exp(ratios[1])) if agree else None
