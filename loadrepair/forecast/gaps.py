"""Stand-ins for missing readings, used as inputs to a forecast and never as truth."""

from functools import lru_cache

import numpy as np

from loadrepair.forecast.day_kinds import SATURDAY, day_kinds, weekday_shares
from loadrepair.forecast.table import Grid, Table
from loadrepair.series import Floats, Ints, runs

# The constants below were chosen by hand during development on the public sets of docs/data.md.

# An earlier day's weight falls by a factor of e in this many days.
RECENT_DAYS = 14
# The weight of a working day for a free one, or the reverse. The same weekday has 2 more.
UNLIKE_WEIGHT = 0.1
# A day's level is shrunk as if this share of a day had been measured at the expected level.
LEVEL_PRIOR_DAYS = 1 / 8
# A residual's fading is measured over one part in this many of a day, which is two hours.
FADING_ONE_IN = 12
# It keeps at most MOST_KEPT of itself from slot to slot, and no correlation counts as less than
# LEAST_CORRELATION.
MOST_KEPT, LEAST_CORRELATION = 0.995, 0.01


def fill_gaps(table: Table) -> Grid:
    """Return the table's values with a stand-in for each missing one.

    A stand-in is the mean of similar earlier days, plus the level of its own day, plus what lasts
    of the residuals at the two ends of its gap.
    """
    missing = np.isnan(table.values)
    if not missing.any():
        return table.values
    present = (~missing).astype(np.float32)
    values = np.where(missing, np.float32(0), table.values)
    expected = _expected(table, values, present)
    expected += _levels((values - expected) * present, present)
    gaps = np.flatnonzero(missing)
    values.put(gaps, expected.take(gaps) + _bridge((values - expected) * present, present, gaps))
    return values


def _expected(table: Table, values: Grid, present: Grid) -> Grid:
    """Each cell's mean over earlier days, of which recent and similar ones count most."""
    counts = present.sum(axis=-2, keepdims=True)
    # Where no earlier day helps: the mean of all days, or of all readings (which is zero).
    overall = values.sum(axis=-2, keepdims=True) / np.maximum(counts, 1)
    expected = np.empty_like(values)
    for columns, kinds in day_kinds(table, np.arange(table.rows)):
        weights = _likeness(kinds.tobytes())
        total = weights @ values[..., columns] + 1e-6 * overall[..., columns]
        expected[..., columns] = total / (weights @ present[..., columns] + 1e-6)
    return expected


@lru_cache(maxsize=16)
def _likeness(packed_kinds: bytes) -> Grid:
    shares = weekday_shares(np.frombuffer(packed_kinds, np.uint8))
    free = shares[:, SATURDAY:].sum(axis=1)
    day = np.arange(len(shares))
    alike = 1 + UNLIKE_WEIGHT - np.abs(free[:, None] - free) + shares @ shares.T
    # Exponents are counted from the middle day, which keeps both factors within range.
    growth = np.exp((day - len(day) / 2) / RECENT_DAYS)
    return np.tril(alike * np.outer(1 / growth, growth), -1).astype(np.float32)


def _levels(residual: Grid, present: Grid) -> Grid:
    """Each row's mean residual. A row with no reading lies on the line between its neighbours."""
    counts = present.sum(axis=-1)
    # A few readings say little about their day, so their mean is shrunk.
    levels = residual.sum(axis=-1) / (counts + residual.shape[-1] * LEVEL_PRIOR_DAYS)
    for meter in map(tuple, np.argwhere(~counts.all(axis=-1))):
        seen = np.flatnonzero(counts[meter])
        levels[meter] = np.interp(np.arange(counts.shape[-1]), seen, levels[meter][seen])
    return levels[..., None]


def _bridge(residual: Grid, present: Grid, gaps: Ints) -> Floats:
    """Interpolate the residual across each gap, as a first-order autoregression with noise.

    `gaps` has the flat index of each missing cell, in order.
    """
    rows, width = residual.shape[-2:]
    residual, present = (grid.reshape(-1, rows * width) for grid in (residual, present))
    meter, far_lag = gaps // (rows * width), max(width // FADING_ONE_IN, 2)
    near, far = (_correlation(residual, present, lag) for lag in (1, far_lag))
    keep = np.minimum((far / near) ** (1 / (far_lag - 1)), MOST_KEPT)[meter]
    # The last cell of a table is always known, so every gap has a right end in its own meter.
    starts, stops = runs(present.ravel() == 0)
    left, right = (np.repeat(ends, stops - starts) for ends in (starts - 1, stops))
    from_left = np.where(left // (rows * width) == meter, keep ** (gaps - left), 0)
    from_right = keep ** (right - gaps)
    lasting = residual.take(left) * from_left * (1 - from_right**2)
    lasting += residual.take(right) * from_right * (1 - from_left**2)
    return np.minimum(near[meter] / keep, 1) * lasting / (1 - (from_left * from_right) ** 2)


def _correlation(values: Grid, present: Grid, lag: int) -> Floats:
    """Of each meter's values with those `lag` slots earlier. Both grids are by meter and slot."""
    pairs = np.vecdot(present[:, lag:], present[:, :-lag])
    variance = np.vecdot(values, values).astype(np.float64) / present.sum(axis=1)
    products = np.vecdot(values[:, lag:], values[:, :-lag])
    return np.maximum(products / np.maximum(pairs * variance, 1e-12), LEAST_CORRELATION)
