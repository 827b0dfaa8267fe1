"""Facts of PostgreSQL's binary formats, which NumPy reads and writes far faster than rows."""

from typing import Any

import numpy as np

from loadrepair.series import Ints

MICRO = 1_000_000
# Stamps travel as microseconds since this moment, the start of 2000, in epoch microseconds.
POSTGRES_EPOCH = 946_684_800 * MICRO
COPY_HEADER = b"PGCOPY\n\xff\r\n\0" + bytes(8)
COPY_TRAILER = b"\xff\xff"
_ARRAY_HEADER = 20


def decode_array(sent: bytes | None, dtype: str) -> Any:
    """What `array_send` makes of a one-dimensional array with no nulls."""
    return decode_items(memoryview(sent or b"")[_ARRAY_HEADER:], dtype)


def decode_items(items: bytes | memoryview | None, dtype: str) -> Any:
    """The same without the array's header."""
    if not items:
        return np.zeros(0, dtype)
    return np.frombuffer(items, [("size", ">i4"), ("item", f">{dtype}")])["item"].astype(dtype)


def decode_micros(sent: bytes | None) -> Ints:
    """An array of stamps, as microseconds since 1970."""
    return decode_array(sent, "i8") + POSTGRES_EPOCH


def encode_seconds(stamps: Any) -> Any:
    return stamps * MICRO - POSTGRES_EPOCH
