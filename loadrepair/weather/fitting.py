"""Fits a meter's response to the weather: a ridge regression for each hour of the day.

The fit is cross-validated over weeks, so that callers can tell a real response from chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from scipy.linalg.blas import daxpy
from scipy.linalg.lapack import dposv
from scipy.signal import lfilter

from loadrepair.series import Floats, Mask, Series
from loadrepair.weather.features import LEVEL_SCALE, Hours, calendar_terms, weather_terms
from loadrepair.weather.response import Response
from loadrepair.weather.variables import VARIABLES

# The days with both readings and weather that a fit needs, and the most that it uses.
FEWEST_DAYS, MOST_DAYS = 14, 3 * 365
# Seasons are learnt from readings that span at least this many days.
YEAR_DAYS = 330
FOLDS = 4

# The constants below were chosen by hand on the sets with weather of docs/data.md.

# A day's weight falls by a factor of e in this many days.
FADING_DAYS = 700
# The weather's coefficients are the sum of three stages, each fitted to what the one before
# leaves: for all hours alike, for neighbouring hours, and for each hour. Each stage has the
# standard deviation in hours over which it pools, a ridge penalty, and the number of hours at which
# it is solved. The hours between those are interpolated.
STAGES = ((np.inf, 3, 1), (3, 10, 8), (0.5, 30, 24))
CALENDAR_PENALTY = 1
# This share of the mean of the last DRIFT_DAYS is taken from the load and from every term. A slow
# drift or a shift in level is then not mistaken for a response to the season's weather.
DRIFT_SHARE, DRIFT_DAYS = 0.8, 8
# A day whose squared error is this many times the median has half the weight.
OUTLYING_ERROR = 3
# The weather's part may exceed the range that it had in the fit by this share of that range.
EXTRAPOLATION = 1.0


@dataclass(frozen=True, eq=False)
class Fit:
    """A response, and arrays by hour and day in units of its scale, with NaN for the unknown.

    `fitted` and `held_out` each stack the weather's part and the calendar's part. In `held_out`,
    each week has the values of a fit that did not see it. `centre` is what was taken from `load`.
    """

    response: Response
    hours: Hours
    load: Floats
    centre: float
    fitted: Floats
    held_out: Floats
    weather_mean: Floats  # By hour. It has been moved from the weather's part to the calendar's.

    def shrunk(self, weather_share: float, calendar_share: float) -> Response:
        """The response with each of its two parts multiplied by a share."""
        response = self.response
        calendar = response.calendar * calendar_share
        calendar[:, 0] += self.weather_mean * (calendar_share - weather_share) / LEVEL_SCALE
        low, high = response.limits
        return Response(
            response.variables,
            calendar,
            response.weather * weather_share,
            response.scale,
            (low * weather_share, high * weather_share),
            response.fitted_until,
            response.has_year,
        )


def fit_response(series: Series, variables: Sequence[str] | None = None) -> Fit | None:
    """Fit the last MOST_DAYS of `series` to those of its covariates that are named, or to all.

    Returns None if too few days have both readings and weather, or if the load never changes.
    """
    measured = np.flatnonzero(~np.isnan(series.values))
    if len(measured) < FEWEST_DAYS * series.per_day or not series.covariates:
        return None
    stop = int(measured[-1]) + 1
    series = series.window(max(int(measured[0]), stop - MOST_DAYS * series.per_day), stop)
    hours = Hours.of(series)
    load = hours.means(series)
    if not (variables := _well_covered(series, variables)):
        return None
    terms, known = weather_terms(series.covariates, variables, hours)
    known = known & ~np.isnan(load)
    if known.sum() < 24 * FEWEST_DAYS or load[known].min() == load[known].max():
        return None
    scale = float(np.abs(load[known]).max())
    load = np.where(known, load / scale, np.nan)
    centre = float(load[known].mean())
    load -= centre

    until = hours.first_day + hours.days
    has_year = bool(np.ptp(np.flatnonzero(known.any(axis=0))) >= YEAR_DAYS)
    calendar = calendar_terms(hours, until, has_year)
    # Terms that never apply, such as knots beyond the climate, would only slow the fit.
    varies = np.flatnonzero(terms.any(axis=(0, 1)))
    used = terms[..., varies]
    whole, folds, fold_of_day = _cross_validate(calendar, used, load, known)

    def parts(coefficients: Floats, days: Mask | slice) -> Floats:
        of_days, of_weather = np.split(coefficients, [calendar.shape[1]], axis=1)
        weather = used[:, days] @ of_weather.astype(np.float32)[..., None]
        return np.stack([weather[..., 0], of_days @ calendar[days].T])

    fitted = parts(whole, slice(None))
    held_out = np.empty_like(fitted)
    for number, coefficients in enumerate(folds):
        held_out[..., fold_of_day == number] = parts(coefficients, fold_of_day == number)
    low, high = float(fitted[0][known].min()), float(fitted[0][known].max())
    limits = low - EXTRAPOLATION * (high - low), high + EXTRAPOLATION * (high - low)
    weather = np.zeros((24, terms.shape[2]))
    weather[:, varies] = whole[:, calendar.shape[1] :]
    response = Response(
        tuple(variables), whole[:, : calendar.shape[1]], weather, scale, limits, until, has_year
    )
    mean = (fitted[0] * known).sum(axis=1) / known.sum(axis=1).clip(1)
    has_weather = weather_terms(series.covariates, variables, hours)[1]
    fitted, held_out = (
        np.where(has_weather, both + np.outer([-1, 1], mean)[..., None], np.nan)
        for both in (fitted, held_out)
    )
    return Fit(response, hours, load, centre, fitted, held_out, mean)


def _well_covered(series: Series, variables: Sequence[str] | None) -> list[str]:
    """Leave out a variable that is known at under half as many readings as the best known."""
    stamps = series.stamps[~np.isnan(series.values)][:: max(3600 // series.step, 1)]
    counts = {
        name: np.count_nonzero(~np.isnan(covariate.at(stamps, series.step)))
        for name, covariate in sorted(series.covariates.items())
        if name in (VARIABLES if variables is None else variables)
    }
    return [name for name, count in counts.items() if count > max(counts.values()) / 2]


def _cross_validate(
    calendar: Floats, weather: np.ndarray, load: Floats, known: Mask
) -> tuple[Floats, list[Floats], np.ndarray]:
    """The coefficients from all days, those without each fold, and the fold of each day."""
    days, size = calendar.shape
    columns = [np.broadcast_to(calendar, (24, days, size)), weather, np.nan_to_num(load)[..., None]]
    design = np.concatenate(columns, axis=2)
    design *= known[..., None]
    keep = [1, -np.exp(-1 / DRIFT_DAYS)]
    recent = lfilter([DRIFT_SHARE], keep, design, axis=1)
    recent /= lfilter([1], keep, known.astype(np.float64), axis=1)[..., None] + 1e-30
    design[:, 1:] -= recent[:, :-1]
    # An hour's first reading has nothing before it to be compared with.
    known = known & (known.cumsum(axis=1) > 1)
    design *= known[..., None]

    fading = np.exp((np.arange(days) - days) / FADING_DAYS)
    first = _solve(_products(design, fading), size, stages=2)
    residual = design[..., -1] - (design[..., :-1] @ first[..., None])[..., 0]
    errors = (residual**2).sum(axis=0) / known.sum(axis=0).clip(1)
    usual = np.median(errors[known.any(axis=0)]) + 1e-6 * errors.mean() + 1e-30
    weights = fading * (OUTLYING_ERROR + 1) / (OUTLYING_ERROR + errors / usual)

    block = min(7, max(int(known.any(axis=0).sum()) // (2 * FOLDS), 1))
    fold_of_day = np.arange(days)[::-1] // block % FOLDS
    folds = [
        _products(design[:, fold_of_day == n], weights[fold_of_day == n]) for n in range(FOLDS)
    ]
    total = reduce(np.add, folds)
    others = (np.subtract(total, fold, out=fold) for fold in folds)
    return _solve(total, size), [_solve(rest, size) for rest in others], fold_of_day


def _products(design: Floats, weights: Floats) -> Floats:
    return (design * weights[:, None]).mT @ design


def _solve(products: Floats, size: int, stages: int = len(STAGES)) -> Floats:
    """Coefficients by hour, from each hour's products of `size` calendar terms, weather and load.

    The calendar is projected out first, so that each hour keeps a calendar of its own.
    """
    own = products[:, :size, :size] + CALENDAR_PENALTY * np.eye(size)
    on_calendar = np.linalg.inv(own) @ products[:, :size, size:]
    across = products[:, size:-1, :size]
    right = products[:, size:-1, -1:] - across @ on_calendar[..., -1:]
    # These arrays are megabytes each, and a new one costs as much as the arithmetic on it.
    normal = across @ on_calendar[..., :-1]
    np.subtract(products[:, size:-1, size:-1], normal, out=normal)
    weather = np.zeros_like(right)
    for hours, penalty, count in STAGES[:stages]:
        pool, spread = _pooling(hours, count)
        targets = np.tensordot(pool, right - normal @ weather, 1)
        change = [_ridge(normal, *one, penalty) for one in zip(pool, targets, strict=True)]
        weather += np.tensordot(spread, change, 1)
    calendar = on_calendar[..., -1:] - on_calendar[..., :-1] @ weather
    return np.concatenate([calendar, weather], axis=1)[..., 0]


def _ridge(normal: Floats, weights: Floats, target: Floats, penalty: float) -> Floats:
    """Solve the weighted sum of the hours' normal equations, with a penalty."""
    if not len(target):
        return target
    left = np.zeros(normal[0].size)
    for hour in weights.nonzero()[0].tolist():
        left = daxpy(normal[hour].ravel(), left, a=weights[hour])
    left[:: len(target) + 1] += penalty
    _, solution, failed = dposv(left.reshape(normal[0].shape).T, target, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The normal equations are not positive definite.")
    return solution


@cache
def _pooling(hours: float, count: int) -> tuple[Floats, Floats]:
    """Matrices that pool the 24 hours at `count` evenly spaced ones, and interpolate back."""
    solved_at = np.arange(0, 24, 24 // count)
    pool = np.exp(-0.5 * (((solved_at[:, None] - np.arange(24) + 12) % 24 - 12) / hours) ** 2)
    pool[pool < 1e-6] = 0
    spread = [np.interp(np.arange(24), solved_at, unit, period=24) for unit in np.eye(count)]
    return pool / pool.sum(axis=1, keepdims=True), np.array(spread).T
