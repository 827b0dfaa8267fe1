"""A stretch of one meter laid out by the wall clock, on a ring of whole weeks."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len

from loadrepair.clock import clock
from loadrepair.series import Floats, Ints, Mask, Series

# The last reading and the first are at least this far apart on the ring.
SEAM_DAYS = 3


@dataclass(frozen=True, eq=False)
class Frame:
    """Every day has `per_day` cells, so habits line up across a change of the clocks.

    The cells from `stop` round to `first` are the seam: they stand for no slot.
    """

    per_day: int
    cells: Ints  # The cell of each slot. Two slots share one in the hour that repeats.
    first: int
    stop: int
    values: Floats
    known: Mask
    weekday: Ints  # By day.
    holiday: Mask  # By day.

    @classmethod
    def of(cls, series: Series) -> "Frame":
        local, per_day = clock(series), series.per_day
        day = local.day - local.day.min()
        cells = day * per_day + local.slot
        days = 7 * next_fast_len(-(-(int(day.max()) + 1 + SEAM_DAYS) // 7))
        values = np.full(days * per_day, np.nan)
        values[cells] = series.values
        values[cells[np.isnan(series.values)]] = np.nan
        holiday = np.zeros(days, np.bool_)
        holiday[day[local.holiday]] = True
        weekday = (local.weekday[0] - day[0] + np.arange(days)) % 7
        first, stop = int(cells.min()), int(cells.max()) + 1
        return cls(per_day, cells, first, stop, values, ~np.isnan(values), weekday, holiday)

    def __len__(self) -> int:
        return len(self.values)

    def by_day(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self.per_day)
