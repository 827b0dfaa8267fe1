"""Which slots should have a value at all, before any reading is tested."""

from dataclasses import dataclass

import numpy as np

from loadrepair.grid import Period, are_totals
from loadrepair.series import DAY, Floats, Mask, cover, longer_than, runs
from loadrepair.vee.case import LONGEST_LISTED_GAP, Case
from loadrepair.vee.totals import Totals

# So many equal distances in a row may show a coarser step. Among the newest readings fewer will
# do, since more are to come. Both were chosen by hand.
INNER_DISTANCES, NEWEST_DISTANCES = 7, 2


@dataclass(frozen=True)
class Coverage:
    """Each mask has an entry for each slot."""

    first: int
    stop: int  # After the last reading, or the last register read that stands in for readings.
    in_service: Mask
    silent: Mask  # After `stop`, and due an estimate.
    holes: Mask  # No value, though there should be one. This includes the silent slots.
    in_outage: Mask  # No value, in an outage that a person entered.
    no_supply: Mask  # Wholly within such an outage.
    some_supply_lost: Mask
    other_step: Mask
    metered: Mask  # Between two register reads whose advance is known.

    @classmethod
    def of(cls, case: Case, values: Floats, totals: Totals | None) -> "Coverage":
        size, absent = len(values), np.isnan(values)
        in_service = case.meter.in_service(case.raw.stamps)
        metered = totals.covered(size) if totals else np.zeros(size, bool)
        first, stop = _extent(case, absent, metered)
        silent = _silence(case, ~absent | metered, stop) & in_service
        empty = silent.copy()
        empty[first:stop] = (absent & in_service)[first:stop]
        no_supply, some_supply_lost = outage_slots(case)
        holes = empty & ~no_supply
        holes &= metered | ~longer_than(holes, LONGEST_LISTED_GAP // case.raw.step)
        return cls(
            first,
            stop,
            in_service,
            silent,
            holes,
            empty & no_supply,
            no_supply,
            some_supply_lost,
            _other_step(case, values),
            metered,
        )


def outage_slots(case: Case) -> tuple[Mask, Mask]:
    """The slots wholly within an outage, and those that one touches."""
    size, step = len(case.raw), case.raw.step
    if not case.outages:
        return np.zeros(size, bool), np.zeros(size, bool)
    starts, ends = (np.array(case.outages, np.int64) - case.raw.start).T
    first = -(-starts // step)
    within = cover(size, first, np.maximum(first, ends // step))
    return within, cover(size, starts // step, -(-ends // step))


def _extent(case: Case, absent: Mask, metered: Mask) -> tuple[int, int]:
    """Register reads extend the readings, except where more readings may be on their way."""
    first, stop = case.extent(case.present | ~absent)
    raw, now = case.raw, case.now
    if now is not None and metered[max(raw.index(now + DAY), 0) :].any():
        metered = metered & (raw.stamps < now)
    slots = np.flatnonzero(metered)
    if not len(slots):
        return first, stop
    is_awaited = now is not None and now - (raw.start + stop * raw.step) <= case.meter.grace
    if is_awaited and case.present.any():
        return min(first, int(slots[0])), stop
    return min(first if stop else len(raw), int(slots[0])), max(stop, int(slots[-1]) + 1)


def _silence(case: Case, accounted: Mask, stop: int) -> Mask:
    """The slots after the last reading that are due an estimate."""
    silent = np.zeros(len(accounted), bool)
    if case.now is not None and accounted[:stop].any():
        raw, meter = case.raw, case.meter
        last_value_ends = raw.start + (np.flatnonzero(accounted[:stop])[-1] + 1) * raw.step
        until = min(case.now, meter.in_service_until or case.now)
        is_late = raw.start + stop * raw.step + meter.grace < case.now
        if is_late and until <= last_value_ends + meter.max_gap:
            silent[stop : max((until - raw.start) // raw.step, 0)] = True
    return silent


def _other_step(case: Case, values: Floats) -> Mask:
    """Where each reading covers several slots, so that filling in would count twice."""
    found = np.zeros(len(values), bool)
    held = (~np.isnan(case.raw.values)).nonzero()[0]
    distances = held[1:] - held[:-1]
    coarse = (distances[1:] == distances[:-1]) & (distances[1:] > 1)
    if case.meter.is_power or not coarse.any():
        return found
    stamps, step = case.raw.stamps[held], case.raw.step
    has_fine = np.count_nonzero(distances == 1) >= case.raw.per_day
    for start, stop in zip(*runs(coarse), strict=True):
        first, last, count = held[start], held[stop + 1], stop + 1 - start
        if not has_fine:
            found[first:last] |= last - first >= 7 * case.raw.per_day
        elif count >= (NEWEST_DISTANCES if last == held[-1] else INNER_DISTANCES):
            run = Period(stamps[start], stamps[stop + 1], distances[start] * step, 0)
            found[first:last] |= are_totals(run, step, stamps, values[held])
    return found
