"""From a meter's rows to the engine's case, and to its valid history.

Files and the database both come through here. The valid history is what forecasts, training and
other meters' estimates may learn from. It never holds an estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from loadrepair.grid import JITTER, Period, resample, snap
from loadrepair.series import Floats, Ints, Mask, Series
from loadrepair.vee.case import Case
from loadrepair.vee.coverage import outage_slots
from loadrepair.vee.events.absurd import beyond_limits, find_absurd
from loadrepair.vee.events.daylight import with_dark_zeros
from loadrepair.vee.meter import Meter
from loadrepair.vee.validation import readings_or_register, validate

MICRO = 1_000_000


@dataclass(frozen=True)
class Records:
    """What a file or the database holds of one meter, in order of time and before any multiplier.

    Readings are stamped in microseconds since the epoch, and all else in seconds.
    """

    micros: Ints
    values: Floats
    supplied: Mask
    register_stamps: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    register_values: Floats = field(default_factory=lambda: np.zeros(0))
    outages: Sequence[tuple[int, int]] = ()

    def only(self, keep: Mask | slice) -> "Records":
        """With some of the readings, and all register reads."""
        return replace(
            self, micros=self.micros[keep], values=self.values[keep], supplied=self.supplied[keep]
        )

    def between(self, start: int, end: int) -> "Records":
        """What describes the time from `start` up to `end`, and nothing that was read later."""
        bounds = (np.array([start, end]) - JITTER) * MICRO + 1
        reads = slice(*np.searchsorted(self.register_stamps, [start - JITTER, end + 1]))
        return replace(
            self.only(slice(*np.searchsorted(self.micros, bounds))),
            register_stamps=self.register_stamps[reads],
            register_values=self.register_values[reads],
        )


def slot_micros(micros: Ints, step: int, offset: int) -> Ints:
    """The stamps, with those that are only a few seconds off moved to their slots."""
    return snap(micros, step * MICRO, offset * MICRO, JITTER * MICRO)


def build_case(meter: Meter, records: Records, period: Period, first: int, last: int) -> Case:
    """The case of one period of the meter, with the slots that hold `first` through `last`.

    Where that reaches into other periods, their valid readings are lent to it as references.
    """
    case = _lay_out(meter, records, period, first, last)
    others = [other for other in meter.steps.periods(first, last) if other != period]
    if not others:
        return case
    case.borrowed = ~period.holds(case.raw.stamps)
    for other in others:
        lender = _lay_out(meter, records, other, max(first, other.start), min(last, other.end - 1))
        values = resample(lender.raw.with_values(validate(lender).valid), case.raw, meter.is_power)
        lent = case.borrowed & ~np.isnan(values)
        case.raw.values[lent] = values[lent]
        # So that a gap at the change lies between readings, however the slots divide it.
        rows = lender.raw.stamps[lender.present] - case.raw.start
        case.present[rows[rows >= 0] // case.raw.step] = True
        case.present |= lent
        case.supplied |= lent
    return case


def valid_history(
    meter: Meter, records: Records, first: int, last: int, rejected: Ints | None = None
) -> Series:
    """The valid readings of the slots that hold `first` through `last`, at the meter's latest step.

    A slot is NaN if its reading is absent, rejected, marked as an estimate, in an outage or
    outside the service dates. `rejected` lists, in microseconds, the slots that stored verdicts
    reject. Without it, the readings are validated here.
    """
    history = meter.grid(first, last)
    for period in meter.steps.periods(first, last):
        low, high = max(history.start, period.start), min(history.end, period.end) - 1
        case = _lay_out(meter, records, period, low, high)
        values = validate(case).valid if rejected is None else _unrejected(case, rejected)
        if case.raw.start != history.start or len(case.raw) != len(history) or meter.step_changes:
            values = resample(case.raw.with_values(values), history, meter.is_power)
        np.copyto(history.values, values, where=~np.isnan(values))
    if meter.in_service_from is not None or meter.in_service_until is not None:
        history = history.without(~meter.in_service(history.stamps))
    return history


def _lay_out(meter: Meter, records: Records, period: Period, first: int, last: int) -> Case:
    """A case with the readings of one period alone."""
    meter = meter.during(period)
    grid = meter.grid(first, last)
    micros = slot_micros(records.micros, period.step, period.offset)
    stamps = micros // MICRO
    keep = (stamps * MICRO == micros) & (stamps >= max(grid.start, period.start))
    keep &= stamps < min(grid.end, period.end)
    case = Case.on(grid, meter, stamps[keep], records.values[keep], records.supplied[keep])
    case.register_stamps, case.register_values = records.register_stamps, records.register_values
    case.outages = list(records.outages)
    if (moved := keep & (micros != records.micros)).any():
        case.jittered = _is_among(grid, micros[moved])
    if meter.multipliers:
        case.unmultiplied = case.raw.values
        case.raw = grid.with_values(case.raw.values * meter.multiplier_at(grid.stamps))
    return case


def _is_among(grid: Series, micros: Ints) -> Mask:
    """Whether each slot starts at one of the stamps."""
    slots, rest = np.divmod(micros - grid.start * MICRO, grid.step * MICRO)
    found = np.zeros(len(grid), bool)
    found[slots[(rest == 0) & (slots >= 0) & (slots < len(grid))]] = True
    return found


def _unrejected(case: Case, rejected: Ints) -> Floats:
    values, _ = readings_or_register(case)
    meter, hidden = case.meter, case.supplied | outage_slots(case)[1]
    if len(rejected):
        hidden |= _is_among(case.raw, rejected)
    # These are left out at once, even if no worker has validated them yet.
    advances = np.isnan(case.raw.values)
    hidden |= beyond_limits(values, meter) | find_absurd(values, case.raw.per_day, advances)
    return with_dark_zeros(case.raw.with_values(values).without(hidden), meter.kind).values
