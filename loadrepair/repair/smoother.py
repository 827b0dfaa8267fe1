"""The seasonal smoother: estimates from a meter's own history."""

import numpy as np

from loadrepair.repair.frame import Frame
from loadrepair.repair.process import Process
from loadrepair.series import Floats, Series


def rough(frame: Frame, values: Floats) -> Floats:
    known = frame.by_day(frame.known)
    level = values[frame.known].mean()
    days = np.where(known, frame.by_day(values) - level, 0)
    daily = days.sum(0) / np.maximum(known.sum(0), 1)
    weeks = ((days - daily) * known).reshape(-1, 7 * frame.per_day)
    weekly = weeks.sum(0) / (known.reshape(weeks.shape).sum(0) + 1)
    usual = level + np.tile(np.tile(daily, 7) + weekly, len(weeks))
    at = np.flatnonzero(frame.known)
    return usual + np.interp(np.arange(len(frame)), at, (values - usual)[at], period=len(frame))


def smooth(series: Series) -> Floats:
    """The series with every NaN slot filled, unless it has no reading at all."""
    missing = np.isnan(series.values)
    if missing.all() or not missing.any():
        return series.values.copy()
    frame = Frame.of(series)
    low, high = np.nanmin(series.values), np.nanmax(series.values)
    if low == high or frame.known.sum() < series.per_day:
        return np.interp(np.arange(len(series)), np.flatnonzero(~missing), series.values[~missing])
    scale = max(-low, high)
    unknown = frame.first + np.flatnonzero(~frame.known[frame.first : frame.stop])
    filled = rough(frame, frame.values / scale)
    for _ in range(2):
        filled = Process(frame, filled, unknown).filled
    return np.where(missing, np.clip(filled[frame.cells] * scale, low, high), series.values)
