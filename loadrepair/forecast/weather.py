"""Weather in a forecast: it is taken out of the history, and put back into the time ahead."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from loadrepair.clock import local_day
from loadrepair.forecast.jobs import BACKTEST_DAYS, MAX_HISTORY_DAYS, NORMALISING, Job
from loadrepair.forecast.responses import days_until_refit, learn_response, without_effect
from loadrepair.series import DAY, Covariate, Floats, Mask, Series
from loadrepair.weather import Outlook, Response, Station
from loadrepair.weather.features import WARM_UP_DAYS, Hours
from loadrepair.weather.scenarios import scenario_terms

# The constants below were set by hand.

# The weather must be known at this share of the readings of the last so many days.
LEAST_COVERAGE, RECENT_DAYS = 0.5, (3, 14)
# A variable is used if it is known for this share of the slots ahead that the best known one is.
LEAST_REACH = 0.75
# Weather is a forecast if it covers the time ahead, or more than one part in this many of a day.
FORECAST_ONE_IN = 8


@dataclass(frozen=True, eq=False)
class Effect:
    """A response, applied to one forecast. The arrays are in the meter's unit.

    `ahead` is NaN where the weather is not known. `scenarios` has a row for each way in which the
    weather may turn out, as a difference from `ahead`. `optimism` widens the backtest's errors.
    """

    history: Series
    ahead: Floats
    scenarios: Floats
    optimism: float
    issued_at: Floats


@dataclass
class Learner:
    """Gives one meter's jobs their weather, in order of time, and refits its response when due."""

    station: Station
    _response: Response | None = field(default=None, init=False)
    _variables: tuple[str, ...] = field(default=(), init=False)
    _due: int | None = field(default=None, init=False)

    def __call__(self, job: Job) -> Job:
        if job.method not in NORMALISING:
            return job
        # Rounding lets the meters of a station share one outlook.
        since = (job.series.start // DAY - WARM_UP_DAYS - 1) // 64 * 64 * DAY
        job = replace(job, outlook=self.station.known_at(job.issued_at, since))
        variables = variables_ahead(job)
        is_due = self._due is None or job.issued_at >= self._due or variables != self._variables
        if variables and is_due:
            history = job.history()
            self._response, self._variables = learn_response(history, variables), variables
            self._due = job.issued_at + DAY * days_until_refit(len(history) / history.per_day)
        return replace(job, response=self._response)


def variables_ahead(job: Job) -> tuple[str, ...]:
    """The variables that the job's outlook gives for the time to be forecast."""
    ahead = job.ahead()
    reach = {name: np.count_nonzero(_is_known(ahead, name)) for name in sorted(ahead.covariates)}
    best = max(reach.values(), default=0)
    # The last observation lasts a little beyond the issue, which is no forecast.
    is_forecast = best >= min(len(ahead), ahead.per_day // FORECAST_ONE_IN + 1) and best > 0
    return tuple(name for name in reach if is_forecast and reach[name] >= LEAST_REACH * best)


def weather_effect(job: Job, history: Series, ahead: Series) -> tuple[Effect | None, list[str]]:
    """The effect of the job's weather, or None if it cannot be used, and any warnings."""
    outlook, response = job.outlook, job.response
    if job.method not in NORMALISING or not (outlook or response):
        return None, []
    outlook = outlook or Outlook("", history.covariates)
    station, without = f"Station {outlook.station_id!r}", "Forecasts were made without weather."
    if not variables_ahead(job):
        lacks = "only a stale weather forecast" if outlook.is_stale else "no weather forecast"
        remedy = "Check the station's name, and give it a recent forecast with its issued_at."
        return None, [f"{station} has {lacks} for the time ahead. {without} {remedy}"]
    if not _is_covered(history, response.variables if response else variables_ahead(job)):
        lacks = "too little weather for the last two weeks"
        return None, [f"{station} has {lacks}. {without} Give its observations of that time."]
    if response is None:
        return None, []

    stop = int(np.flatnonzero(~np.isnan(history.values))[-1]) + 1
    history = history.window(max(stop - MAX_HISTORY_DAYS * history.per_day, 0), len(history))
    # One span for both, so that the lags run on from the history into the time ahead.
    span = history.window(0, history.index(ahead.end))
    effect = response.effect(span)
    future = effect[len(span) - len(ahead) :]
    normalised = without_effect(history, effect)
    if np.isnan(future).all() or np.isnan(normalised.values).all():
        lacks = f"some of {', '.join(response.variables)}"
        return None, [f"{station} lacks {lacks}. {without} Give each for the past and ahead."]
    warnings = []
    if np.isnan(future).any():
        warnings.append(
            f"{station} has weather for only a part of the time ahead. The rest was forecast "
            "without weather. Give a weather forecast that reaches further."
        )
    # Only those days of the backtest that the response was fitted on flatter it.
    unseen = (local_day(history.end, history.timezone) - response.fitted_until) / BACKTEST_DAYS
    optimism = response.optimism ** float(np.clip(1 - unseen, 0, 1))
    departures, issues = _departures(response, outlook, ahead), _issues(response, outlook, ahead)
    mean = departures.mean(axis=0)
    return Effect(normalised, future + mean, departures - mean, optimism, issues), warnings


def _is_covered(history: Series, variables: tuple[str, ...]) -> bool:
    stop = int(np.flatnonzero(~np.isnan(history.values))[-1]) + 1
    recent = history.window(max(stop - max(RECENT_DAYS) * history.per_day, 0), stop)
    measured = ~np.isnan(recent.values)
    known = measured & np.any([_is_known(recent, name) for name in variables], axis=0)
    return all(
        known[-slots:].sum() >= LEAST_COVERAGE * measured[-slots:].sum()
        for slots in (days * history.per_day for days in RECENT_DAYS)
    )


def _is_known(series: Series, name: str) -> Mask:
    """Whether the named covariate has a value for each slot."""
    return _known_slots(series.covariates.get(name), series.start, series.end, series.step)


@lru_cache(maxsize=64)
def _known_slots(covariate: Covariate | None, start: int, end: int, step: int) -> Mask:
    """The meters of a station ask this of the same slots."""
    stamps = np.arange(start, end, step)
    return ~np.isnan(covariate.at(stamps, step)) if covariate else np.zeros(len(stamps), bool)


def _departures(response: Response, outlook: Outlook, ahead: Series) -> Floats:
    """By scenario and slot, how the effect differs from that of the weather as it was forecast."""
    hours = Hours.of(ahead)
    if (terms := scenario_terms(outlook, response.variables, hours)) is None:
        return np.zeros((1, len(ahead)))
    parts = response.applied_to(terms)
    return hours.on_slots(parts[:, 1:] - parts[:, :1], ahead) * response.scale


def _issues(response: Response, outlook: Outlook, ahead: Series) -> Floats:
    """For each slot, the issue time of the newest weather forecast used; infinite if observed."""
    newest = np.full(len(ahead), -np.inf)
    for issues in (outlook.issued_at[n] for n in response.variables if n in outlook.issued_at):
        cells = (ahead.stamps + ahead.step - 1 - issues.start) // issues.step
        issued_at = issues.values.take(cells, mode="clip")
        newest = np.maximum(newest, np.where(np.isinf(issued_at), -np.inf, issued_at))
    return np.abs(newest, where=np.isinf(newest), out=newest)
