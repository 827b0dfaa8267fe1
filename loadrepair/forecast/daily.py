"""The total and the peak of each forecast day, with bands from whole days of the backtest.

The errors of a day's slots neither cancel nor all agree, so its band cannot be had from theirs.
Instead each backtest day's errors are added to the forecast, which gives one possible course of
the day. The totals and the peaks of those courses give the bands.
"""

from collections.abc import Iterator

import numpy as np

from loadrepair.clock import clock, midnight
from loadrepair.forecast.bands import TAIL, error_quantiles
from loadrepair.forecast.jobs import DayForecast
from loadrepair.forecast.table import tested_lead
from loadrepair.series import Floats, Ints, Mask, Series

# A backtest day counts if this share of its slots was scored. With fewer such days than
# FEWEST_COURSES, the slots' own bounds stand in, which is too wide for a total.
LEAST_SCORED, FEWEST_COURSES = 0.7, 8


def summarise_days(
    ahead: Series, leads: Ints, levels: Floats, errors: Floats, limits: Floats
) -> list[list[DayForecast]]:
    """For each meter, a summary of each local day that the slots of `ahead` cover whole.

    `leads` has each slot's lead. The other arrays are by meter, row and slot. The rows of `levels`
    are the forecast, its lower and its upper bound. `errors` has a row for each backtest day, with
    NaN where it was not scored. `limits` are the lowest and the highest possible values.
    """
    unscored = np.isnan(errors)
    courses = np.where(unscored, 0, errors) + levels[:, :1]
    courses.clip(limits[:, :1], limits[:, 1:], out=courses)
    summaries: list[list[DayForecast]] = [[] for _ in levels]
    for day, slots in _whole_days(ahead):
        is_scored = 1 - unscored[..., slots].mean(axis=2) >= LEAST_SCORED
        lead = tested_lead(int(leads[slots].max()))
        amounts = _amounts(
            levels[..., slots], courses[..., slots], is_scored, limits[..., slots], lead
        )
        peak_at = ahead.stamps[slots][levels[:, 0, slots].argmax(axis=1)]
        for days, *fields in zip(summaries, *amounts.T.tolist(), peak_at.tolist(), strict=True):
            days.append(DayForecast(day, *fields))
    return summaries


def _whole_days(ahead: Series) -> Iterator[tuple[int, slice]]:
    local = clock(ahead).day
    for day in range(local[0], local[-1] + 1):
        start, end = (ahead.index(midnight(edge, ahead.timezone)) for edge in (day, day + 1))
        if 0 <= start < end <= len(ahead):
            yield day, slice(start, end)


def _amounts(levels: Floats, courses: Floats, is_scored: Mask, limits: Floats, lead: int) -> Floats:
    """By meter, the `DayForecast.amounts` of one day, from the courses that were scored."""
    # From here on, each array has the totals and then the peaks along a new first axis.
    levels, courses, limits = (np.array([x.sum(2), x.max(2)]) for x in (levels, courses, limits))
    courses[:, ~is_scored] = np.nan
    is_tested, amounts = is_scored.sum(axis=1, keepdims=True) >= FEWEST_COURSES, levels[..., :1]
    # The forecast is a mean, and smoother than any real day, so the peak lies above its top.
    np.maximum(amounts[1], _median(courses[1]), out=amounts[1], where=is_tested)
    band = np.where(is_tested, amounts + _band_offsets(courses - amounts, lead), levels[..., 1:])
    lower, upper = np.split(band.clip(limits[..., :1], limits[..., 1:]), 2, axis=2)
    totals, peaks = np.dstack([amounts, np.minimum(lower, amounts), np.maximum(upper, amounts)])
    return np.hstack([totals, peaks])


def _band_offsets(errors: Floats, lead: int) -> Floats:
    """The offsets of the lower and the upper bound, in place of the last axis of backtest days."""
    # Dividing by the largest keeps the squares of huge ones finite.
    size = np.fmax.reduce(np.abs(errors), axis=-1, keepdims=True, initial=np.finfo(float).tiny)
    relative = (errors / size).astype(np.float32).reshape(-1, errors.shape[-1], 1)
    offsets = error_quantiles(relative, lead, np.array([TAIL, 1 - TAIL]))
    return size * offsets.reshape(*errors.shape[:-1], 2)


def _median(values: Floats) -> Floats:
    """Of each row without its NaNs, as a column. It is much faster than `np.nanmedian`."""
    count = (~np.isnan(values)).sum(axis=1, keepdims=True)
    middle = np.hstack([(count - 1) // 2, count // 2])
    return np.take_along_axis(np.sort(values), middle, axis=1).mean(axis=1, keepdims=True)
