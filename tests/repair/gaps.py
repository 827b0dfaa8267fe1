"""Cuts gaps into series and measures what is put back."""

import numpy as np

from loadrepair.model import Models
from loadrepair.repair import Job
from loadrepair.series import Series, cover

MONDAY = 1_704_067_200  # 2024-01-01 UTC


def meter(values, step=900, start=MONDAY, timezone="UTC", name="m"):
    return Series(name, start, step, timezone, np.asarray(values, np.float64))


def cut(series, starts, length, method="auto", models=None):
    starts = np.atleast_1d(starts).astype(np.int64)
    wanted = cover(len(series), starts, starts + length)
    return Job(series.without(wanted), wanted, method, models or Models())


def cut_at_random(fleet, length, count, method="auto", models=None, seed=0):
    rng = np.random.default_rng(seed)
    return [
        cut(series, rng.integers(1, len(series) - length, count), length, method, models)
        for series in fleet
    ]


def peer(series):
    return cut(series, [], 0)


def error(fleet, jobs, fills):
    """RMSE in units of each meter's standard deviation."""
    errors = [
        (result.value - series.values[job.wanted]) / series.values.std()
        for series, job, result in zip(fleet, jobs, fills, strict=False)
    ]
    return np.sqrt(np.mean(np.concatenate(errors) ** 2))


def coverage(fleet, jobs, fills):
    inside = [
        (result.lower <= series.values[job.wanted]) & (series.values[job.wanted] <= result.upper)
        for series, job, result in zip(fleet, jobs, fills, strict=False)
    ]
    return np.concatenate(inside).mean()
