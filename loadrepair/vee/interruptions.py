"""Finding a meter's runs of zeros and holes, and keeping those that are power cuts at zero."""

from dataclasses import replace

import numpy as np

from loadrepair.series import Ints, Mask, cover, runs
from loadrepair.vee.case import Case
from loadrepair.vee.events.power_cuts import Company, Interruption, partial_log_odds
from loadrepair.vee.events.reference import Reference
from loadrepair.vee.findings import Validation

# Shorter holes than this many seconds are too common to be worth comparing between meters.
SHORTEST_GAP = 1800
LONGEST_INNER_HOLE = 2 * 3600
# Cuts are frequent at a meter if the ends of at least this many other runs of zeros give these log
# odds of partial intervals in sum. A run is then a cut if its own ends favour that. If most runs'
# ends do, it is one unless its own speak clearly against it.
FREQUENT_RUNS, FREQUENT_LOG_ODDS, SHARP_LOG_ODDS = 5, 8.0, -2.0
# From these log odds of partial ends, zeros are too likely to be true to be replaced.
DOUBTFUL_LOG_ODDS = 3.0
# Zeros that are usual for a meter can still witness another's cut, if they last this many seconds
# and the meter is at zero for less than this share of its time.
SHORTEST_WITNESS, MOST_ZEROS = 3600, 0.3


def find(case: Case, found: Validation) -> None:
    """List the interruptions, and mark those that the meter's own data shows to be power cuts."""
    policy, grid, values = case.meter.detection, case.raw, found.values
    if not policy.looks_for("power_cut") or policy.actions.get("power_cut") == "replace":
        return
    zeros = (values == 0) & found.has_reason("zero") & (policy.actions.get("zero") != "replace")
    holes = found.estimate & found.has_reason("missing") & np.isnan(values)
    usual = _witnesses(case, found)
    starts, stops, has_zeros = _runs(zeros | usual, holes, grid.step)
    if not len(starts):
        return
    readings = grid.with_values(found.valid).without(zeros | found.zeroed)
    if np.isnan(readings.values).all():
        return

    reference = Reference(readings)
    before = partial_log_odds(reference, values, np.maximum(starts - 1, 0), -1)
    after = partial_log_odds(reference, values, np.minimum(stops, len(grid) - 1), 1)
    own = (before + after) * has_zeros
    is_frequent = (own.sum() - own >= FREQUENT_LOG_ODDS) & (has_zeros.sum() > FREQUENT_RUNS)
    mostly_partial = 2 * np.count_nonzero(own > 0) > has_zeros.sum()
    is_likely = has_zeros & is_frequent & (own > (SHARP_LOG_ODDS if mostly_partial else 0))
    for number, (start, stop) in enumerate(zip(starts.tolist(), stops.tolist(), strict=True)):
        interruption = Interruption(
            grid.start + start * grid.step,
            grid.start + stop * grid.step,
            grid.step,
            bool(has_zeros[number]),
            round(float(before[number]), 2),
            round(float(after[number]), 2),
            is_open=bool((zeros[start:stop] | holes[start:stop]).any()),
        )
        lacks = None
        if found.totals and interruption.is_open:
            lacks = found.totals.lacks_energy(
                values, reference.usual, start, np.zeros(stop - start)
            )
        if lacks:
            continue
        # For a meter that is often at zero, a register that stands still shows nothing special.
        stands_still = lacks is False and (zeros[start:stop].any() or not usual.any())
        is_alone = interruption.has_partial_ends or (
            is_likely[number] and found.estimate[start:stop].any()
        )
        if interruption.is_open and (stands_still or is_alone):
            _mark_cut(case, found, interruption)
            interruption = replace(interruption, is_open=False)
        elif own[number] >= DOUBTFUL_LOG_ODDS and not reference.two_way:
            found.mark(zeros & cover(len(grid), np.r_[start], np.r_[stop]), found.suspect)
        found.interruptions.append(interruption)


def mark_shared_cuts(case: Case, found: Validation, company: Company) -> None:
    """Mark the open interruptions that the other meters show to be power cuts."""
    for number, interruption in enumerate(found.interruptions):
        if interruption.is_open and company.shows_a_cut(interruption):
            _mark_cut(case, found, interruption)
            found.interruptions[number] = replace(interruption, is_open=False)


def _runs(zeros: Mask, holes: Mask, step: int) -> tuple[Ints, Ints, Mask]:
    """The start and stop of each run of zeros and of each gap, and which are zeros.

    A short hole between zeros belongs to them. Any other may well outlast the cut beside it.
    """
    starts, stops = runs(holes)
    padded = np.concatenate([[False], zeros, [False]])
    inner = padded[starts] & padded[stops + 1] & ((stops - starts) * step <= LONGEST_INNER_HOLE)
    gaps = ~inner & ((stops - starts) * step >= SHORTEST_GAP)
    firsts, ends = runs(zeros | cover(len(zeros), starts[inner], stops[inner]))
    has_zeros = np.arange(len(firsts) + gaps.sum()) < len(firsts)
    return np.concatenate([firsts, starts[gaps]]), np.concatenate([ends, stops[gaps]]), has_zeros


def _witnesses(case: Case, found: Validation) -> Mask:
    zeros = (found.values == 0) & ~found.is_flagged & found.coverage.in_service
    most = MOST_ZEROS * np.count_nonzero(~np.isnan(found.values))
    if found.daylight or not 0 < np.count_nonzero(zeros) <= most:
        return np.zeros(len(zeros), bool)
    starts, stops = runs(zeros)
    long = (stops - starts) * case.raw.step >= SHORTEST_WITNESS
    return cover(len(zeros), starts[long], stops[long])


def _mark_cut(case: Case, found: Validation, cut: Interruption) -> None:
    start, stop = case.raw.index(cut.start), case.raw.index(cut.end)
    inside, around = (cover(len(case.raw), np.r_[start - n], np.r_[stop + n]) for n in (0, 1))
    absent = np.isnan(found.values)
    found.mark(inside & ~absent & found.is_flagged, found.suspect, "power_cut")
    found.mark(inside & absent, found.zeroed, "power_cut")
    # The partial intervals at both ends are true as well, though they are no reference.
    found.mark(around & ~inside & found.has_reason("noise"), None)
    found.valid[around] = np.nan
