"""The utilities' estimation rules: a straight line, like days, and their usual combination."""

from dataclasses import dataclass

import numpy as np

from loadrepair.repair.frame import Frame
from loadrepair.repair.stretches import Trial
from loadrepair.series import Floats, Ints, run_lengths

LIKE_DAYS, LIKE_WEEKS = 3, 6
LINE_SECONDS = 7200
SUNDAY = 6


@dataclass(frozen=True)
class Linear:
    """A straight line between the readings either side; level where there is only one."""

    frame: Frame

    def values(self) -> Floats:
        readings = self.frame.series.values
        known = np.flatnonzero(~np.isnan(readings))
        return np.interp(self.frame.wanted, known, readings[known] / self.frame.unit)

    def errors(self, trial: Trial) -> Floats:
        values, cells = self.frame.values, trial.cells
        before = values[cells[:, :1] - 1]
        after = before if trial.open_ended else values[cells[:, -1:] + 1]
        along = np.arange(1, trial.length + 1) / (trial.length + 1)
        return before + (after - before) * along - values[cells]


@dataclass(frozen=True)
class LikeDay:
    """The mean of the same clock time on the three nearest like days, or failing that a line.

    Like days are the same weekday, holidays apart. Those of a holiday are Sundays.
    """

    frame: Frame

    def values(self) -> Floats:
        mean = self.mean(self.frame.cells[self.frame.wanted])
        return np.where(np.isnan(mean), Linear(self.frame).values(), mean)

    def errors(self, trial: Trial) -> Floats:
        first = trial.cells[:, :1]
        stop = first + (len(self.frame) if trial.open_ended else trial.length)
        errors = self.mean(trial.cells, first, stop) - self.frame.values[trial.cells]
        return np.where(np.isnan(errors), Linear(self.frame).errors(trial), errors)

    def mean(self, cells: Ints, first: Ints | int = 0, stop: Ints | int = 0) -> Floats:
        """NaN where no like day is measured. The cells from `first` up to `stop` are hidden."""
        frame, week = self.frame, 7 * self.frame.per_day
        ordinary = np.where(frame.holiday[:, None], np.nan, frame.by_day(frame.values)).ravel()
        to_sunday = (frame.holiday * (SUNDAY - frame.weekday) * frame.per_day)[
            cells // frame.per_day
        ]
        behind = cells + to_sunday - week
        ahead = cells + np.where(to_sunday > 0, to_sunday, week)
        total, count = np.zeros(cells.shape), np.zeros(cells.shape)
        for weeks in range(min(LIKE_WEEKS, len(frame) // week)):
            for like in (behind - weeks * week, ahead + weeks * week):
                # The ring's last cell is in the seam, so it stands for everything outside.
                value = ordinary[np.where((like >= 0) & (like < len(frame)), like, -1)]
                use = ~np.isnan(value) & (count < LIKE_DAYS) & ((like < first) | (like >= stop))
                total += np.where(use, value, 0)
                count += use
        return np.where(count > 0, total / np.maximum(count, 1), np.nan)


@dataclass(frozen=True)
class Vee:
    """Validation, estimation and editing as utilities do it: like days beyond two hours."""

    frame: Frame

    def values(self) -> Floats:
        lengths = run_lengths(np.isnan(self.frame.series.values))[self.frame.wanted]
        return np.where(
            self._short(lengths), Linear(self.frame).values(), LikeDay(self.frame).values()
        )

    def errors(self, trial: Trial) -> Floats:
        rule = Linear if self._short(np.median(trial.gap_lengths)) else LikeDay
        return rule(self.frame).errors(trial)

    def _short(self, slots: np.ndarray) -> np.ndarray:
        return slots * self.frame.series.step <= LINE_SECONDS
