"""90% bands from the errors of a method's own rolling backtest on this meter."""

import numpy as np

from loadrepair.forecast.table import Grid, Table, smooth

TAIL = 0.05
# How quickly the band forgets a calm or a wild spell, and how closely it follows one.
RECENT_DAYS, RECENT_POWER = 3, 0.75
# With no backtest, the band reaches this many standard deviations of the readings each way.
GUESSED_DEVIATIONS = 1.8


def band(table: Table, forecasts: Grid, outcomes: Grid, lead: int) -> tuple[Grid, Grid]:
    """Lower and upper bounds for the last row of `forecasts`; the other rows are its backtest."""
    value, scored = forecasts[-1], ~np.isnan(outcomes)
    guess = _guess(table)
    days = np.count_nonzero(scored) / table.width
    if days < 0.5:
        return value - guess, value + guess

    errors = np.where(scored, outcomes - forecasts, np.float32(0))
    scale = _scale(np.abs(errors), scored.astype(np.float32), lead)
    relative = np.sort((errors / scale)[scored])
    tail = int(TAIL * len(relative))
    # The scale was fitted to these same errors, and errors within a day move together.
    widen = 1 + 2 * lead**0.5 / days
    below, above = min(relative[tail], 0) * widen, max(relative[-1 - tail], 0) * widen
    doubt = 1 / (1 + 2 * days**2)
    # The constant covers rounding, for a meter that repeats itself exactly.
    margin = doubt * guess + 1e-5
    return (
        value + (1 - doubt) * below * scale[-1] - margin,
        value + (1 - doubt) * above * scale[-1] + margin,
    )


def _scale(sizes: Grid, scored: Grid, lead: int) -> Grid:
    """The size of error to expect in each cell: by time of day, and by how the last days went."""
    total, count = smooth(np.stack([sizes.sum(axis=0), scored.sum(axis=0)]), 0.5)
    overall = total.sum() / count.sum()
    by_time = (total + 0.5 * overall) / (count + 0.5) + 1e-9
    rows = np.arange(len(sizes))
    age = rows[:, None] - rows - lead
    weights = np.where(age >= 0, np.exp(-np.abs(age) / RECENT_DAYS), 0).astype(np.float32)
    usual_day = by_time.sum()
    lately = (weights @ sizes.sum(axis=1) + usual_day) / (weights @ (scored @ by_time) + usual_day)
    return np.outer(lately**RECENT_POWER, by_time)


def _guess(table: Table) -> float:
    """Half the band's width where there is no backtest, from the readings' spread and level."""
    days = np.count_nonzero(~np.isnan(table.values)) / table.width
    level = abs(table.centre) / (table.spread or 1)
    # Less than a day does not show how far the load swings.
    return GUESSED_DEVIATIONS + 0.6 * level * max(1 - days, 0)
