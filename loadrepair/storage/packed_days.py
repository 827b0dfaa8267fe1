"""Reading the days that are stored with one row each, in place of their raw readings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loadrepair.series import Floats, Ints
from loadrepair.storage.binary import (
    MICRO,
    POSTGRES_EPOCH,
    decode_array,
    decode_items,
    decode_micros,
)
from loadrepair.storage.connection import Connection

_FETCH = "SELECT * FROM loadrepair._packed_between(%s::text[], %s::bigint[], %s::bigint[])"


class Packed(NamedTuple):
    """Whole days of one meter, in any order. The days' bounds are epoch seconds."""

    starts: Ints
    ends: Ints
    micros: Ints
    values: Floats

    def rest(self, first: int, last: int) -> list[tuple[int, int]]:
        """The first and last second of each part of a window that the days leave out."""
        firsts = [first, *np.sort(self.ends).tolist()]
        lasts = [*(np.sort(self.starts) - 1).tolist(), last]
        return [(a, b) for a, b in zip(firsts, lasts, strict=True) if a <= b]


def fetch_packed(
    connection: Connection, meters: Sequence[str], firsts: Sequence[int], lasts: Sequence[int]
) -> dict[int, Packed]:
    """By the place of each window that has any, its days that have no pending change."""
    found = connection.execute(_FETCH, [meters, firsts, lasts], binary=True)
    return {place - 1: _decode(*arrays) for place, *arrays in found}


def _decode(
    starts: bytes, ends: bytes, counts: bytes, uneven: bytes, stamps: bytes | None, readings: bytes
) -> Packed:
    low, high, slots = decode_micros(starts), decode_micros(ends), decode_array(counts, "i4")
    steps = (high - low) // slots
    # The stamps that a day would have if it were the first, moved back by the slots before it.
    origins = low - (slots.cumsum() - slots) * steps
    micros = origins.repeat(slots) + np.arange(slots.sum()) * steps.repeat(slots)
    if stamps:
        listed = decode_array(uneven, "?").repeat(slots)
        micros[listed] = decode_items(stamps, "i8") + POSTGRES_EPOCH
    return Packed(low // MICRO, high // MICRO, micros, decode_items(readings, "f8"))
