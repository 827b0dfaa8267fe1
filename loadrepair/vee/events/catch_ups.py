"""Readings that hold the energy of the gap, the zeros or the stuck stretch before them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from loadrepair.series import Floats, Ints, Mask, Series, cover, holds_any, or_zero, runs, shifted
from loadrepair.vee.events.catch_up_odds import CatchUpOdds
from loadrepair.vee.events.reference import Reference
from loadrepair.vee.totals import Totals

# A stretch is long from this many seconds.
LONG = 2 * 3600
# The chance of a catch-up before the reading is seen: after a short and a long gap, after short
# and long faulty readings, and after short and long zeros that are usual for the meter.
PRIORS = np.array([0.02, 0.12, 0.25, 0.15, 0.003, 0.01])
# A meter's own rate of catch-ups outweighs those chances after this many stretches of a kind.
PRIOR_WEIGHT = 4
# From the first chance the reading is suspect, and from the second it is spread back.
SUSPECT_CHANCE, SPREAD_CHANCE = 0.25, 0.6
# Whatever the prior, the reading itself must favour a catch-up by this log ratio.
LEAST_EVIDENCE = 1.0
# What a register adds to the log ratio if the readings already sum to its advance, or takes away
# if it shows that energy is lacking from them.
REGISTER_EVIDENCE = 5.0
# Only a reading that stands out is tested: at most this share of the valid ones may stand out as
# much, for each of the six kinds of stretch.
RAREST = np.array([0.03, 0.3, 0.5, 0.3, 0.02, 0.1])
# On a meter that reads zero at times, fewer counts of its last digit can come from rounding.
FEWEST_COUNTS = 8
# With fewer valid readings than this, no catch-up is looked for.
FEWEST_VALID = 8
# A stretch lacks energy if it usually holds more than the reading's own slot, divided by this.
SLOT_OVER_LACKING = 3
# The rounds in which the priors are fitted to the meter.
PRIOR_ROUNDS = 8
# Up to this many readings are ranked faster by counting than by a sort.
FEW_READINGS = 24


@dataclass(frozen=True)
class CatchUp:
    """The slots from `start` up to `stop` must sum to `total`."""

    start: int
    stop: int
    total: float
    is_certain: bool
    reading: int  # The slot that holds the energy, or the largest part of it.
    kept: tuple[int, ...] = ()  # Ordinary readings between the stretch and that slot.


@dataclass(frozen=True)
class Stretches:
    """The slots that a catch-up may follow. Each mask has an entry for each slot."""

    gaps: Mask
    faults: Mask  # Flagged zeros, noise and stuck values, which count towards the total.
    usual_zeros: Mask
    absurd: Mask
    noise: Mask  # Among the faults.


def find_catch_ups(
    values: Floats, valid: Series, stretches: Stretches, testable: Mask, totals: Totals | None
) -> list[CatchUp]:
    """In order of time, none overlapping. Only the `testable` readings can be catch-ups."""
    starts, lasts = _candidates(stretches, testable)
    if not len(starts) or np.count_nonzero(~np.isnan(valid.values)) < FEWEST_VALID:
        return []
    counted = or_zero(values)
    counted[stretches.gaps | stretches.absurd] = 0
    faulty = holds_any(stretches.faults | stretches.absurd, starts, lasts)
    gapped = holds_any(stretches.gaps, starts, lasts)
    kinds = np.where(faulty, 2, 4 * ~gapped) + ((lasts - starts) * valid.step >= LONG)

    reference = Reference(valid)
    held = _sums(counted, starts, lasts)
    tested = _stands_out(reference, values[lasts], held, starts, lasts, RAREST[kinds])
    if not tested.any():
        return []
    # Readings after usual zeros stay in the reference: a machine that starts reads like that.
    hidden = lasts[tested & (kinds < 4)]
    odds = CatchUpOdds(Reference(valid.without(cover(len(values), hidden, hidden + 1))))
    evidence, found = np.full(len(starts), -np.inf), {}
    for number in np.flatnonzero(tested):
        start, last = int(starts[number]), int(lasts[number])
        total = float(counted[start:last].sum() + values[last])
        found[number] = (start, last + 1, total)
        evidence[number] = odds.log_ratio(start, last + 1, total, last, values[last])
        as_read = np.append(counted[start:last], values[last])
        evidence[number] += register_evidence(totals, values, reference, start, as_read)

    if not (evidence >= LEAST_EVIDENCE).any():
        return []
    chances = _posterior(evidence, kinds)
    catch_ups: list[CatchUp] = []
    for number in np.flatnonzero((chances >= SUSPECT_CHANCE) & (evidence >= LEAST_EVIDENCE)):
        if not catch_ups or starts[number] >= catch_ups[-1].stop:
            is_certain = chances[number] >= SPREAD_CHANCE
            catch_ups.append(CatchUp(*found[number], is_certain, int(lasts[number])))
    return catch_ups


def register_evidence(
    totals: Totals | None, values: Floats, reference: Reference, start: int, as_read: Floats
) -> float:
    """What a register adds to a catch-up's log ratio. `as_read` holds its values from `start`."""
    if not totals or totals.repeats(values, start, start + len(as_read)):
        return 0
    lacks = totals.lacks_energy(values, reference.usual, start, as_read)
    return {None: 0, True: -REGISTER_EVIDENCE, False: REGISTER_EVIDENCE}[lacks]


def _candidates(stretches: Stretches, testable: Mask) -> tuple[Ints, Ints]:
    """The first slot of each stretch, and the slot of the reading after it."""
    empty = stretches.gaps | stretches.faults | stretches.usual_zeros
    starts, lasts = runs(empty)
    if stretches.absurd.any() or stretches.noise.any():
        # A very high or a very low value may be part of a stretch, or else its catch-up.
        others = runs(empty | stretches.absurd), runs(empty & ~stretches.noise)
        starts, lasts = np.unique(np.hstack([(starts, lasts), *others]), axis=1)
    keep = testable.take(lasts, mode="clip") & (lasts < len(testable))
    return starts[keep], lasts[keep]


def _sums(values: Floats, starts: Ints, stops: Ints) -> Floats:
    """The sum over each stretch. None may be empty, or hold the last slot."""
    return np.add.reduceat(values, np.array([starts, stops]).T.ravel())[::2]


def _stands_out(
    reference: Reference, readings: Floats, held: Floats, starts: Ints, lasts: Ints, rarest: Floats
) -> Mask:
    """A quick test, for all stretches at once, that spares most of them the full one."""
    x, own = reference.compressed, reference.compress(readings)
    # After a stuck value that was too high, the catch-up is too low.
    is_high = readings > np.where(held == 0, 0, reference.usual[lasts])
    is_rare = np.zeros(len(lasts), bool)
    for expected in (reference.compress(reference.usual), shifted(x, 1)):
        rank = _shares_below(x - expected, own - expected[lasts])
        is_rare |= (np.where(is_high, 1 - rank, rank) <= rarest) & ~np.isnan(expected[lasts])
    if not is_rare.any():
        return is_rare
    if reference.has_zeros:
        is_rare &= abs(readings) + abs(held) >= FEWEST_COUNTS * reference.resolution
    # Nothing is lacking from a stretch in which the meter usually rests.
    usual = reference.usual_size
    return is_rare & (_sums(usual, starts, lasts) > usual[lasts] / SLOT_OVER_LACKING)


def _shares_below(sample: Floats, values: Floats) -> Floats:
    """For each value, the share of the sample that is lower. NaN in the sample does not count."""
    sample = sample[~np.isnan(sample)]
    if len(values) <= FEW_READINGS:
        lower = np.array([np.count_nonzero(sample < value) for value in values.tolist()])
    else:
        lower = np.sort(sample).searchsorted(values)
    return lower / max(len(sample), 1)


def _posterior(evidence: Floats, kinds: Ints) -> Floats:
    """The chance of each catch-up, under priors that are fitted to the meter's other stretches.

    A meter with many plain gaps thus needs more evidence, and one that always catches up less.
    """
    priors = PRIORS[kinds]
    others = np.bincount(kinds)[kinds] - 1
    for _ in range(PRIOR_ROUNDS):
        chances = expit(evidence + logit(priors))
        among_others = np.bincount(kinds, chances)[kinds] - chances
        priors = (among_others + PRIOR_WEIGHT * PRIORS[kinds]) / (others + PRIOR_WEIGHT)
    return chances
