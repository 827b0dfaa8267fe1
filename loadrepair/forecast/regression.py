"""The forecast that needs no training step: a daily profile, corrected by a ridge regression.

The regression is fitted to the meter's own history at every issue. It is drawn towards
coefficients that suit most meters, which are all that a new meter has.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from loadrepair.clock import BRIDGE, HOLIDAY
from loadrepair.forecast.day_kinds import cell_kinds
from loadrepair.forecast.profiles import profiles
from loadrepair.forecast.table import Grid, Table, hours, smooth, tested_lead
from loadrepair.series import Floats, Mask

# The constants below were chosen by hand during development on the public sets of docs/data.md.

# The prior weighs as much as so many days of each feature, plus so many days of the error.
PRIOR_FEATURE_DAYS, PRIOR_ERROR_DAYS = 2.0, 0.7
# A profile of fewer days than this is too rough to learn from.
SETTLING_DAYS = 3
# The backtest refits this often. The forecast itself always has a fresh fit.
REFIT_DAYS = 7

# Prior coefficients, which suit most meters. Terms that are not listed have a prior of zero.
# The level and the shape of the second, third and fourth profile, less those of the first:
PROFILE_PRIORS = ((0, 0.2), (0, 0), (0.2, 0))
# The profile's detail that is finer than so many hours:
FINE_HOURS, FINE_PRIOR = 0.3, -0.3
OUTLINE_HOURS, OUTLINE_PRIOR = 1.5, -0.15
# The mean residual of the last RECENT_HOURS, by the hours over which it fades:
RECENT_HOURS = (0.3, 3)
NEXT_DAY_PRIORS: dict[float, float] = {1: 0.1, 3: -0.15, 12: 0.25}
LATER_DAY_PRIORS: dict[float, float] = {24: 0.0}
# The step from the last reading to the profile, by the hours over which it fades:
JOIN_PRIORS: dict[float, float] = {0.7: 0.3, 3: 0.15}
# The next day has this many features, if the table has holidays.
MOST_FEATURES = 22


class Regression:
    """Forecasts from the ends of the last `origins` rows, each fitted to earlier rows only.

    The table may be one meter's or a stack, and every result has the same leading axes.
    """

    def __init__(self, table: Table, filled: Grid, origins: int) -> None:
        self.table, self.filled, self.origins = table, filled, origins
        self._profiles: dict[int, Grid] = {}
        self._forecasts: dict[int, Grid] = {}

    def of_meter(self, meter: int, table: Table, leads: Sequence[int]) -> "Regression":
        """The regression of one meter of a stack, which reuses the stack's work for `leads`."""
        own = Regression(table, self.filled[meter], self.origins)
        own._forecasts = {lead: self.forecast(lead)[meter] for lead in leads}
        own._profiles = {lead: found[meter] for lead, found in self._profiles.items()}
        return own

    @cached_property
    def residual(self) -> Grid:
        """How each row differed from the profile that was expected of it."""
        residual = np.zeros_like(self.filled)
        residual[..., 1:, :] = self.filled[..., 1:, :] - self.profiles(1)[..., :-1, 0, :]
        return residual

    def profiles(self, lead: int) -> Grid:
        if lead not in self._profiles:
            self._profiles[lead] = profiles(self.table, self.filled, lead)
        return self._profiles[lead]

    def forecast(self, lead: int) -> Grid:
        """Return the forecast for the day `lead` rows after each origin, one row for each."""
        if lead not in self._forecasts:
            self._forecasts[lead] = self._forecast(lead)
        return self._forecasts[lead]

    def _forecast(self, lead: int) -> Grid:
        base, *others = np.moveaxis(self.profiles(lead), -2, 0)
        # Each feature is stored as it is made, so that the next can reuse its memory in the cache.
        grids = np.empty((MOST_FEATURES + 1, *base.shape), np.float32)
        prior: list[float] = []
        for feature, usual in self._features(base, others, lead):
            grids[len(prior)] = feature
            prior.append(usual)
        grids[len(prior)] = self.table.outcomes(lead) - base
        design = np.moveaxis(grids[: len(prior) + 1], 0, -2)
        inputs = design[..., -self.origins :, :-1, :]
        coefficients = _fit(design, np.array(prior), tested_lead(lead), inputs.shape[-3])
        return base[..., -self.origins :, :] + (coefficients[..., None, :] @ inputs)[..., 0, :]

    def _features(self, base: Grid, others: list[Grid], lead: int) -> Iterator[tuple[Grid, float]]:
        """Each possible correction to `base`, the first profile, with its usual coefficient."""
        table, hour = self.table, hours(self.table.width)
        mean = np.full((table.width, 1), 1 / table.width, np.float32)

        # The other profiles may give the meter's level or its shape better than the first does.
        for other, (usual_level, usual_shape) in zip(others[:-1], PROFILE_PRIORS, strict=True):
            difference = other - base
            level = difference @ mean
            yield level, usual_level
            yield difference - level, usual_shape

        # A profile's fine detail is partly chance.
        outline = smooth(base, OUTLINE_HOURS)
        yield base - smooth(base, FINE_HOURS), FINE_PRIOR
        yield base - outline, OUTLINE_PRIOR
        swing = outline - base @ mean
        yield swing, 0.0

        status = cell_kinds(table, table.targets(lead)) // 7
        if status.any():
            for special in (HOLIDAY, BRIDGE):
                yield (others[-1] - base) * (status == special), 0.0

        # A residual in the last minutes or hours fades over the day that follows.
        fading = NEXT_DAY_PRIORS if lead == 1 else LATER_DAY_PRIORS
        for recent_hours in RECENT_HOURS:
            weights = np.exp((hour - hour[-1]) / recent_hours)
            latest = (self.residual @ (weights / weights.sum()))[..., None]
            for lasts_hours, usual in fading.items():
                yield latest * np.exp(-hour / lasts_hours), usual

        # After a low day (nobody home, say) the next may be both lower and flatter.
        last_day = self.residual @ mean
        yield last_day, 0.0
        yield np.tanh(last_day) * swing, 0.0

        # The forecast should join up with the last reading.
        if lead == 1:
            last = self.filled[..., -1:]
            for lasts_hours, usual in JOIN_PRIORS.items():
                yield (last - base[..., :1]) * np.exp(-hour / lasts_hours), usual
            yield (last - base) * np.exp(-hour / max(JOIN_PRIORS)), 0.0


def _fit(design: Grid, prior: Floats, lead: int, origins: int) -> Grid:
    """Coefficients for each of the last `origins` rows, from the outcomes known by then.

    The last axes of `design` are (rows, features + 1, width). The features end with what is to be
    explained.
    """
    known = ~np.isnan(design[..., -1, :])
    known[..., : SETTLING_DAYS - 1, :] = False
    coverage = np.count_nonzero(known, axis=-1) / known.shape[-1]
    needed = np.where(known, design[..., -1, :], np.float32(0))
    squares, products = np.vecdot(needed, needed), _daily_products(design, known, coverage)

    rows = np.arange(coverage.shape[-1])
    refits = rows[-1] - np.arange(0, origins + REFIT_DAYS - 1, REFIT_DAYS)
    counted = (rows + lead <= refits[:, None]) * _day_weights(squares, coverage)[..., None, :]
    sums = counted @ products.reshape(*coverage.shape, -1)
    sums = sums.reshape(*counted.shape[:-1], *products.shape[-2:])
    normal, targets = sums[..., :-1], sums[..., -1]

    days, diagonal = np.maximum(counted @ coverage[..., None], 1), np.arange(len(prior))
    sizes, error = normal[..., diagonal, diagonal] / days, counted @ squares[..., None] / days
    # The prior vanishes with the error, so a meter that runs on a timer is not smoothed.
    penalty = PRIOR_FEATURE_DAYS * np.minimum(sizes, error) + PRIOR_ERROR_DAYS * error
    penalty += 1e-6 + 1e-5 * sizes  # Above the rounding of single precision.
    normal[..., diagonal, diagonal] += penalty
    fits = np.linalg.solve(normal, (targets + penalty * prior)[..., None])[..., 0]
    age = np.arange(origins)[::-1]
    return fits.astype(np.float32).take((age + REFIT_DAYS - 1) // REFIT_DAYS, axis=-2)


def _daily_products(design: Grid, known: Mask, coverage: Floats) -> Grid:
    """Each row's products of the features with the whole design, over its known slots."""
    # For `design @ design.mT` NumPy takes a symmetric routine, which is slower at this size.
    products = design[..., :-1, :] @ design.mT
    products[coverage == 0] = 0
    partial = (coverage > 0) & (coverage < 1)
    measured = design[partial]
    measured.mT[~known[partial]] = 0
    products[partial] = measured[:, :-1] @ measured.mT
    return products


def _day_weights(squared_errors: Grid, coverage: Floats) -> Floats:
    """Days of large errors count for less, or a few odd days would settle the coefficients."""
    errors = np.where(coverage > 0, squared_errors / np.maximum(coverage, 1e-9), np.nan)
    scored = np.count_nonzero(coverage, axis=-1, keepdims=True)
    median = np.take_along_axis(np.sort(errors), scored // 2, axis=-1)
    weights = np.where(coverage > 0, (1 + errors / (median + 1e-9)) ** -0.5, 0)
    return weights * scored / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-9)
