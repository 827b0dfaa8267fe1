"""A solar generator's night and noon, learned from its own readings.

No location is needed: night is the time of day at which the meter has not been producing in the
weeks around.
"""

from dataclasses import dataclass

import numpy as np

from loadrepair.clock import utc_offsets
from loadrepair.detect.span import quantile
from loadrepair.series import DAY, Floats, Ints, Mask, Series, or_zero, run_lengths
from loadrepair.vee.meter import Kind

# A slot is lit if it reads more than this share of the meter's peak.
LIT = 0.01
# A time of day is compared over this many producing days on either side.
NEARBY_DAYS = 7
# It is dark if it was lit on at most this share of them, for at least SHORTEST_NIGHT seconds.
DARK_SHARE, SHORTEST_NIGHT = 0.2, 4 * 3600
# It is noon if it was lit on this share of them, at NOON_HEIGHT of the day's usual peak or more.
NOON_SHARE, NOON_HEIGHT = 0.8, 0.4
# To be taken for a generator, a meter needs this many producing days and this share of darkness.
# A day's first and last output must also be under FADED times its peak.
FEWEST_DAYS, LEAST_DARKNESS, FADED = 2, 0.2, 0.4
# Its output must centre between these local hours, and at most this share of its night is lit.
MIDDAY, STRAY_LIGHT = (8, 17), 0.03
# The meter's peak is this quantile of its output, and its draw is the same one of the other sign.
PEAK_QUANTILE = 0.98
# A generator draws at most this many times the output at which it counts as lit.
MOST_DRAW = 5
# A day is whole if it is lit for as long as this quantile of the days, divided by SHORT_DAY.
LONG_DAY_QUANTILE, SHORT_DAY = 0.75, 3
# A site closes weekly if it produced on one weekday in FEWEST_WEEKS or more, and that is at least
# CLOSED_RATIO times as often as on another.
FEWEST_WEEKS, CLOSED_RATIO = 3, 4


@dataclass(frozen=True)
class Daylight:
    """Each mask has an entry for each slot."""

    dark: Mask
    noon: Mask


def find_daylight(series: Series, kind: Kind | None) -> Daylight | None:
    """None unless the meter is a generator that rests at night. `series` has no absurd values."""
    values, per_day = series.values, series.per_day
    if kind in ("load", "net"):
        return None
    output = or_zero(values)
    output *= 1 if output.sum() >= 0 else -1
    most_lit = (1 - LEAST_DARKNESS) * len(values)
    # Most loads are ruled out by their highest reading, which is quicker to find than the peak.
    if np.count_nonzero(output > LIT * output.max(initial=0)) > most_lit:
        return None
    peak = quantile(output[output > 0], PEAK_QUANTILE)
    lit = output > LIT * peak
    if not 0 < np.count_nonzero(lit) <= most_lit:
        return None
    if (
        kind is None
        and output.min() < 0
        and quantile(-output, PEAK_QUANTILE) > MOST_DRAW * LIT * peak
    ):
        return None

    # Rows begin in the middle of the night, so that each holds one day's output.
    by_slot = np.bincount(np.arange(len(values)) % per_day, output.clip(0, peak), per_day)
    phase = float(np.angle(by_slot @ np.exp(2j * np.pi * np.arange(per_day) / per_day)))
    if kind is None and not _is_daytime(series, round(phase / (2 * np.pi) * per_day) % per_day):
        return None
    lead = -round((phase / (2 * np.pi) + 0.5) * per_day) % per_day
    padding = (lead, -(lead + len(values)) % per_day)
    days = np.pad(np.where(lit, output, 0), padding).reshape(-1, per_day)
    producing = np.flatnonzero(days.any(axis=1))
    if kind is None and not _looks_solar(days, producing):
        return None

    rows = days[producing]
    # A day on which the meter was down for hours says nothing about the dark.
    hours = np.count_nonzero(rows, axis=1)
    whole = hours >= quantile(hours, LONG_DAY_QUANTILE) / SHORT_DAY
    producing, rows = producing[whole], rows[whole]
    share, height = _nearby_mean(rows > 0), _nearby_mean(rows)
    noon = (share >= NOON_SHARE) & (height >= NOON_HEIGHT * height.max(axis=1, keepdims=True))
    nearest = np.rint(np.interp(np.arange(len(days)), producing, np.arange(len(rows)))).astype(int)
    dark = (share <= DARK_SHARE)[nearest].ravel()
    dark &= run_lengths(np.r_[dark[:per_day], dark, dark[-per_day:]])[per_day:-per_day] >= (
        SHORTEST_NIGHT // series.step
    )
    own = slice(lead, lead + len(values))
    if dark.mean() < LEAST_DARKNESS / (1 if kind is None else 2):
        return None
    if kind is None and lit[dark[own]].mean() > STRAY_LIGHT:
        return None
    return Daylight(dark[own], noon[nearest].ravel()[own])


def with_dark_zeros(series: Series, kind: Kind | None) -> Series:
    """The series with zeros where a generator has no reading at night. Other meters stay as is."""
    daylight = find_daylight(series, kind)
    if daylight is None:
        return series
    return series.with_values(np.where(daylight.dark & np.isnan(series.values), 0, series.values))


def _is_daytime(series: Series, slot: int) -> bool:
    """A storage heater is no generator. UTC is the default zone, and so says nothing of the sun."""
    stamp = series.start + slot * series.step
    hour = (stamp + utc_offsets(np.array([stamp]), series.timezone)[0]) % DAY / 3600
    return series.timezone == "UTC" or bool(MIDDAY[0] <= hour <= MIDDAY[1])


def _looks_solar(days: Floats, producing: Ints) -> bool:
    """Whether output rises from nothing and fades again, on every day of the week."""
    if len(producing) < FEWEST_DAYS:
        return False
    rows = days[producing]
    lit, number = rows > 0, np.arange(len(rows))
    first, last = rows[number, lit.argmax(axis=1)], rows[number, -1 - lit[:, ::-1].argmax(axis=1)]
    fades = all(np.median(edge / rows.max(axis=1)) < FADED for edge in (first, last))
    by_weekday = np.bincount(producing % 7, minlength=7)
    closes_weekly = (
        by_weekday.max() >= FEWEST_WEEKS and by_weekday.min() <= by_weekday.max() / CLOSED_RATIO
    )
    return bool(fades and not closes_weekly and np.median(lit.mean(axis=1)) < 1 - LEAST_DARKNESS)


def _nearby_mean(rows: Floats | Mask) -> Floats:
    sums = np.vstack([np.zeros(rows.shape[1]), np.cumsum(rows, axis=0)])
    number = np.arange(len(rows))
    low, high = (number - NEARBY_DAYS).clip(0), (number + NEARBY_DAYS + 1).clip(0, len(rows))
    return (sums[high] - sums[low]) / (high - low)[:, None]
