"""What the reader gives for each meter, and what it can be told about one."""

from dataclasses import dataclass
from typing import NamedTuple

from loadrepair.series import Floats, Ints, Mask


@dataclass(eq=False, slots=True)
class MeterReadings:
    meter_id: str
    step: int | None  # None for a lone reading.
    timezone: str
    unit: str
    stamps: Ints  # Interval starts in epoch seconds, ascending and distinct.
    values: Floats
    estimated: Mask
    register_stamps: Ints
    register_values: Floats
    offset: int = 0  # Seconds by which the slots lie after whole steps since the epoch.


class KnownMeter(NamedTuple):
    """A meter that is already stored."""

    step: int | None  # None while it is only inferred from a few readings.
    timezone: str
    unit: str
    offset: int
