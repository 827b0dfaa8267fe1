"""What the user can tell the reader. Each option settles something that a file may leave open."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class ReadOptions:
    timezone: str | None = None
    meter_id: str | None = None
    stamps: Literal["start", "end"] | None = None
    # None stops at values that only ever rise; False takes them as they are.
    cumulative: bool | None = None
    # False is month first. None takes the one order in which the dates make sense.
    day_first: bool | None = None
    # Columns are given by header, or by position counted from 1.
    meter_columns: tuple[str, ...] = ()
    time_columns: tuple[str, ...] = ()
    value_columns: tuple[str, ...] = ()
    decimal: Literal[".", ","] | None = None
    separator: str | None = None
    encoding: str | None = None
    unit: str | None = None
    step: int | None = None  # Seconds.
    snap: bool = False
    sheet: str | None = None
    duplicates: Literal["first", "last", "sum"] | None = None
    skip_bad_rows: bool = False
