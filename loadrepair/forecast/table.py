"""A meter's history as rows of 24 wall-clock hours, the last of which ends at its last reading.

Every method forecasts from the end of each row, so one pass gives both the forecast (from the
last row) and its rolling backtest (from the others), made at the same time of day.

Meters with the same calendar can be stacked along a leading axis. A meter's result must be the same
to the bit in any stack. The rounding of a matrix product can depend on a row's place in it, so the
meters are never the rows of one matrix: each has a product of its own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from loadrepair.clock import clock
from loadrepair.series import Covariate, Floats, Ints, Series

Grid = NDArray[np.float32]

WEEK = 7
# Further ahead than this, a backtest at a lead whole weeks shorter stands in for the real one.
LONGEST_TESTED_LEAD = 14


@dataclass(frozen=True, eq=False)
class Table:
    """A meter's history with one row per 24 hours and one column per slot.

    `values` holds `(reading / magnitude - centre) / spread`, and NaN where nothing was measured.
    """

    values: Grid
    end: int  # The wall-clock position that follows the last cell.
    timezone: str
    country: str | None
    magnitude: float
    centre: float
    spread: float
    covariates: Mapping[str, Covariate] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return self.values.shape[-2]

    @property
    def width(self) -> int:
        return self.values.shape[-1]

    @property
    def first_day(self) -> int:
        """The local day of the first cell."""
        return self.end // self.width - self.rows

    @property
    def first_slot(self) -> int:
        """The wall-clock slot of the first column."""
        return self.end % self.width

    def targets(self, lead: int) -> Ints:
        """The row that is forecast from the end of each row. Lead 1 is the next."""
        rows = np.arange(self.rows) + tested_lead(lead)
        rows[-1] = self.rows - 1 + lead
        return rows

    def outcomes(self, lead: int) -> Grid:
        """What came of the forecast from the end of each row; NaN where it cannot be scored.

        A real forecast starts from a reading, so one that starts within a gap is no test of it.
        Leaving those out also lets a gap be filled from both sides without flattering a backtest.
        """
        outcomes = np.full_like(self.values, np.nan)
        tested = tested_lead(lead)
        outcomes[..., :-tested, :] = self.values[..., tested:, :]
        outcomes[np.isnan(self.values[..., -1])] = np.nan
        return outcomes

    def in_meter_units(self, values: Grid) -> Floats:
        largest = np.finfo(np.float64).max
        with np.errstate(over="ignore"):
            scaled = (values.astype(np.float64) * self.spread + self.centre) * self.magnitude
        return np.clip(scaled, -largest, largest)


def stacked(tables: Sequence[Table]) -> Table:
    """Tables of one calendar as one, by meter, row and column. Each meter keeps its own scale."""
    values, first = np.stack([table.values for table in tables]), tables[0]
    return Table(values, first.end, first.timezone, first.country, magnitude=1, centre=0, spread=1)


def tested_lead(lead: int) -> int:
    """Return the lead at which a forecast `lead` rows ahead is backtested."""
    return min(lead, LONGEST_TESTED_LEAD - (LONGEST_TESTED_LEAD - lead) % 7)


@lru_cache(maxsize=32)
def hours(width: int) -> Grid:
    """Return the hours from the start of a row to the middle of each column."""
    return ((np.arange(width) + 0.5) * 24 / width).astype(np.float32)


def smooth(rows: Grid, deviation_hours: float) -> Grid:
    """A Gaussian average along each row."""
    return rows @ _smoother(rows.shape[-1], deviation_hours)


@lru_cache(maxsize=16)
def _smoother(width: int, deviation_hours: float) -> Grid:
    distance = (hours(width)[:, None] - hours(width)) / deviation_hours
    # The far tails would be subnormal numbers, which slow every product with them.
    kernel = np.where(np.abs(distance) < 5, np.exp(-0.5 * distance**2), 0)
    return (kernel / kernel.sum(axis=0)).astype(np.float32)


def positions(series: Series) -> Ints:
    """Each slot's place on the wall clock, counted in slots from the epoch."""
    local = clock(series)
    return local.day * series.per_day + local.slot


def tabulate(series: Series, most_days: int) -> Table | None:
    """Lay out the last `most_days` of a series, or return None if it has no reading.

    Of an hour that repeats when the clocks go back, the second pass is kept.
    """
    known = ~np.isnan(series.values)
    if not known.any():
        return None
    width = series.per_day
    places, values = positions(series)[known], series.values[known]
    end = int(places.max()) + 1
    if places[0] < end - most_days * width:
        recent = places >= end - most_days * width
        places, values = places[recent], values[recent]
    rows = -((int(places.min()) - end) // width)
    # Dividing by the largest reading first keeps the squares of huge ones finite.
    magnitude = float(np.abs(values).max()) or 1.0
    values = values / magnitude
    centre = float(values.mean())
    values -= centre
    spread = max(float(np.sqrt(values @ values / len(values))), 1e-6 * abs(centre))
    cells = np.full(rows * width, np.nan, np.float32)
    cells[places - (end - len(cells))] = values / (spread or 1.0)
    grid = cells.reshape(rows, width)
    return Table(
        grid, end, series.timezone, series.country, magnitude, centre, spread, series.covariates
    )
