"""A meter's choice of detector, thresholds and actions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from loadrepair.detect.verdicts import REASONS, Verdicts
from loadrepair.errors import InputError

DETECTORS = ("habits", "jump_correlation", "likelihood", "pdae", "none")
ACTIONS = ("replace", "suspect", "ignore")


def _setting(default: float, least: float, most: float) -> Any:
    return field(default=default, metadata={"bounds": (least, most)})


@dataclass(frozen=True)
class Thresholds:
    """Each lies within the bounds that `_setting` gives it. docs/detection.md explains them."""

    history_days: float = _setting(3, 0, 28)
    longest_hours: float = _setting(48, 0, 336)
    zero_minutes: float = _setting(0, 0, 20_160)
    stuck_minutes: float = _setting(45, 0, 20_160)
    stuck_suspect: float = _setting(11, 1, 1000)
    stuck_replace: float = _setting(17, 1, 1000)
    noise_suspect: float = _setting(6, 1, 1000)
    noise_replace: float = _setting(10, 1, 1000)
    spike_suspect: float = _setting(2, 1, 1e6)
    spike_replace: float = _setting(2.5, 1, 1e6)
    jolt_suspect: float = _setting(4, 1, 1e6)
    scale_suspect: float = _setting(1.8, 1.1, 1e6)
    scale_replace: float = _setting(8, 1.1, 1e6)
    jump_sigmas: float = _setting(3.5, 0.1, 100)
    correlation: float = _setting(0.3, 0, 1)
    noise_sigmas: float = _setting(2.5, 0.1, 100)
    outlier_suspect: float = _setting(1, 0, 1000)
    outlier_replace: float = _setting(3, 0, 1000)


@dataclass(frozen=True)
class Policy:
    """A reason with no action is replaced or only doubted according to its evidence."""

    detector: str = "habits"
    actions: Mapping[str, str] = field(default_factory=dict)
    thresholds: Thresholds = field(default_factory=Thresholds)

    @classmethod
    def from_json(cls, settings: Mapping[str, Any]) -> "Policy":
        _check_keys("detection", settings, ("detector", "actions", "thresholds"))
        detector = settings.get("detector", "habits")
        _check_choice("detection.detector", detector, DETECTORS)
        actions = settings.get("actions", {})
        _check_keys("detection.actions", actions, REASONS[1:])
        for reason, action in actions.items():
            _check_choice(f"detection.actions.{reason}", action, ACTIONS)
        return cls(detector, dict(actions), _thresholds(settings.get("thresholds", {})))

    def apply(self, verdicts: Verdicts) -> None:
        """Overrule the evidence for each reason that has an action."""
        for reason, action in self.actions.items():
            found = verdicts.reason == REASONS.index(reason)
            verdicts.replace[found] = action == "replace"
            if action == "ignore":
                verdicts.reason[found] = 0


DEFAULT_POLICY = Policy()


def _thresholds(given: Mapping[str, Any]) -> Thresholds:
    bounds = {setting.name: setting.metadata["bounds"] for setting in fields(Thresholds)}
    _check_keys("detection.thresholds", given, tuple(bounds))
    for name, value in given.items():
        least, most = bounds[name]
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        if not (is_number and least <= value <= most):
            raise InputError(
                f"detection.thresholds.{name} is {value!r}. Use a number from {least} to {most:g}."
            )
    return Thresholds(**given)


def _check_keys(path: str, given: object, known: tuple[str, ...]) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"{path} is {given!r}. Use a JSON object with: {', '.join(known)}.")
    for key in given:
        if key not in known:
            raise InputError(f"{path} has no setting {key!r}. Use one of: {', '.join(known)}.")


def _check_choice(path: str, given: object, known: tuple[str, ...]) -> None:
    if given not in known:
        raise InputError(f"{path} is {given!r}. Use one of: {', '.join(known)}.")
