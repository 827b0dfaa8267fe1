"""The seasonal smoother: a Gaussian process, helped by the calendar, weather and other meters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.fft import rfft

from loadrepair.repair.evaluation.backtest import GapBin
from loadrepair.repair.frame import Frame
from loadrepair.repair.smoother.analogs import correction
from loadrepair.repair.smoother.calendar import (
    HOLIDAY_SHARE,
    calendar_signals,
    daily_spread,
    day_off,
    roughly_filled,
    usual_week,
)
from loadrepair.repair.smoother.process import Process, Start, fit_process, fit_processes
from loadrepair.repair.smoother.regression import Regression, regress
from loadrepair.repair.smoother.weather import weather_signals
from loadrepair.repair.smoother.whitener import Waves
from loadrepair.series import Floats

# The constants below were chosen by hand during development on the public sets of docs/data.md.

# With THOROUGH_DAYS' worth of slots to fill, the day's variance is evened out and the spectrum is
# fitted again. That is skipped beyond MOST_SCATTER gaps per reading, where the fit would learn
# from its own estimates.
THOROUGH_DAYS, MOST_SCATTER = 0.5, 0.05
# Each slot is divided by its variance to this power. A power of one half would even the variance
# out fully, which follows chance too far.
SPREAD_POWER = 0.25
# Shares of the variance that other signals explain.
MUCH_EXPLAINED, MOST_EXPLAINED = 0.15, 0.5
# The fit is repeated if more than this share of what they explain lies in the gaps.
IN_GAPS = 0.25
# Backtest errors are too small, because the fit has seen the windows. They are multiplied by
#   1 + FEW_DAYS / (days - DAYS_SPENT) + FEW_READINGS / readings + MANY_GAPS * gaps per reading.
FEW_DAYS, DAYS_SPENT, FEW_READINGS, MANY_GAPS = 0.6, 1.5, 25, 0.2


@dataclass(eq=False)
class Smoother:
    """A fitted smoother, whose estimate of each cell is `process.filled * spread + offset`."""

    process: Process
    spread: Floats
    offset: Floats
    regression: Regression | None = None
    has_weather: bool = False
    peers: Sequence[Frame] = ()

    def values(self) -> Floats:
        frame = self.process.frame
        cells = frame.wanted_cells
        filled = self.process.filled
        load = (filled * self.spread + self.offset, self.spread) if self.has_weather else None
        evened = filled[cells] + correction(self.process, load)[cells]
        return evened * self.spread[cells] + self.offset[cells]

    def errors(self, gap_bin: GapBin) -> Floats:
        frame = self.process.frame
        errors = self.process.errors(gap_bin.cells, gap_bin.open_ended) * self.spread[gap_bin.cells]
        # The fit has seen the windows. That flatters it where days or readings are few, and
        # where the neighbours of a window are estimates that lean on it.
        days = frame.known_days
        optimism = 1 + FEW_DAYS / (days - DAYS_SPENT) + FEW_READINGS / (days * frame.per_day)
        optimism += MANY_GAPS * frame.scatter
        if self.regression:
            optimism *= self.regression.optimism(gap_bin.length / frame.per_day)
        return errors * optimism

    @cached_property
    def support(self) -> Floats:
        """By cell, the share of the peers' help that rests on readings rather than estimates."""
        frame = self.process.frame
        if not self.regression or not self.peers:
            return np.zeros(len(frame))
        importance = self.regression.importance[: len(self.peers)] + 1e-12
        known = np.array([frame.adopt(peer, peer.known, False) for peer in self.peers])
        return importance / importance.sum() @ known


def draft_all(frames: Sequence[Frame]) -> list["Draft"]:
    """The first pass of each frame."""
    calendars = [_week_and_holidays(frame) for frame in frames]
    starts = [
        Start(frame, roughly_filled(frame.values - holidays, frame.known, week))
        for frame, (week, holidays) in zip(frames, calendars, strict=True)
    ]
    processes = fit_processes(starts)
    return [Draft(process, *own) for process, own in zip(processes, calendars, strict=True)]


def refine_all(drafts: Sequence["Draft"], peers: Sequence[Sequence["Draft"]]) -> list[Smoother]:
    """The second pass of each draft, with the help of its own list of peers."""
    plans = [draft.plan_refinement(own) for draft, own in zip(drafts, peers, strict=True)]
    processes = iter(fit_processes([start for _, start in plans if start]))
    return [replace(plan, process=next(processes)) if start else plan for plan, start in plans]


def _week_and_holidays(frame: Frame) -> tuple[Floats, Floats]:
    """The meter's usual week, and what its holidays are taken to add to each cell."""
    week = usual_week(frame, frame.values, frame.known)
    if not frame.holiday.any():
        return week, np.zeros(len(frame))
    holidays = HOLIDAY_SHARE * day_off(frame, week, frame.holiday)
    return usual_week(frame, frame.values - holidays, frame.known), holidays


class Draft:
    """The smoother's first pass, which uses only the meter's own readings and weather.

    Other meters see these values when they use this one as a peer.
    """

    def __init__(self, process: Process, week: Floats, holidays: Floats) -> None:
        self.process, self._week = process, week
        self.frame = frame = process.frame
        self._weather = weather_signals(self.process)
        self._by_weather: Regression | None = None
        offset = holidays
        if self._weather:
            rest, self._by_weather = self._explain(np.array(self._weather))
            self.process, offset = fit_process(frame, rest), offset + self._by_weather.explained
        self.smoother = Smoother(
            self.process, np.ones(len(frame)), offset, self._by_weather, bool(self._weather)
        )

    def plan_refinement(self, peers: Sequence["Draft"]) -> tuple[Smoother, Start | None]:
        """Take out what other signals explain, and even out the day's variance.

        If a start is returned, the smoother has yet to get the process that is fitted to it.
        """
        frame, process, offset = self.frame, self.process, self.smoother.offset
        signals = [peer._waves_on(frame) for peer in peers]
        signals += [rfft(signal) for signal in calendar_signals(frame, process.filled, self._week)]
        # A peer's values lack what its weather explains, which may say something here too.
        signals += self._weather + [
            rfft(frame.adopt(peer.frame, peer._by_weather.explained, 0))
            for peer in peers
            if peer._by_weather
        ]
        rest, regression = process.filled, None
        if signals:
            rest, regression = self._explain(np.array(signals))
            offset = offset + regression.explained

        spread, start = self.smoother.spread, None
        if len(frame.wanted) >= THOROUGH_DAYS * frame.per_day and frame.scatter < MOST_SCATTER:
            days = frame.by_day(rest)
            profile = days.mean(0)
            hourly = daily_spread(days.var(0)) ** SPREAD_POWER
            start = Start(frame, ((days - profile) / hourly + profile).ravel())
            spread = np.tile(hourly, len(days))
            offset = offset + np.tile(profile * (1 - hourly), len(days))
        elif regression:
            # Otherwise a new spectrum is worth its time only if much has been explained.
            changed = regression.share > MUCH_EXPLAINED
            start = Start(frame, rest, None if changed else process.whitener)
        frames = [peer.frame for peer in peers]
        return Smoother(process, spread, offset, regression, bool(self._weather), frames), start

    def _explain(self, signals: Waves) -> tuple[Floats, Regression]:
        """Regress the meter on `signals`, and return the residual and the regression."""
        frame, process, filled = self.frame, self.process, self.process.filled
        regression = regress(frame, process.waves, signals, process.whitener.response)
        effect, in_gaps = regression.explained, regression.explained[frame.unknown]
        # The draft's own guesses count against a relation. If it is close, or acts much in the
        # gaps, that matters, so it is fitted again to better guesses.
        if regression.share > MOST_EXPLAINED or in_gaps @ in_gaps > IN_GAPS * (effect @ effect):
            process = fit_process(frame, filled - regression.explained)
            filled = process.filled + regression.explained
            regression = regress(frame, rfft(filled), signals, process.whitener.response)
        return filled - regression.explained, regression

    def _waves_on(self, other: Frame) -> Waves:
        """This meter's values on the frame of another whose slots line up with its own."""
        if self.frame.matches(other):
            return self.process.waves
        values = other.adopt(self.frame, np.where(self.frame.active, self.process.filled, np.nan))
        known = ~np.isnan(values) & other.active
        if not known.any():
            return np.zeros(len(other) // 2 + 1, np.complex128)
        return rfft(roughly_filled(values, known, usual_week(other, values, known)))
