"""Bands and quantiles from the errors of a method's own rolling backtest on this meter."""

import numpy as np
from scipy.special import ndtri

from loadrepair.forecast.table import Grid, Table, smooth
from loadrepair.series import Floats, Ints

# The constants below were chosen by hand during development on the public sets of docs/data.md.

TAIL = 0.05
# How quickly the band forgets a calm or a wild spell, and how closely it follows one.
RECENT_DAYS, RECENT_POWER = 3, 0.75
# With no backtest, the band reaches this many standard deviations of the readings each way.
GUESSED_DEVIATIONS = 1.8
# With under a day of readings, it reaches up to this share of their level further.
GUESSED_LEVEL = 0.6
# After d days of backtest, that guess keeps a weight of 1 / (1 + GUESS_FADING * d ** 2).
GUESS_FADING = 2
# The band is widened by the factor 1 + SMALL_SAMPLE_WIDENING * sqrt(lead) / d.
SMALL_SAMPLE_WIDENING = 2
# Error sizes are smoothed over this many hours, and drawn to their mean by this many days.
SMOOTHING_HOURS, PRIOR_DAYS = 0.5, 0.5


def quantiles(
    forecasts: Grid, outcomes: Grid, lead: int, probabilities: Floats, guesses: Floats
) -> tuple[Grid, Grid]:
    """Quantiles for each meter's last row of `forecasts`, whose other rows are its backtest.

    The first result has a row for each probability. The second has the backtest's errors, rescaled
    to the size that is expected now, with NaN where they were not scored. `guesses` has each
    meter's `guessed_reach`.
    """
    scored = ~np.isnan(outcomes)
    counts = np.count_nonzero(scored, axis=(1, 2))
    # Under half a day is no backtest.
    counts[counts < outcomes.shape[2] / 2] = 0
    errors = outcomes - forecasts
    errors[counts == 0] = np.nan
    scale = _scale(np.fmax(np.abs(errors), 0), scored.astype(np.float32), lead)
    errors /= scale
    offsets = _offsets(errors.reshape(len(errors), -1), counts[:, None], probabilities)

    days = (counts / outcomes.shape[2])[:, None]
    # The scale was fitted to these same errors, and errors within a day move together.
    widen = 1 + SMALL_SAMPLE_WIDENING * lead**0.5 / np.maximum(days, 0.5)
    guess_weight = 1 / (1 + GUESS_FADING * days**2)
    # The constant covers rounding, for a meter that repeats itself exactly.
    margin = ndtri(probabilities) / ndtri(1 - TAIL) * (guess_weight * guesses[:, None] + 1e-5)
    measured = ((1 - guess_weight) * widen * offsets)[..., None] * scale[:, -1:]
    bounds = forecasts[:, -1:] + measured + margin[..., None]
    return bounds.astype(np.float32), errors * scale[:, -1:]


def guessed_reach(table: Table) -> float:
    """Half the band's width where there is no backtest, from the readings' spread and level."""
    days = np.count_nonzero(~np.isnan(table.values)) / table.width
    level = abs(table.centre) / (table.spread or 1)
    # Less than a day does not show how far the load swings.
    return GUESSED_DEVIATIONS + GUESSED_LEVEL * level * max(1 - days, 0)


def _offsets(errors: Grid, counts: Ints, probabilities: Floats) -> Grid:
    """By meter and probability, the quantiles of the `counts` errors that are not NaN, or zero."""
    rank = (np.minimum(probabilities, 1 - probabilities) * counts).astype(np.int64)
    places = np.where(probabilities <= 0.5, rank, counts - 1 - rank)
    offsets = np.where(counts > 0, np.take_along_axis(np.sort(errors), places, axis=1), 0)
    # The band always holds the value.
    offsets[
        (probabilities <= TAIL) & (offsets > 0) | (probabilities >= 1 - TAIL) & (offsets < 0)
    ] = 0
    return offsets


def _scale(sizes: Grid, scored: Grid, lead: int) -> Grid:
    """The size of error to expect in each cell: by time of day, and by how the last days went."""
    sums = smooth(np.stack([sizes.sum(axis=1), scored.sum(axis=1)], axis=1), SMOOTHING_HOURS)
    total, count = sums[:, :1], sums[:, 1:]
    overall = total.sum(axis=2, keepdims=True) / (count.sum(axis=2, keepdims=True) + 1e-9)
    by_time = (total + PRIOR_DAYS * overall) / (count + PRIOR_DAYS) + 1e-9
    rows = np.arange(sizes.shape[1])
    age = rows[:, None] - rows - lead
    weights = np.where(age >= 0, np.exp(-np.abs(age) / RECENT_DAYS), 0).astype(np.float32)
    usual_day = by_time.sum(axis=2, keepdims=True)
    seen, expected = weights @ sizes.sum(axis=2, keepdims=True), weights @ (scored @ by_time.mT)
    return ((seen + usual_day) / (expected + usual_day)) ** RECENT_POWER * by_time
