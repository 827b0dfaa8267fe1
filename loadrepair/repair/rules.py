"""The utilities' estimation rules: a straight line, like days, and their usual combination."""

from dataclasses import dataclass

import numpy as np

from loadrepair.repair.evaluation.backtest import GapBin
from loadrepair.repair.frame import SUNDAY, Frame
from loadrepair.series import Floats, Ints, Mask, run_lengths

LIKE_DAYS, LIKE_WEEKS = 3, 6
LINE_SECONDS = 7200


@dataclass(frozen=True)
class Linear:
    """A straight line between the readings either side; level where there is only one."""

    frame: Frame

    def values(self) -> Floats:
        readings = self.frame.series.values
        known = np.flatnonzero(~np.isnan(readings))
        return np.interp(self.frame.wanted, known, readings[known] / self.frame.unit)

    def errors(self, gap_bin: GapBin) -> Floats:
        values, cells = self.frame.values, gap_bin.cells
        before = values[cells[:, :1] - 1]
        after = before if gap_bin.open_ended else values[cells[:, -1:] + 1]
        along = np.arange(1, gap_bin.length + 1) / (gap_bin.length + 1)
        return before + (after - before) * along - values[cells]


class LikeDay:
    """The mean of the same clock time on the three nearest like days, or failing that a line.

    Like days are the same weekday, holidays apart. Those of a holiday are Sundays.
    """

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self._means: dict[tuple[int, bool], Floats] = {}

    def values(self) -> Floats:
        mean = self.means()[self.frame.wanted_cells]
        return np.where(np.isnan(mean), Linear(self.frame).values(), mean)

    def errors(self, gap_bin: GapBin) -> Floats:
        means = self.means(gap_bin.length // (7 * self.frame.per_day), gap_bin.open_ended)
        errors = (means - self.frame.values)[gap_bin.cells]
        return np.where(np.isnan(errors), Linear(self.frame).errors(gap_bin), errors)

    def means(self, hidden_weeks: int = 0, past_only: bool = False) -> Floats:
        """Return each cell's mean over its like days, or NaN where none is measured.

        A backtest skips the nearest `hidden_weeks`, which its window would cover, and sets
        `past_only` for a gap that has no readings after it.
        """
        if (hidden_weeks, past_only) in self._means:
            return self._means[hidden_weeks, past_only]
        frame = self.frame
        ordinary = frame.by_day(frame.known) & ~frame.holiday[:, None]
        readings = np.where(ordinary, frame.by_day(frame.values), 0)
        rows = np.arange(len(readings))
        to_sunday = frame.holiday * (SUNDAY - frame.weekday)
        behind, ahead = rows + to_sunday - 7, rows + np.where(to_sunday, to_sunday, 7)
        total, count = np.zeros(readings.shape), np.zeros(readings.shape, np.int8)
        for away in range(7 * hidden_weeks, min(7 * LIKE_WEEKS, len(rows)), 7):
            for like in (behind - away,) if past_only else (behind - away, ahead + away):
                # The ring's last day is in the seam, so it stands for every day outside.
                like = np.where((like >= 0) & (like < len(rows)), like, -1)
                use = ordinary[like] & (count < LIKE_DAYS)
                total += readings[like] * use
                count += use
        means = (total / np.where(count, count, np.nan)).ravel()
        return self._means.setdefault((hidden_weeks, past_only), means)


@dataclass(frozen=True)
class Vee:
    """Validation, estimation and editing as utilities do it: like days beyond two hours."""

    frame: Frame

    def values(self) -> Floats:
        lengths = run_lengths(np.isnan(self.frame.series.values))[self.frame.wanted]
        return np.where(
            self._short(lengths), Linear(self.frame).values(), LikeDay(self.frame).values()
        )

    def errors(self, gap_bin: GapBin) -> Floats:
        rule = Linear if self._short(gap_bin.gap_lengths).mean() >= 0.5 else LikeDay
        return rule(self.frame).errors(gap_bin)

    def _short(self, slots: Ints) -> Mask:
        return slots * self.frame.series.step <= LINE_SECONDS
