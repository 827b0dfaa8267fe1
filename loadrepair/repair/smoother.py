"""The seasonal smoother: a Gaussian process, helped by the calendar and by other meters."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.fft import rfft

from loadrepair.repair.analogs import correction
from loadrepair.repair.frame import Frame
from loadrepair.repair.habits import (
    HOLIDAY_SHARE,
    calendar_signals,
    daily_spread,
    day_off,
    roughly_filled,
    usual_week,
)
from loadrepair.repair.process import Process, Waves
from loadrepair.repair.regression import Regression, regress
from loadrepair.repair.stretches import Trial
from loadrepair.series import Floats

P = dict(pw=0.35, fl=0.05, analog=1, cal=1, again=0.5)


class Draft:
    """The first pass, from the meter's own readings. Its values are what other meters see."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        values, known = frame.values, frame.known
        self.holidays: Floats | float = 0.0
        self.week = usual_week(frame, values, known)
        if frame.holiday.any():
            self.holidays = HOLIDAY_SHARE * day_off(frame, self.week, frame.holiday)
            values = values - self.holidays
            self.week = usual_week(frame, values, known)
        self.process = Process(frame, roughly_filled(values, known, self.week))

    @cached_property
    def waves(self) -> Waves:
        return rfft(self.process.filled)

    def waves_on(self, other: Frame) -> Waves:
        """`waves` on the frame of a meter whose slots line up with this one's."""
        if self.frame.matches(other):
            return self.waves
        values = other.adopt(self.frame, np.where(self.frame.active, self.process.filled, np.nan))
        known = ~np.isnan(values) & other.active
        if not known.any():
            return np.zeros(len(other) // 2 + 1, np.complex128)
        return rfft(roughly_filled(values, known, usual_week(other, values, known)))


class Smoother:
    """The second pass: takes out what other signals explain, and evens out the day's variance."""

    def __init__(self, draft: Draft, peers: Sequence[Draft] = ()) -> None:
        self.frame = frame = draft.frame
        self.peers = [peer.frame for peer in peers]
        process, filled = draft.process, draft.process.filled
        signals = [peer.waves_on(frame) for peer in peers]
        if P["cal"]:
            signals += [rfft(signal) for signal in calendar_signals(frame, filled, draft.week)]
        self.regression: Regression | None = None
        explained: Floats | float = 0.0
        if signals:
            self.regression = regress(frame, filled, np.array(signals), process.whiten)
            if self.regression.share > P["again"]:
                # The draft's own guesses blur a close relation, so fit it again to better ones.
                process = Process(frame, filled - self.regression.explained)
                filled = process.filled + self.regression.explained
                self.regression = regress(frame, filled, np.array(signals), process.whiten)
            explained = self.regression.explained
        days = frame.by_day(filled - explained)
        profile = days.mean(0)
        self._spread = daily_spread(np.mean((days - profile) ** 2, 0)) ** P["pw"]
        self._process = Process(frame, ((days - profile) / self._spread + profile).ravel())
        self._offset = np.tile(profile * (1 - self._spread), len(days)) + explained + draft.holidays

    def values(self) -> Floats:
        cells = self.frame.cells[self.frame.wanted]
        evened = self._process.filled[cells]
        if P["analog"]:
            evened += correction(self._process)[cells]
        return evened * self._spread[cells % self.frame.per_day] + self._offset[cells]

    def errors(self, trial: Trial) -> Floats:
        errors = self._process.errors(trial.cells, trial.open_ended)
        errors *= self._spread[trial.cells % self.frame.per_day]
        if self.regression:
            errors *= self.regression.optimism(trial.length / self.frame.per_day)
        return errors

    @cached_property
    def support(self) -> Floats:
        """By cell, the share of the peers' help that rests on readings rather than estimates."""
        support = np.zeros(len(self.frame))
        if self.regression and self.peers:
            importance = self.regression.importance[: len(self.peers)] + 1e-12
            for peer, share in zip(self.peers, importance / importance.sum(), strict=True):
                support += share * (self.frame.adopt(peer, peer.known) == 1)
        return support
