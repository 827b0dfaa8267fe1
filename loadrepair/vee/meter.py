"""A meter's settings, as the engine takes them from the database or from a file."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from loadrepair import units
from loadrepair.detect.policy import DEFAULT_POLICY, Policy
from loadrepair.grid import FOREVER, Period, StepChange, Steps
from loadrepair.series import DAY, Floats, Ints, Mask, Series
from loadrepair.weather import Station

Kind = Literal["load", "generation", "net"]


@dataclass(frozen=True)
class Meter:
    """A row of `meters`, with the same defaults. Durations are seconds.

    `step` and `grid_offset` are the latest. The engine works on one step at a time, so it is
    given the meter as it was `during` one period.
    """

    meter_id: str
    step: int
    timezone: str
    unit: str = ""
    grid_offset: int = 0
    country: str | None = None
    method: str = "auto"
    detection: Policy = field(default_factory=lambda: DEFAULT_POLICY)
    max_gap: int = 14 * DAY
    grace: int = 36 * 3600
    # Physical limits in the meter's unit, after the multiplier. A reading beyond them is replaced.
    min_value: float | None = None
    max_value: float | None = None
    # None means that the kind is inferred from the readings.
    kind: Kind | None = None
    # Epoch seconds. Slots that start in this half-open range are in service.
    in_service_from: int | None = None
    in_service_until: int | None = None
    station_id: str | None = None
    # For an export channel, the import meter of the same connection.
    export_of: str | None = None
    step_changes: tuple[StepChange, ...] = ()
    # Pairs of the moment from which a multiplier applies and the multiplier, in order of time.
    multipliers: tuple[tuple[int, float], ...] = ()
    # The weather of its station. Every series on the meter's grid has it as covariates.
    weather: Station | None = None

    @property
    def steps(self) -> Steps:
        return Steps(self.step, self.grid_offset, self.step_changes)

    @property
    def is_power(self) -> bool:
        return units.is_power(self.unit)

    @property
    def energy_factor(self) -> float:
        """What turns one reading into energy."""
        return self.step / 3600 if self.is_power else 1.0

    def as_of(self, stamp: int) -> "Meter":
        """The meter without the changes of step after `stamp`, and with its limits at that step."""
        if not self.step_changes or stamp >= self.step_changes[-1].since:
            return self
        period = self.steps.at(stamp)
        ratio = 1 if self.is_power else period.step / self.step
        return replace(
            self,
            step=period.step,
            grid_offset=period.offset,
            step_changes=tuple(change for change in self.step_changes if change.since <= stamp),
            min_value=self.min_value and self.min_value * ratio,
            max_value=self.max_value and self.max_value * ratio,
        )

    def during(self, period: Period) -> "Meter":
        """The meter as if it had always had the step of one of its periods."""
        return replace(self.as_of(period.start), step_changes=()) if self.step_changes else self

    def multiplier_at(self, stamps: Ints) -> Floats:
        """What a reading or a register's advance is multiplied by, from each of the stamps on."""
        factors = np.array([1.0, *(factor for _, factor in self.multipliers)])
        return factors[np.searchsorted([since for since, _ in self.multipliers], stamps, "right")]

    def in_service(self, stamps: Ints) -> Mask:
        since = -FOREVER if self.in_service_from is None else self.in_service_from
        until = FOREVER if self.in_service_until is None else self.in_service_until
        return (stamps >= since) & (stamps < until)

    def is_retired(self, moment: int) -> bool:
        return self.in_service_until is not None and moment >= self.in_service_until

    def grid(self, first: int, last: int) -> Series:
        """Empty slots, from the one that holds `first` through the one that holds `last`."""
        start = first - (first - self.grid_offset) % self.step
        values = np.full((last - start) // self.step + 1, np.nan)
        covariates = self.weather.covariates if self.weather else {}
        return Series(
            self.meter_id, start, self.step, self.timezone, values, self.country, covariates
        )
