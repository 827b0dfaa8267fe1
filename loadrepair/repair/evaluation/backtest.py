"""Sorts the gaps into gap-length bins, and picks the backtest windows of each bin.

A backtest window is a run of measured slots as long as the gaps of its bin. Each method estimates
it as if it were missing, which shows how well that method fills such a gap.
"""

import math
from dataclasses import dataclass

import numpy as np

from loadrepair.repair.frame import Frame
from loadrepair.series import Floats, Ints, Mask

# The constants below were chosen by hand during development on the public sets of docs/data.md.

# A gap is backtested at the nearest of these lengths, in slots.
BIN_LENGTHS = np.unique(np.outer([2, 3], 2 ** np.arange(10)) // 2)
BIN_EDGES = np.sqrt(BIN_LENGTHS[1:] * BIN_LENGTHS[:-1])
FEWEST_WINDOWS, USUAL_WINDOWS, MOST_WINDOWS = 6, 48, 4000
# The more there is to fill, the more is backtested.
USUAL_SLOTS, SLOTS_PER_WANTED = 600, 40
# A backtest window needs readings in this share of its slots.
LEAST_MEASURED = 0.6
GOLDEN = (5**0.5 - 1) / 2
# The readings are at least this many times as long as a window.
READINGS_OVER_WINDOW = 6
# Windows start after the first WARM_UP_DAYS, but at most one start in WARM_UP_ONE_IN is given up.
WARM_UP_DAYS, WARM_UP_ONE_IN = 7, 5


@dataclass(frozen=True, eq=False)
class GapBin:
    """The wanted gaps of about one length, and the backtest windows that stand in for them."""

    members: Ints  # Positions in `Frame.wanted`.
    gap_starts: Ints  # One entry per member: the first slot of its gap.
    gap_lengths: Ints
    open_ended: bool  # Readings lie on one side only.
    cells: Ints  # One backtest window per row; none if the history is too short.
    scored: Mask  # Which of `cells` are measured.
    independent: float  # How many of the windows would fit side by side.

    @property
    def length(self) -> int:
        return self.cells.shape[1]

    def rmse(self, errors: Floats) -> float:
        """The root mean square of `errors`, which must be zero where nothing is scored."""
        return (float(np.vdot(errors, errors)) / max(int(np.count_nonzero(self.scored)), 1)) ** 0.5


def plan_bins(frame: Frame) -> list[GapBin]:
    """Return the bins that hold a gap. Every wanted slot is a member of exactly one."""
    starts, stops = frame.gaps
    gap = starts.searchsorted(frame.wanted, "right") - 1
    open_ended = ((starts == 0) | (stops == len(frame.series)))[gap]
    starts, lengths = starts[gap], (stops - starts)[gap]
    numbers = BIN_EDGES.searchsorted(lengths)
    measured = np.zeros(len(frame) + 1, np.int64)
    frame.known.cumsum(out=measured[1:])
    # No window is longer than a sixth of the readings.
    numbers = np.minimum(
        numbers, BIN_LENGTHS[1:].searchsorted(measured[-1] / READINGS_OVER_WINDOW, "right")
    )
    kinds = 2 * numbers + open_ended
    bins = []
    for kind in sorted(set(kinds.tolist())):
        members = (kinds == kind).nonzero()[0]
        cells, room = _backtest_windows(frame, measured, kind // 2, len(members))
        independent = min(len(cells), room / cells.shape[1] + 1)
        gaps = members, starts[members], lengths[members], bool(kind % 2)
        bins.append(GapBin(*gaps, cells, frame.known[cells], independent))
    return bins


def _backtest_windows(frame: Frame, measured: Ints, number: int, need: int) -> tuple[Ints, int]:
    """Return the windows of bin `number`, and the count of cells at which one could start.

    If too few windows of that length fit, those of a shorter bin are returned. `measured` is the
    running count of known cells, and `need` is the number of slots to fill.
    """
    for length in BIN_LENGTHS[number::-1].tolist():
        # Like a real gap, a window has a reading at either end.
        fits = frame.known[: -length - 1] & frame.known[length + 1 :]
        fits &= measured[length + 1 : -1] - measured[1 : -length - 1] >= math.ceil(
            LEAST_MEASURED * length
        )
        starts = fits.nonzero()[0] + 1
        # The first days have no past of their own to be predicted from.
        starts = starts[min(len(starts) // WARM_UP_ONE_IN, WARM_UP_DAYS * frame.per_day) :]
        if len(starts) >= FEWEST_WINDOWS:
            slots = min(len(starts), USUAL_SLOTS + SLOTS_PER_WANTED * need)
            count = min(max(slots // length, USUAL_WINDOWS), MOST_WINDOWS, len(starts))
            # Evenly spread, yet in step with no daily or weekly rhythm.
            turn = np.arange(count)
            picks = ((turn + turn * GOLDEN % 1) * (len(starts) / count)).astype(np.int64)
            return starts[picks, None] + np.arange(length), len(starts)
    return np.zeros((0, 1), np.int64), 0
