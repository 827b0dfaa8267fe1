"""Learns a meter's response to the weather, and keeps it only if a backtest shows a gain."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from loadrepair.forecast.gaps import fill_gaps
from loadrepair.forecast.jobs import MAX_HISTORY_DAYS
from loadrepair.forecast.regression import SETTLING_DAYS, Regression
from loadrepair.forecast.table import Table, stacked
from loadrepair.series import Covariate, Floats, Series
from loadrepair.weather import Response
from loadrepair.weather.fitting import Fit, fit_response

EFFECT = "weather_effect"

# The constants below were chosen by hand on the sets with weather of docs/data.md.

# The weather must save this share of the RMSE, and its share must be this many standard errors
# above zero. A few weeks of a slowly wandering load reach 3 by chance one time in five.
LEAST_GAIN, LEAST_EVIDENCE = 0.005, 4
# A response is fitted again once the history has grown by this share, within these many days.
REFIT_GROWTH, REFIT_DAYS = 0.15, (4, 42)
LARGEST_OPTIMISM = 2


def learn_response(series: Series, variables: Sequence[str] | None = None) -> Response | None:
    """The response of a valid history to its covariates, or None if it would not help a forecast.

    Day-ahead forecasts are backtested over the last year, with and without the response. Each week
    gets the response of a fit that did not see it. The response's two parts, weather and calendar,
    are then each shrunk to the share that gave the least squared error.
    """
    fit = fit_response(series, variables)
    tested = fit and _tested(fit)
    return tested[0] if tested else None


def held_out_effect(series: Series, since: int) -> Floats | None:
    """The effect in each slot of a response that is learnt from the slots before `since`.

    No slot's own reading has shaped its effect: before `since`, each week has that of a fit that
    did not see it. So a network that learns from what is left meets errors like those in service.
    """
    fit = fit_response(series.window(0, since))
    if fit is None or (tested := _tested(fit)) is None:
        return None
    response, shares = tested
    change = fit.hours.on_slots(np.tensordot(shares, fit.held_out - fit.fitted, 1), series)
    change[since:] = 0
    return response.effect(series) + np.nan_to_num(change) * response.scale


def _tested(fit: Fit) -> tuple[Response, tuple[float, float]] | None:
    """The shrunk response and the shares of its two parts, if the backtest shows a gain."""
    weather, calendar = fit.held_out
    loads = [fit.load, fit.load - weather, fit.load - weather - calendar]
    plain, with_weather, with_both = _backtest(fit, loads)
    # The forecast is nearly linear in its input, so other shares need no backtest of their own.
    savings = np.stack([plain - with_weather, with_weather - with_both])
    weather_share, calendar_share = _best_shares(plain, savings)
    without = plain - calendar_share * savings[1]
    errors = without - weather_share * savings[0]
    gain = 1 - _size(errors) / _size(plain)
    daily_luck = (savings[0] * errors).sum(axis=1)
    evidence = weather_share * _size(savings[0]) ** 2 / _size(daily_luck - daily_luck.mean())
    if min(gain, 1 - _size(errors) / _size(without)) < LEAST_GAIN or evidence < LEAST_EVIDENCE:
        return None
    shares = weather_share, calendar_share
    [seen] = _backtest(fit, [fit.load - np.tensordot(shares, fit.fitted, 1)])
    optimism = float(np.clip(_size(errors) / _size(seen), 1, LARGEST_OPTIMISM))
    return replace(fit.shrunk(*shares), gain=gain, optimism=optimism), shares


def without_effect(history: Series, effect: Floats) -> Series:
    """The history less the weather's effect, which is what the forecast methods are given.

    `effect` starts with the history and may reach beyond it. It is kept as the covariate EFFECT.
    """
    covariates = {**history.covariates, EFFECT: Covariate(history.start, history.step, effect)}
    return replace(history, values=history.values - effect[: len(history)], covariates=covariates)


def days_until_refit(history_days: float) -> int:
    """For how many days a response serves, or the finding that there is none."""
    return int(np.clip(REFIT_GROWTH * history_days, *REFIT_DAYS))


def _backtest(fit: Fit, loads: Sequence[Floats]) -> Floats:
    """The regression's day-ahead errors by load, day and hour; zero where unscored.

    The loads are by hour and day, and all have the gaps of the fit's own.
    """
    tables = [_tabulate(fit, load) for load in loads]
    stack, spreads = stacked(tables), np.array([table.spread for table in tables])
    errors = stack.outcomes(1) - Regression(stack, fill_gaps(stack), stack.rows).forecast(1)
    return np.nan_to_num(errors[:, SETTLING_DAYS:]) * spreads[:, None, None]


def _tabulate(fit: Fit, load: Floats) -> Table:
    hours, cells = fit.hours, load.T.ravel()
    known = np.flatnonzero(~np.isnan(cells))
    # A table ends with a reading. Ending it at a midnight, if one is near, tests the usual issue.
    ends = known[-24 * 7 :] + 1
    end = int(ends[ends % 24 == 0].max(initial=0) or ends[-1])
    rows = min(-((int(known[0]) - end) // 24), MAX_HISTORY_DAYS)
    cells = np.append(np.full(24, np.nan), cells)[24 + end - 24 * rows : 24 + end]
    centre, spread = float(np.nanmean(cells)), float(np.nanstd(cells)) + 1e-9
    values = ((cells - centre) / spread).astype(np.float32).reshape(rows, 24)
    return Table(
        values, 24 * hours.first_day + end, hours.timezone, hours.country, 1, centre, spread
    )


def _best_shares(errors: Floats, savings: Floats) -> tuple[float, float]:
    """The two shares from 0 to 1 for which `errors - shares @ savings` is smallest."""
    flat = savings.reshape(2, -1)
    products, targets = flat @ flat.T + 1e-30 * np.eye(2), flat @ errors.ravel()
    shares = np.zeros(2)
    for one in (0, 1) * 20:
        rest = targets[one] - products[one, 1 - one] * shares[1 - one]
        shares[one] = min(max(rest / products[one, one], 0), 1)
    return float(shares[0]), float(shares[1])


def _size(errors: Floats) -> float:
    return float(np.linalg.norm(errors)) + 1e-30
