"""Load forecasts with 90% bands, from readings that may have gaps. Knows no database."""

from loadrepair.forecast.issue import forecast
from loadrepair.forecast.jobs import (
    DEFAULT_TRAINED,
    HISTORY_DAYS,
    MAX_DAYS,
    MAX_HISTORY_DAYS,
    METHODS,
    TRAINED,
    Forecast,
    Job,
)
from loadrepair.forecast.replay import backtest
from loadrepair.forecast.trained import evaluate, train

__all__ = [
    "DEFAULT_TRAINED",
    "HISTORY_DAYS",
    "MAX_DAYS",
    "MAX_HISTORY_DAYS",
    "METHODS",
    "TRAINED",
    "Forecast",
    "Job",
    "backtest",
    "evaluate",
    "forecast",
    "train",
]
