"""Find faulty readings."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from loadrepair.detect.policy import Policy
from loadrepair.detect.verdicts import REASONS, Verdicts
from loadrepair.errors import ModelError
from loadrepair.model import Model, Models, Training
from loadrepair.series import Series, run_lengths

__all__ = ["REASONS", "TRAINED", "Policy", "Verdicts", "detect", "profile", "screen", "train"]

TRAINED: tuple[str, ...] = ("pdae",)
DEFAULT_POLICY = Policy()
NO_MODELS = Models()


def detect(series: Series, policy: Policy = DEFAULT_POLICY, models: Models = NO_MODELS) -> Verdicts:
    x = series.values
    verdicts = Verdicts.healthy(len(x))
    known = x[~np.isnan(x)]
    if policy.detector == "none" or len(known) < 2 * series.per_day:
        return verdicts
    if np.mean(known == 0) < 0.03 and np.mean(known < 0) < 0.03:
        zero = run_lengths(x == 0) >= 2
        verdicts.add("zero", zero, zero)
    if (peak := np.quantile(abs(known), 0.995)) > 0:
        spike = abs(x) / 5 > peak
        verdicts.add("spike", spike, spike)
    return verdicts


def profile(series: Series, verdicts: Verdicts) -> dict[str, Any] | None:
    good = series.values[~np.isnan(series.values) & (verdicts.reason == 0)]
    if len(good) < 7 * series.per_day:
        return None
    return {"low": float(good.min()), "high": float(good.max())}


def screen(habits: dict[str, Any], recent: Series, policy: Policy = DEFAULT_POLICY) -> bool:
    x = recent.values
    return bool(((x < habits["low"]) | (x > habits["high"]) | (x == 0)).any())


def train(kind: str, fleet: Sequence[Series], training: Training) -> Model:
    raise ModelError(f"No detector named {kind!r} can be trained.")
