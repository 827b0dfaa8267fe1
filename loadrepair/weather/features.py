"""The terms that a meter's load is regressed on, for each wall-clock hour of each local day.

They depend on the station and the calendar alone, so meters share them.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from loadrepair.clock import BRIDGE, HOLIDAY, Clock, clock, day_status, is_year_end, utc_offsets
from loadrepair.series import DAY, Covariate, Floats, Ints, Mask, Series

Terms = NDArray[np.float32]

# Raise this whenever a term changes, so that stored responses are fitted again.
VERSION = 1
YEAR = 365.2425
# The slowest mean needs the weather of this many days before the first.
WARM_UP_DAYS = 9

# The constants below were chosen by hand on the sets with weather of docs/data.md. One ridge
# penalty serves all terms, so the larger a term's scale, the more freely it is fitted.

# Load may change its slope at each knot. Slopes are counted from the middle knot outwards.
TEMPERATURE_KNOTS, DEGREES = np.arange(-4, 37, 4), 5
WIND_KNOTS, METRES_PER_SECOND = np.arange(2, 16, 2), 3
WATTS_PER_SQUARE_METRE = 200
# Buildings follow the temperature with lags of about these many hours.
LAG_HOURS, SLOW_LAG_HOURS = (0, 3, 18), 72
# The coming hours' temperature tells of the sunshine now, where that is not measured.
LEAD_HOURS = (2, 8)
# For the terms that multiply heating or cooling by something else:
HEATING_BELOW, COOLING_ABOVE = 16, 18
SEASON_SCALE, PRODUCT_SCALE = 0.4, 0.3
LEVEL_SCALE, FREE_DAY_SCALE, YEARLY_HARMONICS = 100, 3, 2
# A building follows the sun with a lag of about so many hours, and the wind with these two.
SUN_LAG_HOURS, WIND_LAG_HOURS = 6, (1, 6)


@dataclass(frozen=True)
class Hours:
    """Whole local days from `first_day`, counted from 1970-01-01, with 24 hours each."""

    first_day: int
    days: int
    timezone: str
    country: str | None

    @classmethod
    def of(cls, series: Series) -> "Hours":
        day = clock(series).day
        return cls(int(day.min()), int(np.ptp(day)) + 1, series.timezone, series.country)

    @property
    def reach(self) -> Ints:
        """The days whose weather the terms need. The last serves those that look ahead."""
        return np.arange(self.first_day - WARM_UP_DAYS, self.first_day + self.days + 1)

    @cached_property
    def stamps(self) -> Ints:
        """The start of each wall-clock hour of the days of `reach`."""
        wall = (self.reach[:, None] * DAY + 3600 * np.arange(24)).ravel()
        return wall - utc_offsets(np.sort(wall - utc_offsets(wall, self.timezone)), self.timezone)

    def means(self, series: Series) -> Floats:
        """The mean reading by hour and day; NaN where under half of the hour is measured."""
        known = ~np.isnan(series.values)
        cells = _places(self.first_day, clock(series), series.step)[0][known]
        counts = np.bincount(cells, minlength=24 * self.days)
        shares = series.values[known] / counts[cells]
        means = np.bincount(cells, shares, len(counts))
        return np.where(counts >= 0.5 * (3600 // series.step), means, np.nan).reshape(-1, 24).T

    def on_slots(self, hourly: Floats, series: Series) -> Floats:
        """Values by hour and day, interpolated to the middle of each slot; NaN on other days.

        An axis between the hour and the day is kept, as the first.
        """
        flat = np.moveaxis(hourly, 0, -1)
        flat = flat.reshape(*flat.shape[:-2], -1)
        cells, neighbours, apart = _places(self.first_day, clock(series), series.step)
        own, near = (flat.take(at, -1, mode="clip") for at in (cells, neighbours))
        values = np.where(np.isnan(near), own, own + apart * (near - own))
        return np.where((cells >= 0) & (cells < flat.shape[-1]), values, np.nan)


@lru_cache(maxsize=8)
def _places(first_day: int, local: Clock, step: int) -> tuple[Ints, Ints, Floats]:
    """For each slot: its hour, the nearer hour beside that, and how far it lies towards that one.

    Hours are counted from the start of `first_day`, and distances from middle to middle.
    """
    cells = (local.day - first_day) * 24 + local.slot * step // 3600
    apart = (local.slot + 0.5) * step / 3600 - cells % 24 - 0.5
    return cells, cells + 2 * (apart > 0) - 1, np.abs(apart)


def weather_terms(
    covariates: Mapping[str, Covariate], variables: Sequence[str], hours: Hours
) -> tuple[Terms, Mask]:
    """The terms by hour, day and term, and by hour and day whether all the variables are known."""
    inputs = tuple((name, covariates[name]) for name in variables)
    return _weather_terms(inputs, hours)


@lru_cache(maxsize=128)
def calendar_terms(hours: Hours, fitted_until: int, has_year: bool) -> Floats:
    """The terms by day and term. The first is a constant, and the last a trend in years.

    The trend stops at the day `fitted_until`. Without a year to learn from, there are no seasons.
    """
    days = hours.first_day + np.arange(-1, hours.days + 1)
    status = day_status(days, hours.timezone, hours.country)
    holiday, weekday = status == HOLIDAY, (days + 3) % 7
    acts_as = np.where(holiday, 6, weekday)
    terms = [
        np.full(len(days), LEVEL_SCALE),
        FREE_DAY_SCALE * (acts_as >= 5),
        *(acts_as == day for day in range(7)),
        holiday,
        holiday & (weekday < 5),
        np.roll(holiday, 1),
        np.roll(holiday, -1),
        status == BRIDGE,
        is_year_end(days),
        *(
            has_year * wave(2 * np.pi * harmonic * days / YEAR) / harmonic**0.5
            for harmonic in range(1, YEARLY_HARMONICS + 1)
            for wave in (np.sin, np.cos)
        ),
        np.minimum(days - fitted_until, 0) / YEAR,
    ]
    shared = np.array(terms, np.float64).T[1:-1]
    shared.flags.writeable = False
    return shared


def terms_of(weather: Mapping[str, Floats], hours: Hours) -> Terms:
    """The terms of hourly values at `hours.stamps`, by hour, day and term.

    The values may have a first axis of scenarios. That then comes between the hour and the day.
    """
    days = hours.reach
    is_free = ((days + 3) % 7 >= 5) | (day_status(days, hours.timezone, hours.country) == HOLIDAY)
    terms: list[Floats] = []
    for name, values in weather.items():
        if name == "temperature":
            terms += _temperature(values, days.repeat(24), is_free.repeat(24))
        else:
            terms += _irradiance(values) if name == "irradiance" else _wind(values)
    stacked = np.array([term[..., 24 * WARM_UP_DAYS : -24] for term in terms], np.float32)
    return np.ascontiguousarray(stacked.reshape(*stacked.shape[:-1], -1, 24).swapaxes(0, -1))


@lru_cache(maxsize=12)
def _weather_terms(inputs: tuple[tuple[str, Covariate], ...], hours: Hours) -> tuple[Terms, Mask]:
    weather = {name: covariate.at(hours.stamps, 3600) for name, covariate in inputs}
    known = ~np.isnan(list(weather.values())).any(axis=0)
    terms = terms_of({name: bridged(values) for name, values in weather.items()}, hours)
    return terms, known.reshape(-1, 24)[WARM_UP_DAYS:-1].T


def _temperature(now: Floats, day: Ints, is_free: Mask) -> Iterator[Floats]:
    for lag in LAG_HOURS:
        yield from _hinges(lagged(now, lag), TEMPERATURE_KNOTS, DEGREES)
    yield from _hinges(lagged(now, SLOW_LAG_HOURS), TEMPERATURE_KNOTS[1::2], DEGREES)
    for lead in LEAD_HOURS:
        yield from heating_and_cooling(_led(now, lead))
    for extreme in (np.max, np.min):
        today = extreme(now.reshape(-1, 24), axis=1).repeat(24).reshape(now.shape)
        yield from heating_and_cooling(today)
        yield from heating_and_cooling(np.roll(today, 24, -1))

    daily = lagged(now, 24)
    quick, slow = heating_and_cooling(lagged(now, 2)), heating_and_cooling(daily)
    yield from ((is_free - 2 / 7) * term for term in (*quick, *slow))
    yield from (PRODUCT_SCALE * one * other for one in quick for other in slow)
    for season in (np.sin(2 * np.pi * day / YEAR), np.cos(2 * np.pi * day / YEAR)):
        yield from (SEASON_SCALE * season * x for x in (*quick, *slow, (now - daily) / DEGREES))


def _irradiance(now: Floats) -> Iterator[Floats]:
    sun = now.clip(0) / WATTS_PER_SQUARE_METRE
    # Panels follow the sun at once, though the station's clock may be off by a part of an hour.
    yield from (2 * sun, 2 * np.roll(sun, 1, -1), 2 * np.roll(sun, -1, -1))
    # Lights follow the first daylight, and buildings store the sun's heat.
    yield from (np.sqrt(sun), lagged(sun, SUN_LAG_HOURS))


def _wind(now: Floats) -> Iterator[Floats]:
    yield from _hinges(now, WIND_KNOTS, METRES_PER_SECOND)
    yield from (lagged(now, hours) / METRES_PER_SECOND for hours in WIND_LAG_HOURS)
    yield _led(now, 1) / METRES_PER_SECOND


def heating_and_cooling(temperature: Floats) -> tuple[Floats, Floats]:
    """The need for heating and the need for cooling."""
    heating, cooling = HEATING_BELOW - temperature, temperature - COOLING_ABOVE
    return heating.clip(0) / DEGREES, cooling.clip(0) / DEGREES


def _hinges(values: Floats, knots: Ints, scale: float) -> Iterator[Floats]:
    """The basis of a broken line. Beyond the range that was seen, the line runs straight on."""
    middle = knots[len(knots) // 2]
    yield (values - middle) / scale
    for knot in knots:
        yield np.maximum(values - knot if knot >= middle else knot - values, 0) / scale


def bridged(values: Floats) -> Floats:
    """The values with straight lines across what is unknown; zeros if nothing is known."""
    at = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), at, values[at]) if len(at) else np.zeros(len(values))


def lagged(values: Floats, steps: float) -> Floats:
    """The exponential moving mean with a time constant of this many steps."""
    if not steps:
        return values
    keep = np.exp(-1 / steps)
    return lfilter([1 - keep], [1, -keep], values - values[..., :1]) + values[..., :1]


def _led(values: Floats, steps: float) -> Floats:
    """The same mean over the values to come."""
    return lagged(values[..., ::-1], steps)[..., ::-1]
