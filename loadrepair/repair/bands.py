"""90% bands for any method, from its errors on backtest windows.

Each error is divided by a scale that is also known inside a real gap: how volatile the meter is
at that hour, how volatile it was around the gap, and how far the nearest reading is. The band is
that scale times the 5% and 95% quantiles of the quotients.
"""

from collections.abc import Callable

import numpy as np

from loadrepair.repair.evaluation.backtest import GapBin
from loadrepair.repair.frame import Frame
from loadrepair.repair.smoother.calendar import daily_spread
from loadrepair.series import Floats, Ints, shifted

# The constants below were chosen by hand during development on the public sets of docs/data.md.

TAIL = 0.05
# Errors grow with these powers of the meter's volatility at that hour and around the gap.
HOURLY_POWER, NEARBY_POWER = 0.85, 0.65
NEARBY_SLOTS = 4
# And with these powers of a gap's length: the first up to a day, the second throughout.
DAY_POWER, LENGTH_POWER = 0.25, 0.12
# A band from n independent windows is widened by the factor 1 + SMALL_SAMPLE_WIDENING / n.
SMALL_SAMPLE_WIDENING = 1.5


class Bands:
    """Turns one meter's backtest errors into bands for its real gaps."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        steps = frame.by_day(frame.values - shifted(frame.values, -1))
        unpaired = np.isnan(steps)
        steps[unpaired] = 0
        count = len(steps) - unpaired.sum(0)
        moves = np.abs(steps - steps.sum(0) / (count + 1))
        moves[unpaired] = 0
        self._typical = moves.sum() / max(count.sum(), 1) + 1e-12
        moves /= self._typical
        self._hourly = daily_spread((moves.sum(0) + 1) / (count + 1))
        # Up to each cell: how much the meter moved, and how much it usually does at those hours.
        self._totals = np.zeros((2, len(frame) + 1))
        moves.cumsum(out=self._totals[0, 1:])
        np.where(unpaired, 0, self._hourly).cumsum(out=self._totals[1, 1:])

    def offsets(
        self, gap_bin: GapBin, errors: Floats, inflation: Callable[[Ints], Floats] | None = None
    ) -> tuple[Floats, Floats]:
        """Return how far the band reaches below and above the estimate, for each slot of the bin.

        `errors` are those of the bin's backtest windows. `inflation` maps cells to a further factor
        of the scale.
        """
        frame, length = self._frame, gap_bin.length
        slots = frame.wanted[gap_bin.members]
        if not len(gap_bin.cells):
            # With nothing to test on, all that is known is the size of the readings.
            reach = np.full(len(slots), max(-frame.low, frame.high) / frame.unit)
            return reach, reach

        cells, inside = frame.cells[slots], slots - gap_bin.gap_starts
        scale = self._scale(gap_bin, cells, cells - inside, cells - inside + gap_bin.gap_lengths)
        tested = self._scale(
            gap_bin, gap_bin.cells, gap_bin.cells[:, :1], gap_bin.cells[:, -1:] + 1
        )
        if inflation:
            scale *= inflation(cells)
            tested *= inflation(gap_bin.cells)

        # Depth counts slots from the nearest reading; errors are pooled in octaves of it.
        depth, ahead = np.arange(length), gap_bin.gap_lengths - 1 - inside
        if gap_bin.open_ended:
            inside = np.where(gap_bin.gap_starts == 0, ahead, inside)
        else:
            depth, inside = np.minimum(depth, depth[::-1]), np.minimum(inside, ahead)
        octave, misses = _octave(depth), -errors / tested
        count = np.bincount(octave, gap_bin.scored.sum(0)) + 1e-9
        shape = np.bincount(octave, np.abs(misses).sum(0)) / count + 1e-12
        misses = np.sort((misses / shape[octave])[gap_bin.scored])
        scale *= shape.take(_octave(inside), mode="clip")

        within_day = np.minimum(gap_bin.gap_lengths, frame.per_day) / min(length, frame.per_day)
        scale *= within_day**DAY_POWER * (gap_bin.gap_lengths / length) ** LENGTH_POWER
        # The quantiles of a few windows are too confident about the next one.
        scale *= 1 + SMALL_SAMPLE_WIDENING / gap_bin.independent
        rank = max(int(TAIL * (len(misses) + 1) - 0.5), 0)
        return scale * max(-misses[rank], 0), scale * max(misses[-1 - rank], 0)

    def _scale(self, gap_bin: GapBin, cells: Ints, starts: Ints, stops: Ints) -> Floats:
        """Return the relative size of error to expect at `cells`.

        The cells lie in gaps from `starts` up to `stops`. No reading inside a gap is used, so the
        scale means the same for a backtest window as for a real gap.
        """
        frame, reach = self._frame, max(gap_bin.length, NEARBY_SLOTS)
        hourly = self._hourly[cells % frame.per_day]
        moved, usual = self._between(starts - reach, starts)
        if not gap_bin.open_ended:
            after = self._between(stops + 1, stops + 1 + reach)
            # The jump across a short gap says more than any step beside it.
            edges = frame.values.take([starts - 1, stops], mode="clip")
            jump = np.fmax(np.abs(edges[1] - edges[0]), 0) / self._typical
            moved = moved + after[0] + jump * (2 / gap_bin.length)
            usual = usual + after[1] + hourly * (2 / gap_bin.length)
        return hourly**HOURLY_POWER * ((moved + 1) / (usual + 1)) ** NEARBY_POWER

    def _between(self, starts: Ints, stops: Ints) -> Floats:
        return self._totals.take(stops, 1, mode="clip") - self._totals.take(starts, 1, mode="clip")


def _octave(depth: Ints) -> Ints:
    return np.log2(depth + 1).astype(np.int64)
