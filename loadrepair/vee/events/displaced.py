"""Catch-ups that are not simply the reading after their stretch.

A head-end may divide the energy over a few readings, post it a slot or two late, or stamp it at
the start of the stretch. These are rarer, so only readings beyond the meter's peak are tested.
"""

import numpy as np
from scipy.special import expit, logit

from loadrepair.detect.span import quantile
from loadrepair.series import Floats, Ints, Mask, Series, cover, or_zero, runs
from loadrepair.vee.events.catch_up_odds import CatchUpOdds
from loadrepair.vee.events.catch_ups import (
    LONG,
    SPREAD_CHANCE,
    SUSPECT_CHANCE,
    CatchUp,
    Stretches,
    register_evidence,
)
from loadrepair.vee.events.reference import Reference
from loadrepair.vee.totals import Totals

# The energy may come in any of this many readings after the stretch, or in the one before it.
REACH = 4
# Only readings above this quantile of the valid ones can hold it.
PEAK_QUANTILE = 0.999
# The chance of such a catch-up, before the readings are seen.
PRIOR = 0.02


def with_displaced(
    plain: list[CatchUp],
    values: Floats,
    valid: Series,
    stretches: Stretches,
    testable: Mask,
    totals: Totals | None,
) -> list[CatchUp]:
    """The `plain` catch-ups and the displaced ones, in order of time and none overlapping."""
    size, empty = len(values), stretches.gaps | stretches.faults
    starts, stops = runs(empty)
    is_long = (stops - starts) * valid.step >= LONG
    starts, stops = starts[is_long], stops[is_long]
    if not len(starts):
        return plain
    beside = cover(size, starts - 1, stops + REACH)
    others = abs(valid.values[~beside & ~np.isnan(valid.values)])
    usable = testable & ~empty
    # Counting the readings above the highest candidate is quicker than finding the peak.
    highest = abs(values[beside & usable]).max(initial=0)
    above = np.count_nonzero(others >= highest)
    if len(others) < valid.per_day or above > (1 - PEAK_QUANTILE) * len(others) + 2:
        return plain
    high = beside & usable & (abs(values) > quantile(others, PEAK_QUANTILE))
    if not high.any():
        return plain

    reference = Reference(valid.without(high))
    odds, found = CatchUpOdds(reference), plain
    counted = np.where(stretches.gaps, 0, or_zero(values))
    for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
        holders = _holders(high, usable, start, stop)
        if not len(holders) or not reference.usual_size[start:stop].any():
            continue
        first, end = min(start, int(holders[0])), max(stop, int(holders[-1]) + 1)
        overlapping = [other for other in found if other.start < end and other.stop > first]
        if any(other.start != first or other.stop > end for other in overlapping):
            continue
        total, largest = float(counted[first:end].sum()), holders[abs(values[holders]).argmax()]
        evidence = odds.log_ratio(first, end, total, largest, values[largest])
        evidence += register_evidence(totals, values, reference, first, counted[first:end])
        for earlier in overlapping:
            # The last high reading must also fit better as a share of the total than by itself.
            as_share = odds.log_ratio(first, end, total, end - 1, values[end - 1])
            as_share -= np.log(abs(counted[holders]).sum())
            evidence = min(
                evidence, as_share - odds.log_density(first, earlier.stop, earlier.total)
            )
        chance = expit(evidence + logit(PRIOR))
        if chance >= (SPREAD_CHANCE if overlapping else SUSPECT_CHANCE):
            kept = tuple(slot for slot in range(stop, end) if not high[slot])
            catch_up = CatchUp(first, end, total, chance >= SPREAD_CHANCE, int(largest), kept)
            found = [other for other in found if other not in overlapping] + [catch_up]
    return sorted(found, key=lambda catch_up: catch_up.start)


def _holders(high: Mask, usable: Mask, start: int, stop: int) -> Ints:
    """The slots that may hold the stretch's energy; none if that is just the one after it."""
    unbroken = np.logical_and.accumulate(usable[stop : stop + REACH])
    after = stop + np.flatnonzero(high[stop : stop + REACH] & unbroken)
    if len(after):
        return after if after[-1] > stop else after[:0]
    return np.array([start - 1]) if start and high[start - 1] else after
