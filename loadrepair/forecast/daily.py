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
        for days, own, stamp in zip(summaries, amounts.tolist(), peak_at.tolist(), strict=True):
            days.append(DayForecast(day, *own, stamp))
    return summaries


def _whole_days(ahead: Series) -> Iterator[tuple[int, slice]]:
    local = clock(ahead).day
    for day in range(local[0], local[-1] + 1):
        start, end = (ahead.index(midnight(edge, ahead.timezone)) for edge in (day, day + 1))
        if 0 <= start < end <= len(ahead):
            yield day, slice(start, end)


def _amounts(levels: Floats, courses: Floats, is_scored: Mask, limits: Floats, lead: int) -> Floats:
    """By meter, the `DayForecast.amounts` of one day, from the courses that were scored."""
    is_tested = is_scored.sum(axis=1) >= FEWEST_COURSES

    def with_band(amount: Floats, over_day: np.ufunc) -> list[Floats]:
        outcomes = np.where(is_scored, over_day.reduce(courses, axis=2), np.nan)
        band = amount + _band_offsets(outcomes - amount[:, None], lead)
        band = np.where(is_tested, band, over_day.reduce(levels[:, 1:], axis=2).T)
        lower, upper = band.clip(*over_day.reduce(limits, axis=2).T)
        return [amount, np.minimum(lower, amount), np.maximum(upper, amount)]

    total, top = levels[:, 0].sum(axis=1), levels[:, 0].max(axis=1)
    # The forecast is a mean, and smoother than any real day, so the peak lies above its top.
    peak = np.where(is_tested, np.maximum(_median(courses.max(axis=2), is_scored), top), top)
    return np.stack(with_band(total, np.add) + with_band(peak, np.maximum), axis=1)


def _band_offsets(errors: Floats, lead: int) -> Floats:
    """Rows of the meters' lower and upper offsets, from their errors by backtest day."""
    # Dividing by the largest keeps the squares of huge ones finite.
    size = np.fmax.reduce(np.abs(errors), axis=1, keepdims=True, initial=np.finfo(float).tiny)
    relative = (errors / size).astype(np.float32)[..., None]
    return (size * error_quantiles(relative, lead, np.array([TAIL, 1 - TAIL]))).T


def _median(values: Floats, is_known: Mask) -> Floats:
    """Of the known values in each row. It is much faster than `np.nanmedian`."""
    count = is_known.sum(axis=1, keepdims=True)
    middle = np.hstack([(count - 1) // 2, count // 2])
    ranked = np.sort(np.where(is_known, values, np.nan))
    return np.take_along_axis(ranked, middle, axis=1).mean(axis=1)
