"""What the calendar says about a meter: its usual week, its holidays and its other years."""

import numpy as np

from loadrepair.repair.frame import SUNDAY, Frame
from loadrepair.series import Floats, Mask, cover, runs

# The constants below were chosen by hand during development on the public sets of docs/data.md.

YEAR = 365.2425
# Until a meter's own holidays say otherwise, one is taken to be this much like a Sunday.
HOLIDAY_SHARE = 0.7
# Sunday counts as different once its contrast is this many times the working days' variance.
SUNDAY_CONTRAST = 1.5
# Added to each slot's relative spread, so that a quiet hour never counts as certain.
LEAST_SPREAD = 0.05
BELL = np.array([1.0, 4, 6, 4, 1])


def usual_week(frame: Frame, values: Floats, known: Mask) -> Floats:
    """The mean of each cell of the ring's week, drawn towards the mean day where data is thin."""
    at = known.nonzero()[0]
    readings = values[at]
    level = readings.sum() / len(at)
    # Were neighbouring cells averaged over different days, the mean would be jagged.
    starts, stops = runs(~known)
    short = (stops - starts <= max(frame.per_day // 12, 1)) & (starts > 0) & (stops < len(known))
    if short.any():
        bridged = cover(len(known), starts[short], stops[short])
        values, known = values.copy(), known | bridged
        values[bridged] = np.interp(bridged.nonzero()[0], at, readings)
    weeks, departures = (-1, 7, frame.per_day), values - level
    departures[~known] = 0
    totals = departures.reshape(weeks).sum(0)
    counts = known.reshape(weeks).sum(0)
    daily = totals.sum(0) / np.maximum(counts.sum(0), 1)
    weekly = (totals - counts * daily) * (counts > 1) / (counts + 1)
    return (level + daily + weekly).ravel()


def roughly_filled(values: Floats, known: Mask, week: Floats) -> Floats:
    """The usual week, joined by straight lines to the readings either side of each hole."""
    holes = (~known).nonzero()[0]
    # Only the readings beside a hole matter. The ring's first and last are beside its seam.
    starts, stops = runs(known)
    edges = np.array([starts, stops - 1]).T.ravel()
    edges = np.concatenate([edges[-1:] - len(values), edges, edges[:1] + len(values)])
    anomaly = values.take(edges, mode="wrap") - week.take(edges, mode="wrap")
    filled = values.copy()
    filled[holes] = week[holes % len(week)] + np.interp(holes, edges, anomaly)
    return filled


def day_off(frame: Frame, week: Floats, days: Mask) -> Floats:
    """On each of `days`, how far the meter's Sunday lies from that weekday; elsewhere zero."""
    profiles, weekday = frame.by_day(week), frame.weekday
    working = profiles[weekday[:7] < 5]
    typical = np.where((weekday[:7] < 5)[:, None], working.mean(0), profiles)
    sunday = profiles[weekday[:7] == SUNDAY]
    # Working days differ from each other by chance; Sunday must differ by more to be believed.
    contrast = np.mean((sunday - working.mean(0)) ** 2)
    belief = max(0.0, 1 - SUNDAY_CONTRAST * working.var(0).mean() / contrast) if contrast else 0.0
    change = np.zeros((len(days), frame.per_day))
    change[days] = belief * (sunday - typical)[np.flatnonzero(days) % 7]
    return change.ravel()


def calendar_signals(frame: Frame, filled: Floats, week: Floats) -> list[Floats]:
    """Signals that may explain a day's departure from the usual week."""
    signals = []
    if frame.holiday.any():
        holiday, weekday = frame.holiday, frame.weekday
        bridge = np.roll(holiday, -1) & (weekday == 0) | np.roll(holiday, 1) & (weekday == 4)
        signals += [day_off(frame, week, days) for days in (holiday, bridge & ~holiday)]
        signals.append(np.repeat(holiday.astype(np.float64), frame.per_day))
    years = np.arange(1, (frame.day[-1] - frame.day[0] - 28) // YEAR + 1)
    if len(years):
        anomaly = frame.by_day(filled - np.tile(week, len(filled) // len(week)))
        # Christmas keeps its date; school terms keep their weekday.
        for shifts in (np.round(years * YEAR), 7 * np.round(years * YEAR / 7)):
            signals.append(_other_years(frame, anomaly, shifts))
    return [signal for signal in signals if signal[frame.known].any()]


def _other_years(frame: Frame, anomaly: Floats, shifts: Floats) -> Floats:
    measured = frame.by_day(frame.known).sum(1) > 0
    total, count = np.zeros_like(anomaly), np.full(len(anomaly), 0.5)
    for shift in (*shifts, *-shifts):
        row = np.searchsorted(frame.day[:-1], frame.day + shift)
        found = (frame.day[row] == frame.day + shift) & measured[row]
        total[found] += anomaly[row[found]]
        count += found
    return (total / count[:, None]).ravel()


def daily_spread(size: Floats) -> Floats:
    """A size for each slot of the day, smoothed, relative to its mean and kept above zero."""
    smoothed = np.convolve(np.concatenate([size[-2:], size, size[:2]]), BELL, "valid") + 1e-30
    return smoothed * (len(size) / smoothed.sum()) + LEAST_SPREAD
