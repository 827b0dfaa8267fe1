"""What the engine is given about one meter, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from loadrepair.model import Models
from loadrepair.series import DAY, Floats, Ints, Mask, Series
from loadrepair.vee.events.power_cuts import Interruption
from loadrepair.vee.meter import Meter

# A longer hole gets no rows at all, so that one stray stamp cannot make years of them.
LONGEST_LISTED_GAP = 400 * DAY

Labels = NDArray[np.object_]


@dataclass
class Case:
    """One stretch of one meter. Every mask has an entry per slot of `raw`."""

    meter: Meter
    raw: Series
    present: Mask  # A row exists, if only with a null.
    supplied: Mask  # It arrived marked as an estimate.
    duplicated: Mask  # Several rows, of which `raw` holds the largest.
    conflicting: Mask  # Several rows that disagree.
    changed: Mask  # Estimates around these are made anew.
    revisit: Mask  # Verdicts around these are checked, and estimates that still fit can stay.
    validated: Mask  # Has an earlier verdict other than `measured`.
    accepted: Mask  # A person declared the reading true.
    fixed: Floats  # Overrides and frozen values; NaN elsewhere.
    register_stamps: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    register_values: Floats = field(default_factory=lambda: np.zeros(0))
    outages: list[tuple[int, int]] = field(default_factory=list)
    # Set only if the stretch holds the meter's last reading, so that silence can be noticed.
    now: int | None = None
    models: Models = field(default_factory=Models)
    wants_baseline: bool = False
    # Whether the meter has readings outside the stretch, near enough to bound a listed gap.
    continues_before: bool = False
    continues_after: bool = False
    # Slots between two register reads of which only one lies in the stretch.
    half_bounded: Mask | None = None
    # The readings as they are stored, where `raw` holds them after a multiplier.
    unmultiplied: Floats | None = None
    # Slots whose reading is stamped a few seconds off.
    jittered: Mask | None = None
    # Slots at which the meter had another step. They hold its valid readings, converted to this
    # step and marked as supplied: references for estimates, but never validated or in scope.
    borrowed: Mask | None = None

    @property
    def stored(self) -> Floats:
        """The values that a verdict records as its `raw_value`."""
        return self.raw.values if self.unmultiplied is None else self.unmultiplied

    @classmethod
    def on(cls, grid: Series, meter: Meter, stamps: Ints, values: Floats, supplied: Mask) -> "Case":
        """Lay readings on an empty grid that covers them, leaving out those between slots."""
        size, slots = len(grid), (stamps - grid.start) // grid.step
        keep = slots * grid.step + grid.start == stamps
        slots, values = slots[keep], values[keep]
        values[np.isinf(values)] = np.nan
        rows = np.bincount(slots, minlength=size)
        raw, marked, conflicting = grid.values.copy(), np.zeros(size, bool), np.zeros(size, bool)
        raw[slots] = values
        marked[slots[supplied[keep]]] = True
        if rows.max(initial=0) > 1:
            np.fmax.at(raw, slots, values)
            conflicting[slots[values < raw[slots]]] = True
        return cls(
            meter,
            grid.with_values(raw),
            present=rows > 0,
            supplied=marked & ~np.isnan(raw),
            duplicated=rows > 1,
            conflicting=conflicting,
            changed=np.ones(size, bool),
            revisit=np.zeros(size, bool),
            validated=np.zeros(size, bool),
            accepted=np.zeros(size, bool),
            fixed=grid.values.copy(),
        )

    def extent(self, held: Mask) -> tuple[int, int]:
        """The first held slot, and the one after the last. Stray future stamps do not count."""
        slots = held.nonzero()[0]
        if self.now is not None and len(slots):
            horizon = self.raw.index(self.now + DAY)
            if slots[0] < horizon < len(held) and not held[horizon]:
                slots = slots[slots < horizon]
        return (int(slots[0]), int(slots[-1]) + 1) if len(slots) else (0, 0)


@dataclass
class SlotVerdicts:
    """The verdicts of a case: one entry per slot that is no plain reading, in order of time."""

    slots: Ints
    value: Floats
    lower: Floats
    upper: Floats
    quality: Labels
    reason: Labels
    method: Labels
    model_id: Labels
    # Estimates that were scaled to one total share its first slot here. All others have -1.
    total_from: Ints

    @classmethod
    def blank(cls, slots: Ints) -> "SlotVerdicts":
        value, lower, upper = np.full((3, len(slots)), np.nan)
        quality, reason, method, model_id = np.full((4, len(slots)), None, object)
        unscaled = np.full(len(slots), -1)
        return cls(slots, value, lower, upper, quality, reason, method, model_id, unscaled)


class RegisterEvent(NamedTuple):
    """Two reads, at their slot boundaries, whose advance is not their plain difference."""

    start: int
    end: int
    event: str
    advance: float | None


@dataclass
class Outcome:
    """Within `scope`, `verdicts` replace all earlier verdicts. Outside it, nothing was decided."""

    scope: Mask
    # The part of the scope that the change touches. Elsewhere an earlier estimate is as good.
    touched: Mask
    verdicts: SlotVerdicts
    extent: tuple[int, int] | None  # The first and last stamp with a reading.
    baseline: dict[str, Any] | None
    scores: list[dict[str, Any]] = field(default_factory=list)
    peers: list[str] | None = None  # None where nothing had to be filled.
    warnings: list[str] = field(default_factory=list)
    # These two cover the whole case, not only its scope.
    interruptions: Sequence[Interruption] = ()
    register_events: Sequence[RegisterEvent] = ()
