"""90% bands for any method, from its errors on held-back stretches.

Each error is divided by a scale that is also known inside a real gap: how restless the meter is
at that hour, how restless it was around the gap, and how far the nearest reading is. The band is
that scale times the 5% and 95% quantiles of the quotients.
"""

import numpy as np

from loadrepair.repair.frame import Frame
from loadrepair.repair.habits import daily_spread
from loadrepair.repair.stretches import Trial
from loadrepair.series import Floats, Ints

TAIL = 0.05
P = dict(tod=0.7, loc=0.6, w=4, k=1.0, jump=1.0, small=1.0, hist=0.0, grow=0.3, far=0.05)


class Bands:
    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        steps = frame.by_day(np.diff(frame.values, prepend=np.nan))
        paired = ~np.isnan(steps)
        steps = np.where(paired, steps, 0)
        count = paired.sum(0)
        moves = np.abs(steps - steps.sum(0) / (count + 1)) * paired
        self._typical = moves.sum() / max(count.sum(), 1) + 1e-12
        moves /= self._typical
        self._hourly = daily_spread((moves.sum(0) + 1) / (count + 1))
        self._moved = np.concatenate([[0], np.cumsum(moves)])
        self._expected = np.concatenate([[0], np.cumsum(paired * self._hourly)])

    def offsets(self, trial: Trial, errors: Floats, doubt=None) -> tuple[Floats, Floats]:
        """How far below and above the estimate each member's band reaches."""
        frame, length = self._frame, trial.length
        slots = frame.wanted[trial.members]
        if not len(trial.cells):
            # With nothing to test on, all that is known is the size of the readings.
            reach = np.full(len(slots), max(-frame.low, frame.high) / frame.unit)
            return reach, reach

        tested = self._scale(trial, trial.cells, trial.cells[:, :1], trial.cells[:, -1:] + 1)
        cells = frame.cells[slots]
        inside = slots - trial.gap_starts
        scale = self._scale(trial, cells, cells - inside, cells - inside + trial.gap_lengths)
        if doubt:
            tested *= doubt(trial.cells)
            scale *= doubt(cells)

        # Depth counts slots from the nearest reading; errors are pooled in octaves of it.
        depth, ahead = np.arange(length), trial.gap_lengths - 1 - inside
        if trial.open_ended:
            inside = np.where(trial.gap_starts == 0, ahead, inside)
        else:
            depth, inside = np.minimum(depth, depth[::-1]), np.minimum(inside, ahead)
        octave = np.log2(depth + 1).astype(np.int64)
        misses = -errors / tested
        count = np.bincount(octave, trial.scored.sum(0)) + 1e-9
        shape = np.bincount(octave, np.abs(misses).sum(0)) / count + 1e-12
        misses = np.sort((misses / shape[octave])[trial.scored])
        scale *= shape[np.minimum(np.log2(inside + 1).astype(np.int64), len(shape) - 1)]

        # A gap that differs from the stretches is harder or easier, mostly so within a day.
        within_day = np.minimum(trial.gap_lengths, frame.per_day) / min(length, frame.per_day)
        scale *= within_day ** P["grow"] * (trial.gap_lengths / length) ** P["far"]
        # Quantiles of a few stretches, and habits fitted to a few days, are both too confident.
        days = frame.known_days
        scale *= 1 + P["small"] / trial.independent + P["hist"] / max(days, 1)
        rank = max(int(TAIL * (len(misses) + 1) - 0.5), 0)
        return scale * max(-misses[rank], 0), scale * max(misses[-1 - rank], 0)

    def _scale(self, trial: Trial, cells: Ints, starts: Ints, stops: Ints) -> Floats:
        frame, reach = self._frame, max(trial.length, P["w"])
        edges = [starts - reach, starts]
        if not trial.open_ended:
            edges += [stops + 1, stops + 1 + reach]
        moved, expected = (
            sum(
                total.take(edges[i + 1], mode="clip") - total.take(edges[i], mode="clip")
                for i in range(0, len(edges), 2)
            )
            for total in (self._moved, self._expected)
        )
        hourly = self._hourly[cells % frame.per_day]
        if not trial.open_ended and P["jump"]:
            jump = np.abs(
                frame.values.take(stops, mode="clip") - frame.values.take(starts - 1, mode="clip")
            )
            weight = P["jump"] / trial.length
            moved = moved + weight * np.nan_to_num(jump) / self._typical
            expected = expected + weight * hourly
        return hourly ** P["tod"] * ((moved + P["k"]) / (expected + P["k"])) ** P["loc"]
