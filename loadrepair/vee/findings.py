"""What validation has found out about each slot of one meter."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from loadrepair import detect
from loadrepair.series import Floats, Mask
from loadrepair.vee.coverage import Coverage
from loadrepair.vee.events.catch_ups import CatchUp
from loadrepair.vee.events.daylight import Daylight
from loadrepair.vee.events.power_cuts import Interruption
from loadrepair.vee.totals import Totals

# The detectors' reasons keep their numbers. Number 0 is a valid reading, or a plain hole.
REASONS = (
    "missing",
    *detect.REASONS[1:],
    *("absurd", "limit", "catch_up", "power_cut", "outage", "night", "register", "silent"),
    *("too_long", "other_step", "duplicate", "high_read"),
)
REASON = {name: number for number, name in enumerate(REASONS)}


@dataclass
class Validation:
    """Each array has an entry for each slot. A slot is in at most one of the four masks."""

    coverage: Coverage
    values: Floats  # The readings, and what the register gives where there is none.
    valid: Floats  # What may serve as a reference; NaN elsewhere.
    derived: Mask  # The value comes from the register.
    totals: Totals | None
    reason: NDArray[np.uint8] = field(init=False)  # An index into REASONS.
    suspect: Mask = field(init=False)  # The value is kept.
    estimate: Mask = field(init=False)
    zeroed: Mask = field(init=False)  # There is no reading, but the value is known to be zero.
    unfilled: Mask = field(init=False)  # It gets no value.
    daylight: Daylight | None = None
    catch_ups: list[CatchUp] = field(default_factory=list)
    interruptions: list[Interruption] = field(default_factory=list)
    baseline: dict[str, Any] | None = None
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        size = len(self.values)
        self.reason = np.zeros(size, np.uint8)
        self.suspect, self.estimate, self.zeroed, self.unfilled = np.zeros((4, size), bool)

    @property
    def first(self) -> int:
        return self.coverage.first

    @property
    def stop(self) -> int:
        return self.coverage.stop

    @property
    def is_flagged(self) -> Mask:
        return self.suspect | self.estimate | self.zeroed | self.unfilled

    def has_reason(self, *reasons: str) -> Mask:
        # This is many times faster than np.isin.
        found = np.zeros(len(self.reason), bool)
        for reason in reasons:
            found |= self.reason == REASON[reason]
        return found

    def mark(self, slots: Mask | slice, state: Mask | None, reason: str | None = None) -> None:
        """Put the slots in `state`, which is one of the four masks, or in none of them."""
        if not isinstance(slots, slice) and not np.count_nonzero(slots):
            return
        for mask in (self.suspect, self.estimate, self.zeroed, self.unfilled):
            mask[slots] = mask is state
        if reason or state is None:
            self.reason[slots] = REASON[reason or "missing"]
