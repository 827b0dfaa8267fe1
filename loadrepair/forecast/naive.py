"""Naive forecasts: the mean of the same time of day on a few earlier days."""

from functools import lru_cache

import numpy as np

from loadrepair.forecast.table import Grid

# Days between the days averaged, and how many there are.
NAIVE = {"yesterday": (1, 1), "last_week": (7, 1), "mean_7_days": (1, 7), "mean_4_weeks": (7, 4)}


def naive(name: str, filled: Grid, lead: int, origins: int) -> Grid:
    """Forecast `lead` rows ahead from each of the last `origins` rows, by the named rule."""
    period, count = NAIVE[name]
    sources = _sources(filled.shape[-2], -lead % period, period, count)
    return filled.take(sources[:, -origins:], axis=-2).sum(axis=-3) / np.float32(count)


@lru_cache(maxsize=256)
def _sources(rows: int, back: int, period: int, count: int) -> np.ndarray:
    origins = np.arange(rows)
    latest = origins - back
    sources = latest - period * np.arange(count)[:, None]
    # A short history repeats the days it has, or failing that gives its latest.
    available = np.maximum(latest // period + 1, 1)
    repeated = latest - period * (np.arange(count)[:, None] % available)
    return np.where(sources >= 0, sources, np.where(repeated >= 0, repeated, origins))
