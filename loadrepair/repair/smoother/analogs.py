"""Corrects a process by the errors that it makes at the same hour on similar days.

This catches what a linear model cannot, such as a boiler that runs for a fixed time or a
building that closes early on some days.
"""

from functools import cache

import numpy as np

from loadrepair.repair.frame import Frame
from loadrepair.repair.smoother.process import Process
from loadrepair.series import Floats, Ints, runs

# The constants below were chosen by hand during development on the public sets of docs/data.md.

# A day's weight has fallen to exp(-SHARPNESS) at this rank of likeness.
NEIGHBOURS, SHARPNESS = 12, 2.5
# The weight of the view that the process is right as it is.
NO_ERROR_WEIGHT = 0.5
CONTEXT_SLOTS = 3
# The meter's evidence starts as if PRIOR_GAPS gaps had shown corrections of size PRIOR_EVIDENCE,
# where chance gives 1. Evidence up to CHANCE_EVIDENCE earns almost no correction.
PRIOR_GAPS, PRIOR_EVIDENCE, CHANCE_EVIDENCE = 4, 1.5, 0.8
# A reading d slots from the gap counts d ** -NEARNESS_POWER when days are compared.
NEARNESS_POWER = 1.5
# Days searched either side of a gap: DAYS_PER_SLOT for each slot that the series has per gap, so
# the more gaps, the fewer.
DAYS_PER_SLOT, FEWEST_DAYS, MOST_DAYS = 4, 14, 200
LONGEST_GAP = 288  # Slots.
SHORT_GAP = 3 * 3600  # Seconds.
CELLS_AT_ONCE = 10_000
# What is left of the meter's evidence beyond CHANCE_EVIDENCE counts as at least this.
LEAST_EVIDENCE = 0.1
# A gap of fewer slots than this is tried up to two slots earlier and later, and others up to one.
NUDGED_SLOTS = 24


def correction(process: Process, load: tuple[Floats, Floats] | None = None) -> Floats:
    """What to add to `process.filled` in the wanted gaps of up to a day.

    Days are compared by the values of the process. Taking out the weather blurs levels, such as a
    plant's floor, which matter most around a short gap. There, `load` is compared instead, if it is
    given. It holds the load in each cell, and by how much that moves with the process.
    """
    frame = process.frame
    change, wanted = np.zeros(len(frame)), np.zeros(len(frame), np.bool_)
    wanted[frame.wanted_cells] = True
    starts, stops = runs(wanted)
    enclosed = frame.known[starts - 1] & frame.known[stops]
    starts, lengths = starts[enclosed], (stops - starts)[enclosed]
    if not len(starts):
        return change
    reach = min(max(DAYS_PER_SLOT * len(frame) // len(starts), FEWEST_DAYS), MOST_DAYS)
    for length in set(lengths[lengths <= min(frame.per_day, LONGEST_GAP)].tolist()):
        gaps = starts[lengths == length, None] + np.arange(length)
        work = gaps.size * min(2 * reach, len(frame) // frame.per_day)
        at_once = -(-len(gaps) // (1 + work // CELLS_AT_ONCE))
        view = load if length * frame.series.step <= SHORT_GAP else None
        mean, chance = np.zeros(gaps.shape), np.zeros(len(gaps))
        for part in (slice(at, at + at_once) for at in range(0, len(gaps), at_once)):
            others = _others(frame, gaps[part], reach)
            mean[part], chance[part] = _expected_errors(process, view, gaps[part], others)
        change[gaps] = -mean * _belief(np.vecdot(mean, mean) / chance)[:, None]
    return change


def _others(frame: Frame, gaps: Ints, reach: int) -> Ints:
    """For each gap, the cells at which it would start on the days around it."""
    rows = len(frame) // frame.per_day
    days = np.arange(min(2 * reach + 1, rows))
    row, slot = np.divmod(gaps[:, :1], frame.per_day)
    starts = (
        np.minimum(np.maximum(row - reach, 0), rows - len(days)) + days
    ) * frame.per_day + slot
    # The same event may come a little earlier or later in the day.
    nudges = np.arange(-2, 3) if gaps.shape[1] < NUDGED_SLOTS else np.arange(-1, 2)
    return (starts[..., None] + nudges).reshape(len(gaps), -1)


def _belief(evidence: Floats) -> Floats:
    """How much of each correction to apply, given its squared size relative to chance.

    Where the meter's corrections as a whole are no larger than chance, hardly any is.
    """
    overall = (evidence.sum() + PRIOR_GAPS * PRIOR_EVIDENCE) / (len(evidence) + PRIOR_GAPS)
    return evidence / (evidence + 1 / max(overall - CHANCE_EVIDENCE, LEAST_EVIDENCE) ** 2)


def _expected_errors(
    process: Process, view: tuple[Floats, Floats] | None, gaps: Ints, others: Ints
) -> tuple[Floats, Floats]:
    """Return, for each row of `gaps`, a weighted mean of the errors at the starts in `others`.

    The second result is the sum of squares that this mean would have if the errors had random
    signs, which is what chance alone would give. `view` is the `load` of `correction`, if days are
    compared by that.
    """
    frame, length = process.frame, gaps.shape[1]
    load, spread = view or (process.filled, None)
    around, nearness = _context(length)
    beside = gaps[:, :1] + around
    nearness = nearness * frame.active.take(beside, mode="wrap")
    nearness /= nearness.sum(1, keepdims=True)

    # Two days are alike if their readings around the gap and their estimates in it are.
    # The axes are the gap, the cell in or beside it, and the other start.
    starts = others[:, None]
    cells = starts + np.arange(length)[:, None]
    errors = process.column_errors(cells)
    moved = errors if spread is None else errors * spread.take(cells, mode="wrap")
    inside = load.take(cells, mode="wrap") + moved - load[gaps][..., None]
    outside = load.take(starts + around[:, None], mode="wrap")
    outside -= load.take(beside, mode="wrap")[..., None]
    distance = (inside**2).sum(1) / length + (nearness[:, None] @ outside**2)[:, 0]

    probes = starts + np.array([-1, 0, length // 2, length - 1, length])[:, None]
    usable = frame.known.take(probes, mode="wrap").all(1) & (np.abs(others - gaps[:, :1]) > length)
    distance[~usable] = 1e100
    rank = min(NEIGHBOURS, distance.shape[1] - 1)
    width = np.partition(distance, rank)[:, rank : rank + 1]
    # Powers that underflow are slow to compute.
    weights = np.exp(np.maximum(distance * (-SHARPNESS / (width + 1e-30)), -200)) * usable
    weights /= weights.sum(1, keepdims=True) + NO_ERROR_WEIGHT
    chance = np.vecdot(weights**2, (errors**2).sum(1)) + 1e-30
    return (errors @ weights[..., None])[..., 0], chance


@cache
def _context(length: int) -> tuple[Ints, Floats]:
    """The cells beside a gap by which days are compared, from its start, and their weights."""
    away = np.arange(1, max(CONTEXT_SLOTS, length // 2) + 1)
    return np.concatenate([-away, length - 1 + away]), np.tile(1 / away, 2) ** NEARNESS_POWER
