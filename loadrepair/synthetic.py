"""A generated fleet for the demo, tests and benchmarks. No real meter is behind it."""

import numpy as np
from scipy.signal import lfilter

from loadrepair.clock import clock
from loadrepair.series import Floats, Series

KINDS = ("office", "home", "feeder")
_FAULT_HOURS = {
    "short gap": (0, 3),
    "gap": (3, 12),
    "long gap": (20, 48),
    "zero": (1, 8),
    "noise": (1, 8),
    "stuck": (4, 12),
    "spike": (0, 0),
}


def generate_fleet(
    meters: int,
    days: int,
    start: int = 1_704_067_200,
    step: int = 900,
    timezone: str = "UTC",
    seed: int = 0,
) -> list[Series]:
    """Fault-free offices, homes and feeders in kWh, under one shared weather."""
    size = days * 86_400 // step
    grid = Series("", start, step, timezone, np.zeros(size))
    local = clock(grid)
    hour = local.slot * step / 3600
    working = (local.weekday < 5) & ~local.holiday
    weather = _wander(np.random.default_rng(seed), size, 2 * grid.per_day)
    fleet = []
    for number in range(meters):
        rng = np.random.default_rng([seed, number + 1])
        kind = KINDS[number % len(KINDS)]
        shift = rng.normal(0, 0.6)
        morning, noon, evening = (
            np.exp(-0.5 * ((hour - centre - shift) / width) ** power)
            for centre, width, power in ((7.5, 1.2, 2), (13, 4, 6), (19, 2.2, 2))
        )
        level, shape, noise = {
            "office": (12.0, 0.3 + np.where(working, 1.0, 0.1) * noon, 0.05),
            "home": (0.4, 0.25 + 0.6 * morning + evening + 0.4 * ~working * noon, 0.3),
            "feeder": (150.0, 0.6 + 0.2 * morning + 0.4 * evening + 0.3 * working * noon, 0.02),
        }[kind]
        own = _wander(rng, size, 7200 / step) + 0.4 * rng.normal(size=size)
        values = level * rng.uniform(0.5, 2) * shape * np.exp(0.1 * weather + noise * own)
        name = f"{kind}-{number + 1:0{len(str(meters))}}"
        fleet.append(Series(name, start, step, timezone, np.round(values * step / 900, 4)))
    return fleet


def _wander(rng: np.random.Generator, size: int, memory: float) -> Floats:
    """Noise of unit variance that forgets its past over `memory` slots."""
    keep = np.exp(-1 / memory)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=size))


def plant_faults(series: Series, seed: int = 0) -> Series:
    """A copy with about one fault a week: gaps, zeros, noise, stuck values and spikes."""
    rng = np.random.default_rng(seed)
    values, per_hour = series.values.copy(), series.per_day / 24
    # Each fault has a stretch of its own, and none touches the first or the last day.
    for week in range(series.per_day, len(series) - 6 * series.per_day, 6 * series.per_day):
        kind = rng.choice(list(_FAULT_HOURS))
        first = week + int(rng.integers(3 * series.per_day))
        size = max(1, int(rng.uniform(*_FAULT_HOURS[kind]) * per_hour))
        values[first : first + size] = {
            "zero": 0,
            "noise": rng.normal(0, series.values.mean() / 30, size),
            "stuck": values[first - 1],
            "spike": series.values.max() * rng.uniform(5, 20),
        }.get(kind, np.nan)
    return series.with_values(values)
