"""Bands and quantiles from the errors of a method's own rolling backtest on this meter."""

import numpy as np
from scipy.special import ndtri

from loadrepair.forecast.table import Grid, Table, smooth
from loadrepair.series import Floats, or_zero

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
# Error sizes are smoothed over this many hours, and drawn to their mean by this many days.
SMOOTHING_HOURS, PRIOR_DAYS = 0.5, 0.5

# These were chosen by coverage and pinball loss, on meters and totals of the same sets.

# The shape of a normal distribution weighs as much as this many independent errors.
NORMAL_ERRORS = 100
# With n independent errors on d days, quantiles grow by 1 + DAY_WIDENING / d + ERROR_WIDENING / n.
DAY_WIDENING, ERROR_WIDENING = 1, 0.5


def quantiles(
    forecasts: Grid, outcomes: Grid, lead: int, probabilities: Floats, guesses: Floats
) -> tuple[Grid, Grid]:
    """Quantiles for each meter's last row of `forecasts`, whose other rows are its backtest.

    The first result has a row for each probability. The second has the backtest's errors, rescaled
    to the size that is expected now, with NaN where they were not scored. `guesses` has each
    meter's `guessed_reach`.
    """
    scored = ~np.isnan(outcomes)
    days = scored.sum(axis=(1, 2))[:, None] / outcomes.shape[2]
    errors = outcomes - forecasts
    # Under half a day is no backtest.
    untested = days[:, 0] < 0.5
    errors[untested], days[untested] = np.nan, 0
    scale = _scale(np.fmax(np.abs(errors), 0), scored.astype(np.float32), lead)
    errors /= scale
    guess_weight = 1 / (1 + GUESS_FADING * days**2)
    offsets = (1 - guess_weight) * error_quantiles(errors, lead, probabilities)
    # The constant covers rounding, for a meter that repeats itself exactly.
    margin = ndtri(probabilities) / ndtri(1 - TAIL) * (guess_weight * guesses[:, None] + 1e-5)
    bounds = forecasts[:, -1:] + offsets[..., None] * scale[:, -1:] + margin[..., None]
    return bounds.astype(np.float32), errors * scale[:, -1:]


def error_quantiles(errors: Grid, lead: int, probabilities: Floats) -> Floats:
    """By meter and probability, the quantiles of the next error; zero for a meter with no errors.

    `errors` is by meter, backtest day and slot, with NaN where nothing was scored.

    A backtest holds far fewer independent errors than slots. A home has a dozen or more a day. A
    grid or a large total has about two, since its whole day is too high or too low. Forecasts that
    reach `lead` days ahead also share each surprise among that many origins. In few independent
    errors, a lean to one side is mostly luck or a spell that will end. So the fewer they are, the
    more the quantiles are those of a normal distribution around the forecast, and the wider.
    """
    scored = ~np.isnan(errors)
    known, by_day = np.where(scored, errors, 0), scored.sum(axis=2)
    count = np.maximum(by_day.sum(axis=1, keepdims=True), 1)
    days = count / errors.shape[2]
    squares = np.vecdot(known, known).sum(axis=1, keepdims=True, dtype=np.float64)
    # The part of the squared error that lies in the days' means is 1 / (independent errors a day).
    in_means = (known.sum(axis=2) ** 2 / np.maximum(by_day, 1)).sum(axis=1, keepdims=True)
    independent = days / lead * (squares + 1e-30) / (in_means + 1e-30)

    rank = (np.minimum(probabilities, 1 - probabilities) * count).astype(np.int64)
    places = np.where(probabilities <= 0.5, rank, count - 1 - rank)
    ranked = np.sort(errors.reshape(len(errors), -1))
    seen = or_zero(np.take_along_axis(ranked, places, axis=1).astype(np.float64))
    normal = ndtri(probabilities) * np.sqrt(squares / count)
    offsets = seen + (normal - seen) * NORMAL_ERRORS / (NORMAL_ERRORS + independent)
    # The band always holds the value.
    offsets[
        (probabilities <= TAIL) & (offsets > 0) | (probabilities >= 1 - TAIL) & (offsets < 0)
    ] = 0
    return offsets * (1 + DAY_WIDENING / days + ERROR_WIDENING / independent)


def guessed_reach(table: Table) -> float:
    """Half the band's width where there is no backtest, from the readings' spread and level."""
    days = np.count_nonzero(~np.isnan(table.values)) / table.width
    level = abs(table.centre) / (table.spread or 1)
    # Less than a day does not show how far the load swings.
    return GUESSED_DEVIATIONS + GUESSED_LEVEL * level * max(1 - days, 0)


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
