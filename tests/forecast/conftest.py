import pytest

from loadrepair.forecast import DEFAULT_TRAINED, train
from loadrepair.model import Training
from loadrepair.synthetic import generate_fleet


@pytest.fixture(scope="session")
def hourly_fleet():
    """An office, a home and a feeder over six weeks from 1 January 2024, in UTC."""
    return generate_fleet(3, 42, step=3600)


@pytest.fixture(scope="session")
def fleet_model(hourly_fleet):
    earlier = [series.window(0, 30 * 24) for series in hourly_fleet]
    return train(DEFAULT_TRAINED, earlier, Training(10, max_steps=20))
