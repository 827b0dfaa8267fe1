"""The forecast that needs no training step: a daily profile, corrected by a ridge regression.

The regression is fitted to the meter's own history at every issue. It is drawn towards
coefficients that suit most meters, which are all that a new meter has.
"""

from collections.abc import Iterator

import numpy as np

from loadrepair.forecast.day_kinds import BRIDGE, HOLIDAY, cell_kinds
from loadrepair.forecast.profiles import profiles
from loadrepair.forecast.table import Grid, Table, hours, smooth, tested_lead
from loadrepair.series import Floats

# The prior weighs as much as this many days of each feature, plus as many of the error.
PRIOR_FEATURE_DAYS, PRIOR_ERROR_DAYS = 2.0, 0.7
# A profile of fewer days than this is too rough to learn from.
SETTLING_DAYS = 3


class Regression:
    """Forecasts from the ends of the last `origins` rows, each fitted to earlier rows only."""

    def __init__(self, table: Table, filled: Grid, origins: int) -> None:
        self.table, self.filled, self.origins = table, filled, origins
        self._profiles: dict[int, Grid] = {}
        self._forecasts: dict[int, Grid] = {}
        # How each row differed from the profile that was expected of it.
        self.surprise = np.zeros_like(filled)
        self.surprise[1:] = filled[1:] - self.profiles(1)[:-1, 0]

    def profiles(self, lead: int) -> Grid:
        if lead not in self._profiles:
            self._profiles[lead] = profiles(self.table, self.filled, lead)
        return self._profiles[lead]

    def forecast(self, lead: int) -> Grid:
        if lead not in self._forecasts:
            self._forecasts[lead] = self._forecast(lead)
        return self._forecasts[lead]

    def _forecast(self, lead: int) -> Grid:
        candidates = self.profiles(lead)
        base = candidates[:, 0]
        features, prior = zip(*self._features(candidates, lead), strict=True)
        design = np.empty((self.table.rows, len(features) + 1, self.table.width), np.float32)
        for index, feature in enumerate(features):
            design[:, index] = feature
        design[:, -1] = self.table.outcomes(lead) - base
        recent = slice(-self.origins, None)
        inputs = design[recent, :-1].copy()
        coefficients = _fit(design, np.array(prior), tested_lead(lead), len(inputs))
        correction = (coefficients.astype(np.float32)[:, None] @ inputs)[:, 0]
        return base[recent] + correction

    def _features(self, candidates: Grid, lead: int) -> Iterator[tuple[Grid, float]]:
        """Each possible correction to the first profile, with its usual coefficient."""
        table, base, hour = self.table, candidates[:, 0], hours(self.table.width)

        # Another temperament may suit the meter's level, or its shape.
        others = candidates[:, 1:-1] - base[:, None]
        levels = others.mean(axis=2, keepdims=True)
        for index, (level, shape) in enumerate([(0.0, 0.3), (0.0, 0.0), (0.0, 0.0)]):
            yield levels[:, index], level
            yield others[:, index] - levels[:, index], shape

        # A profile's fine detail is partly chance.
        outline = smooth(base, 1.5)
        yield base - smooth(base, 0.3), -0.2
        yield base - outline, -0.1
        yield outline - base.mean(axis=1, keepdims=True), 0.0

        status = cell_kinds(table, table.targets(lead)) // 7
        if status.any():
            for special in (HOLIDAY, BRIDGE):
                yield (candidates[:, -1] - base) * (status == special), 0.0

        # A surprise in the last minutes or hours fades over the day that follows.
        fading = {1.0: 0.1, 3.0: 0.1, 12.0: 0.1} if lead == 1 else {24.0: 0.0}
        for recent_hours in (0.3, 3):
            weights = np.exp((hour - hour[-1]) / recent_hours)
            latest = (self.surprise @ (weights / weights.sum()))[:, None]
            for lasts_hours, usual in fading.items():
                yield latest * np.exp(-hour / lasts_hours), usual
        yield self.surprise.mean(axis=1, keepdims=True), 0.0

        # The forecast should join up with the last reading.
        if lead == 1:
            last = self.filled[:, -1:]
            yield (last - base[:, :1]) * np.exp(-hour / 0.7), 0.3
            yield (last - base[:, :1]) * np.exp(-hour / 3), 0.1
            yield (last - base) * np.exp(-hour / 3), 0.0


def _fit(design: Grid, prior: Floats, lead: int, origins: int) -> Floats:
    """Coefficients as known at each of the last `origins` rows. Overwrites `design`.

    `design` is (rows, features + 1, width), and ends with what is to be explained.
    """
    unknown = np.isnan(design[:, -1])
    unknown[: SETTLING_DAYS - 1] = True
    design.transpose(0, 2, 1)[unknown] = 0
    products = design @ design.transpose(0, 2, 1)
    coverage = 1 - unknown.mean(axis=1)
    if not coverage.any():
        return np.tile(prior, (origins, 1))

    # Days of large errors count for less, or a few odd days would settle the coefficients.
    errors = products[:, -1, -1] / np.maximum(coverage, 1e-9)
    scored = np.sort(errors[coverage > 0])
    weights = (1 + errors / (scored[len(scored) // 2] + 1e-9)) ** -0.5
    rows = np.arange(len(design))
    known_by_then = (rows + lead <= rows[-origins:, None]) * weights / weights[coverage > 0].mean()
    sums = known_by_then @ products.reshape(len(design), -1)
    sums = sums.reshape(origins, *products.shape[1:])

    daily = np.einsum("oii->oi", sums) / np.maximum(known_by_then @ coverage, 1)[:, None]
    penalty = PRIOR_FEATURE_DAYS * daily[:, :-1] + PRIOR_ERROR_DAYS * daily[:, -1:] + 1e-6
    normal = sums[:, :-1, :-1] + penalty[..., None] * np.eye(len(prior))
    return np.linalg.solve(normal, (sums[:, :-1, -1] + penalty * prior)[..., None])[..., 0]
