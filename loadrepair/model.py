"""A trained model as it is stored, and what a training run is given. Loads no torch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class Model:
    """`settings` and `scores` are JSON. With `weights` they are all that is needed to run it."""

    kind: str  # The method's name, such as "ccae".
    step: int  # Seconds; a model serves meters of this step only.
    weights: bytes  # safetensors
    settings: dict[str, Any]
    scores: dict[str, Any] = field(default_factory=dict)
    # Whether it beat the untrained methods on held-back data. `auto` uses only models that did.
    wins: bool = False
    model_id: int | None = None


@dataclass(frozen=True)
class Models:
    """The models that one meter may use, by kind, and the device they run on."""

    by_kind: Mapping[str, Model] = field(default_factory=dict)
    device: str = "cpu"


@dataclass(frozen=True)
class Training:
    """`minutes` bounds the whole run, preparation and backtest included."""

    minutes: float
    device: str = "cpu"
    seed: int = 0
    # Stop after this many optimiser steps, which makes a run repeatable to the bit.
    max_steps: int | None = None
    # Told the share done, from 0 to 1.
    progress: Callable[[float], None] = lambda share: None
