"""Training and scoring of the forecast networks. Importing this loads no torch."""

from collections.abc import Sequence

from loadrepair.errors import ModelError
from loadrepair.forecast.regression import Regression
from loadrepair.forecast.table import Grid
from loadrepair.model import Model, Training
from loadrepair.series import Series


def train(kind: str, fleet: Sequence[Series], training: Training) -> Model:
    raise ModelError(f"This version cannot train {kind}. Forecast with no training.")


def evaluate(model: Model, fleet: Sequence[Series], device: str = "cpu") -> float:
    raise ModelError(f"This version cannot run {model.kind}. Forecast with no training.")


def predict(model: Model, regression: Regression, lead: int, origins: int, device: str) -> Grid:
    raise ModelError(f"This version cannot run {model.kind}.")
