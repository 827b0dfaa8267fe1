"""Telling a power cut, whose zeros are true, from a fault of the meter or of the head-end.

A power cut shows in three ways. It begins and ends within an interval, which then reads low. Other
meters lose their supply at the same moment. And a register does not advance during it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import pdtrc

from loadrepair.detect.span import running_sum
from loadrepair.series import Floats, Ints, Mask, or_zero, shifted
from loadrepair.vee.events.reference import Reference

# The share of cuts' ends that leave a partial interval, and the most log odds that one end gives.
PARTIAL_SHARE, MOST_LOG_ODDS = 0.7, 8.0
# Wind can halve a net load within one interval, so there one end alone is never enough.
MOST_TWO_WAY_LOG_ODDS = 5.0
# The log odds from both ends at which one meter alone shows a cut: for zeros, and for a gap.
ZEROS_ALONE, GAP_ALONE = 6.0, 12.0
# For a gap that many meters share, each end needs these log odds in sum, and on average.
GAP_TOGETHER, GAP_EACH = 6.0, 0.3
# Two moments are the same if they are less than a step apart, or at most this many seconds.
SAME_MOMENT = 900
# Interruptions that begin within this many seconds show how often they coincide by chance.
BACKGROUND = 3 * 3600
# The chance that two unrelated interruptions which begin together also end together.
SAME_END_CHANCE = 0.15
# Coincidence is ruled out below this probability. It also takes this many other meters with the
# same start and end, or that many with the same start.
SIGNIFICANCE, SAME_SPAN_METERS, SAME_START_METERS = 1e-3, 2, 4
# The density of whole intervals mixes two kernels with these weights; the second is WIDER times as
# wide. Its floor is a Laplace density with the weight of 2 / FLOOR_DIVISOR of one sample.
NARROW_WEIGHT, WIDE_WEIGHT, WIDER, FLOOR_DIVISOR = 0.9, 0.1, 3, 4

# Log ratios of neighbouring readings are counted in these bins.
_BIN = 0.02
_RATIOS = np.arange(-6, 6 + _BIN, _BIN)
_SHARES = np.exp(_RATIOS)
# A Gaussian kernel is cut off at this many of its widths.
_KERNEL_REACH = 4


@dataclass(frozen=True)
class Interruption:
    """A run of zeros or missing readings that no catch-up follows. Times are epoch seconds."""

    start: int
    end: int
    step: int
    has_zeros: bool
    # The log odds that the interval before it, and the one after it, is a partial interval.
    start_log_odds: float
    end_log_odds: float
    # Whether other meters could change its verdict. If not, it serves only as their witness.
    is_open: bool = True
    # How many meters it stands for; the log odds are their sums.
    meters: int = 1

    @property
    def has_partial_ends(self) -> bool:
        needed = ZEROS_ALONE if self.has_zeros else GAP_ALONE
        return self.start_log_odds + self.end_log_odds >= needed


def partial_log_odds(reference: Reference, values: Floats, edges: Ints, outward: int) -> Floats:
    """The log odds that the reading in each slot of `edges` covers only part of its interval.

    The test statistic is the log ratio of that reading to what its time of day and its neighbour
    `outward` slots away predict. For a whole interval it is distributed as in the meter's
    valid readings. For a partial one, the log of a share from 0 to 1 is added.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        outer = shifted(reference.values, outward)
        if reference.two_way:
            # Near a crossing of zero, any ratio is usual.
            outer[abs(outer) < reference.level] = np.nan
        ratios, observed = np.log(reference.values / outer), np.log(values[edges] / outer[edges])
    ratios[np.isinf(ratios)] = np.nan
    ratios[edges] = np.nan
    if not reference.two_way:
        # In a home, much of the neighbour's own deviation is gone an interval later.
        fading = _fading(reference, ratios, outer)
        ratios, observed = ratios + fading, observed + fading[edges]
    usual = reference.by_time_of_day(ratios.clip(-1, 1))
    sample, observed = (ratios - usual)[~np.isnan(ratios)], observed - usual[edges]
    if len(sample) < reference.per_day:
        return np.zeros(len(edges))
    counts = np.bincount(_bin(sample), minlength=len(_RATIOS)) / len(sample)
    whole = _smoothed(counts, max(_median(abs(sample)) / 2 / _BIN, 1))
    is_known = np.isfinite(observed)
    bins = _bin(np.where(is_known, observed, 0))
    partial = _SHARES[bins] * (whole / _SHARES)[::-1].cumsum()[-1 - bins]
    # A wider kernel and a floor keep the tails from being emptier than the sample can show.
    density = whole[bins] / _BIN + np.exp(-abs(_RATIOS[bins])) / (FLOOR_DIVISOR * len(sample))
    log_odds = np.log(1 - PARTIAL_SHARE + PARTIAL_SHARE * partial / density)
    most = MOST_TWO_WAY_LOG_ODDS if reference.two_way else MOST_LOG_ODDS
    return np.where(is_known, np.minimum(log_odds, most), 0)


def _fading(reference: Reference, ratios: Floats, outer: Floats) -> Floats:
    """By how much each log ratio falls short because its neighbour is unusually high."""
    sizes = abs(outer)
    sizes[outer == 0] = np.nan
    deviation, change = (or_zero(x - reference.by_time_of_day(x)) for x in (np.log(sizes), ratios))
    paired = deviation[~np.isnan(ratios)]
    spread, fall = float(paired @ paired), -float(deviation @ change)
    return deviation * min(max(fall / spread, 0), 1) if spread else deviation


def _smoothed(counts: Floats, width: float) -> Floats:
    """The counts under the mixture of the narrow and the wide kernel, mirrored at both ends."""
    wide, narrow = _bell(WIDER * width), _bell(width)
    kernel, reach = WIDE_WEIGHT * wide, len(wide) // 2
    kernel[reach - len(narrow) // 2 :][: len(narrow)] += NARROW_WEIGHT * narrow
    mirrored = np.concatenate([counts, counts[::-1]])
    return np.correlate(mirrored.take(np.arange(-reach, len(counts) + reach), mode="wrap"), kernel)


def _bell(width: float) -> Floats:
    reach = int(_KERNEL_REACH * width + 0.5)
    bell = np.exp(np.arange(-reach, reach + 1.0) ** 2 * (-0.5 / width**2))
    return bell / bell.sum()


def _median(values: Floats) -> float:
    """It reorders the values, and is several times faster than `np.median`."""
    middle = len(values) // 2
    values.partition(middle)
    return float(values[middle] + values[: len(values) - middle].max()) / 2


def _bin(ratios: Floats) -> Ints:
    return np.rint((ratios.clip(_RATIOS[0], _RATIOS[-2]) - _RATIOS[0]) / _BIN).astype(np.int64)


class Company:
    """The interruptions of a fleet, which say whether one of them is part of a power cut."""

    def __init__(self, interruptions: Sequence[Interruption]) -> None:
        rows = [
            (i.start, i.end, i.step, i.has_zeros, i.start_log_odds, i.end_log_odds, i.meters)
            for i in interruptions
        ]
        self._table = np.array(sorted(rows), float).reshape(-1, 7).T.copy()
        # The number of meters before each row.
        self._meters = running_sum(self._table[-1])
        self._answers: dict[tuple[int, int, int, bool], bool] = {}

    def shows_a_cut(self, own: Interruption) -> bool:
        """Whether `own`, which must be among the fleet's interruptions, is part of a power cut.

        Zeros that many meters share are a cut. A shared gap is a head-end outage, unless other
        meters read zero during it or the intervals at both its ends are partial.
        """
        key = (own.start, own.end, own.step, own.has_zeros)
        if key not in self._answers:
            self._answers[key] = self._test(own)
        return self._answers[key]

    def _test(self, own: Interruption) -> bool:
        low, high = self._table[0].searchsorted(
            [own.start - BACKGROUND, own.start + BACKGROUND + 1]
        )
        if self._meters[high] - self._meters[low] <= SAME_SPAN_METERS:
            return False
        start, end, step, zeros, *log_odds, meters = self._table[:, low:high]
        tolerance = np.maximum(np.maximum(step, own.step) - 1, SAME_MOMENT)
        same_start = abs(start - own.start) <= tolerance
        same_span = same_start & (abs(end - own.end) <= tolerance)
        if meters @ same_start <= SAME_SPAN_METERS:
            return False
        # The share of the background's time that counts as the same moment.
        width = (2 * (SAME_MOMENT // own.step) + 1) * own.step / (2 * BACKGROUND)

        def is_significant(only_zeros: bool, same: Mask, least: int, chance: float) -> bool:
            kind = (zeros > 0) | (not only_zeros)
            others = meters @ (kind & same) - (own.has_zeros or not only_zeros)
            expected = (meters @ (kind & ~same) + 0.5) * width * chance
            return bool(others >= least and pdtrc(others - 1, expected) < SIGNIFICANCE)

        if is_significant(True, same_span, SAME_SPAN_METERS, SAME_END_CHANCE):
            return own.has_zeros or _are_partial(log_odds, meters, same_span, 0)
        if own.has_zeros:
            return is_significant(True, same_start, SAME_START_METERS, 1)
        is_shared = is_significant(False, same_span, SAME_SPAN_METERS, SAME_END_CHANCE)
        return is_shared and _are_partial(log_odds, meters, same_span, GAP_TOGETHER)


def _are_partial(log_odds: list[Floats], meters: Floats, chosen: Mask, least: float) -> bool:
    needed = max(least, GAP_EACH * meters[chosen].sum())
    return all(side[chosen].sum() >= needed for side in log_odds)
