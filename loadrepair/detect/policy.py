"""A meter's choice of detector, thresholds and actions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from loadrepair.detect.verdicts import REASONS
from loadrepair.errors import InputError

DETECTORS = ("habits", "jump_correlation", "likelihood", "pdae", "none")
ACTIONS = ("replace", "suspect", "ignore")


@dataclass(frozen=True)
class Thresholds:
    spike_suspect: float = 1.5
    spike_replace: float = 2.5


@dataclass(frozen=True)
class Policy:
    """A reason with no action is replaced or only doubted according to its evidence."""

    detector: str = "habits"
    actions: Mapping[str, str] = field(default_factory=dict)
    thresholds: Thresholds = Thresholds()

    @classmethod
    def from_json(cls, settings: Mapping[str, Any]) -> "Policy":
        _check_keys("detection", settings, ("detector", "actions", "thresholds"))
        detector = settings.get("detector", "habits")
        _check_choice("detection.detector", detector, DETECTORS)
        actions = settings.get("actions", {})
        _check_keys("detection.actions", actions, REASONS[1:])
        for reason, action in actions.items():
            _check_choice(f"detection.actions.{reason}", action, ACTIONS)
        limits = settings.get("thresholds", {})
        _check_keys("detection.thresholds", limits, tuple(f.name for f in fields(Thresholds)))
        for name, value in limits.items():
            if not math.isfinite(value):
                raise InputError(f"detection.thresholds.{name} is {value!r}. Use a number.")
        return cls(detector, dict(actions), Thresholds(**limits))


def _check_keys(path: str, given: object, known: tuple[str, ...]) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"{path} is {given!r}. Use a JSON object with: {', '.join(known)}.")
    for key in given:
        if key not in known:
            raise InputError(f"{path} has no setting {key!r}. Use one of: {', '.join(known)}.")


def _check_choice(path: str, given: object, known: tuple[str, ...]) -> None:
    if given not in known:
        raise InputError(f"{path} is {given!r}. Use one of: {', '.join(known)}.")
