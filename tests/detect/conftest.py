import numpy as np
import pytest

from loadrepair.series import Series
from loadrepair.synthetic import generate_fleet


@pytest.fixture(scope="session")
def meters():
    """Four healthy weeks of quarter-hours, from a Monday midnight in UTC, by kind of meter."""
    office, home, feeder = generate_fleet(3, 28, seed=3)
    rng = np.random.default_rng(0)
    hour = np.arange(len(home)) % 96 / 4
    sun = np.maximum(np.cos((hour - 12) * np.pi / 12) - 0.2, 0)
    sun *= np.repeat(rng.uniform(0.3, 1, 28), 96) * rng.uniform(0.9, 1, len(home))

    def like(series, values) -> Series:
        return series.with_values(np.round(values, 3))

    return {
        "office": office,
        "home": like(home, home.values),
        "feeder": feeder,
        "solar home": like(home, home.values - 1.5 * sun),
        "solar feeder": like(feeder, feeder.values - 4 * feeder.values.mean() * sun),
        "panels": like(home, sun),
        "cabin": like(home, np.where(home.values > np.median(home.values), home.values, 0)),
    }
