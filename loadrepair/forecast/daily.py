"""The total and the peak of each forecast day, with bands from whole days of the backtest.

The errors of a day's slots neither cancel nor all agree, so its band cannot be had from theirs.
Instead each backtest day's errors are added to the forecast, which gives one possible course of
the day. The totals and the peaks of those courses give the bands.
"""

from collections.abc import Iterator

import numpy as np

from loadrepair.clock import clock, midnight
from loadrepair.forecast.bands import TAIL
from loadrepair.forecast.jobs import DayForecast
from loadrepair.series import Floats, Mask, Series

# A backtest day counts if this share of its slots was scored. With fewer such days than
# FEWEST_COURSES, the slots' own bounds stand in, which is too wide for a total.
LEAST_SCORED, FEWEST_COURSES = 0.7, 8


def summarise_days(
    ahead: Series, levels: Floats, errors: Floats, limits: tuple[Floats, Floats]
) -> list[list[DayForecast]]:
    """For each meter, a summary of each local day that the slots of `ahead` cover whole.

    The arrays are by meter, row and slot. The rows of `levels` are the forecast, its lower and its
    upper bound. `errors` has a row for each backtest day, with NaN where it was not scored.
    `limits` are the lowest and the highest possible values.
    """
    unscored = np.isnan(errors)
    courses = np.where(unscored, 0, errors) + levels[:, :1]
    np.minimum(np.maximum(courses, limits[0], out=courses), limits[1], out=courses)
    summaries: list[list[DayForecast]] = [[] for _ in levels]
    for day, slots in _whole_days(ahead):
        counts = 1 - unscored[..., slots].mean(axis=2) >= LEAST_SCORED
        amounts = _amounts(levels[..., slots], courses[..., slots], counts)
        peak_at = ahead.stamps[slots][levels[:, 0, slots].argmax(axis=1)]
        for days, own, stamp in zip(summaries, amounts.tolist(), peak_at.tolist(), strict=True):
            days.append(DayForecast(day, *own, stamp))
    return summaries


def _whole_days(ahead: Series) -> Iterator[tuple[int, slice]]:
    local = clock(ahead).day
    for day in range(local[0], local[-1] + 1):
        start, end = (ahead.index(midnight(edge, ahead.timezone)) for edge in (day, day + 1))
        if 0 <= start < end <= len(ahead):
            yield day, slice(start, end)


def _amounts(levels: Floats, courses: Floats, counts: Mask) -> Floats:
    """By meter, the `DayForecast.amounts` of one day, from the courses that count."""
    (total, *total_band), (top, *peak_band) = levels.sum(axis=2).T, levels.max(axis=2).T
    is_tested = counts.sum(axis=1) >= FEWEST_COURSES
    low, _, high = _spread(courses.sum(axis=2), counts)
    low, high = np.where(is_tested, [low, high], total_band)
    totals = total, np.minimum(low, total), np.maximum(high, total)
    untested = [peak_band[0], top, peak_band[1]]
    low, middle, high = np.where(is_tested, _spread(courses.max(axis=2), counts), untested)
    # The forecast is a mean, and smoother than any real day, so the peak lies above its top.
    peak = np.maximum(middle, top)
    return np.stack([*totals, peak, np.minimum(low, peak), np.maximum(high, peak)], axis=1)


def _spread(amounts: Floats, counts: Mask) -> Floats:
    """The lower bounds, the medians and the upper bounds of the meters' amounts that count."""
    ranked, size = np.sort(np.where(counts, amounts, np.nan)), counts.sum(axis=1, keepdims=True)
    # Between the k-th lowest of n courses and the next lies a chance of 1 / (n + 1).
    place = (np.array([TAIL, 0.5, 1 - TAIL]) * (size + 1) - 1).clip(0, size - 1)
    below, above = (
        np.take_along_axis(ranked, rounded(place).astype(np.int64), axis=1)
        for rounded in (np.floor, np.ceil)
    )
    return (below + place % 1 * (above - below)).T
