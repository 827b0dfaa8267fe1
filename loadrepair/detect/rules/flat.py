"""Runs of equal readings: zero drop-outs and stuck values."""

import numpy as np

from loadrepair.detect.span import Span, quantile, running_sum
from loadrepair.series import Mask, runs

# A run of a value that this share of the other readings has too is often right, and so stays.
COMMON = 0.1
# A run is usual if this many other runs of its value are at least half as long.
PRECEDENTS = 3
# A meter whose floor is within this many counts of its last digit reaches zero by itself.
TOUCHING_COUNTS = 2.5
# A reading beside a run of zeros is a partial interval if it is under this share of the floor.
PARTIAL_SHARE = 0.7
# Zeros are unusual in an hour of the day in which at most this share of the readings is zero.
ODD_HOUR_SHARE = 0.06
# Two values count as the same level if they differ by at most this share.
SAME_LEVEL = 0.002
# On a meter that is often at zero, a suspect run lasts at least this many hours. On one that only
# touches zero, it lasts the second number. Neither these nor a stuck run has under FEWEST_READINGS.
OFTEN_ZERO_HOURS, TOUCHING_HOURS, FEWEST_READINGS = 2, 0.75, 3
# Where zeros are common, a run is replaced if it is LONG_RUN times this quantile of their lengths.
LONG_RUN, LONG_RUN_QUANTILE = 4, 0.8
# Zeros at an unusual hour are suspect unless such a run comes once in this many days.
ODD_RUN_DAYS = 5
# Runs of zeros form a cluster if more than CLUSTER_RUNS lie within CLUSTER_DAYS of one of them.
CLUSTER_RUNS, CLUSTER_DAYS = 3, 2
# A meter is often at zero if it is so on FEWEST_ZERO_DAYS, and on one day in ZERO_EVERY_DAYS (on a
# steady meter, one in STEADY_ZERO_EVERY_DAYS). In a short history, ZERO_DAYS_SHARE of it will do.
FEWEST_ZERO_DAYS, ZERO_EVERY_DAYS, STEADY_ZERO_EVERY_DAYS, ZERO_DAYS_SHARE = 5, 5, 3, 0.6
# Values within this many counts of the last digit are also the same level.
SAME_LEVEL_COUNTS = 1.5
# The repeats at the ends of a stuck run are kept while they are at least this likely by chance.
TRUE_REPEAT_CHANCE = 0.1
# The baseline stores this many evenly ranked values, and those of this many of the longest runs.
SAMPLE_VALUES, SAMPLE_LONG_RUNS = 12, 40
# Another week has the same run of zeros if more than this share of those slots is zero.
WEEKLY_SHARE = 0.8


def find_zeros(span: Span) -> tuple[Mask, Mask]:
    """Runs of exact zeros that are unusual for this meter, by their length or by their hour."""
    zero = span.x == 0
    starts, stops = runs(zero)
    if not len(starts):
        return zero, zero
    lengths = stops - starts
    precedents = len(lengths) - 1 - np.searchsorted(np.sort(lengths), lengths / 2)
    touches = span.two_way or span.floor <= TOUCHING_COUNTS * span.resolution
    if often_zero(span):
        shortest = span.count(OFTEN_ZERO_HOURS, FEWEST_READINGS)
        suspect = (precedents < PRECEDENTS) & (lengths >= shortest)
        # Many brief zeros do not make hours of them usual.
        is_long = lengths > LONG_RUN * quantile(lengths, LONG_RUN_QUANTILE)
        certain = suspect & (not touches) & is_long
        certain &= lengths.sum() - lengths <= COMMON * span.size
        odd = running_sum(odd_zero_hours(span)[span.hour])
        suspect |= (odd[stops] - odd[starts] >= shortest) & (precedents < span.days / ODD_RUN_DAYS)
    else:
        suspect = lengths >= (span.count(TOUCHING_HOURS, FEWEST_READINGS) if touches else 1)
        # A home that stands empty for a week is often at zero in that week alone.
        reach = CLUSTER_DAYS * span.per_day
        nearby = np.searchsorted(starts, stops + reach) - np.searchsorted(stops, starts - reach)
        suspect &= span.steady | (nearby <= CLUSTER_RUNS) | (precedents < PRECEDENTS)
        certain = (lengths > 1) | span.steady
    suspect &= lengths >= span.count(span.limits.zero_minutes / 60)
    # Zeros from the very start are a meter that was not yet in use.
    suspect &= starts > 0
    for run in np.flatnonzero(suspect):
        suspect[run] = not _weekly(span, zero, starts[run], stops[run])
    certain &= suspect & (lengths <= span.longest)
    if certain.any() and not (span.steady or touches):
        # A power cut begins and ends within an interval, which then reads low. Its zeros are true.
        flanks = np.minimum(span.x[starts - 1], span.x[np.minimum(stops, span.size - 1)])
        certain &= (flanks <= 0) | (flanks > PARTIAL_SHARE * span.floor)
    return span.cover(starts[suspect], stops[suspect]), span.cover(starts[certain], stops[certain])


def often_zero(span: Span) -> bool:
    """Whether zeros are part of the baseline: they come on many days, or fill half the time."""
    zero = span.x == 0
    if not zero.any():
        return False
    spells = min(len(runs(zero)[0]), span.days_with(zero))
    every = STEADY_ZERO_EVERY_DAYS if span.steady else ZERO_EVERY_DAYS
    enough = min(max(2, span.days * ZERO_DAYS_SHARE), max(FEWEST_ZERO_DAYS, span.days / every))
    return bool(spells >= enough or 2 * np.count_nonzero(zero) > span.size)


def odd_zero_hours(span: Span) -> Mask:
    """The hours of the day in which a meter that is often at zero hardly ever is."""
    zeros = np.bincount(span.hour[span.x == 0], minlength=24)
    return zeros <= ODD_HOUR_SHARE * np.bincount(span.hour, minlength=24)


def find_stuck(span: Span) -> tuple[Mask, Mask]:
    """Runs of one value that are too long to be chance. The first reading is taken as true.

    The evidence against a run of n readings is -(n - 1) ln p, where p is the chance that a
    reading at that level repeats.
    """
    limits = span.limits
    equal = span.equal_runs
    starts, lengths, values = equal.starts, equal.lengths, equal.values
    shortest = span.count(limits.stuck_minutes / 60, FEWEST_READINGS)
    long = ((lengths >= shortest) & (values != 0)).nonzero()[0]
    suspect, certain = np.zeros((2, span.size), np.bool_)
    if not len(long):
        return suspect, certain
    chances = equal.repeat_chance(long)
    evidence = (lengths[long] - 1) * -np.log(chances)
    for index in np.flatnonzero(evidence >= limits.stuck_suspect):
        run, chance = long[index], chances[index]
        # A heater at full power or a standby load rests on the same value time and again.
        tolerance = max(SAME_LEVEL * abs(values[run]), SAME_LEVEL_COUNTS * span.resolution)
        alike = abs(values - values[run]) <= tolerance
        precedents = np.count_nonzero(lengths[alike] >= lengths[run] / 2) - 1
        if precedents >= PRECEDENTS:
            continue
        start, stop = starts[run] + 1, starts[run] + lengths[run]
        suspect[start:stop] = True
        common = lengths[values == values[run]].sum() - lengths[run] > COMMON * span.size
        if evidence[index] >= limits.stuck_replace and precedents < 2 and not common:
            # Where a value repeats by itself, the repeats at either end may well be true.
            margin = int(np.log(TRUE_REPEAT_CHANCE) / np.log(chance))
            certain[start + margin : stop - margin] = stop - start <= span.longest
    return suspect, certain


def usual_runs(span: Span) -> list[list[float]]:
    """For sample values: the value, its chance of a repeat, and its fourth longest run."""
    equal = span.equal_runs
    spread = equal.order[np.linspace(0, len(equal.order) - 1, SAMPLE_VALUES).astype(np.int64)]
    long = (equal.lengths > 2).nonzero()[0]
    longest = long[(-equal.lengths[long]).argsort(kind="stable")[:SAMPLE_LONG_RUNS]]
    chosen = np.concatenate([spread, longest])
    values, firsts = np.unique(equal.values[chosen], return_index=True)
    chosen = chosen[firsts]
    chances = equal.repeat_chance(chosen).round(5)
    columns = values.tolist(), chances.tolist(), equal.nth_longest(chosen, 4)
    return [list(row) for row in zip(*columns, strict=True)]


def _weekly(span: Span, zero: Mask, start: int, stop: int) -> bool:
    """Whether the same hours are at zero in most other weeks, as in a works closed on Sundays."""
    weeks = np.array([-3, -2, -1, 1, 2, 3])[:, None]
    slots = span.slots[start:stop] + weeks * 7 * span.per_day
    found = np.minimum(np.searchsorted(span.slots, slots), span.size - 1)
    seen = span.slots[found] == slots
    alike = (zero[found] & seen).sum(axis=1) > WEEKLY_SHARE * seen.sum(axis=1)
    return bool(alike.sum() > seen.any(axis=1).sum() / 2)
