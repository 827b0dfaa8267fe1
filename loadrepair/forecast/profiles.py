"""Daily profiles: weighted means of earlier days, weighted by their age and their kind.

The weights are those of a Gaussian process over days. They depend on the calendar alone, so
they are worked out once and shared by every meter that has the same holidays.
"""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from loadrepair.forecast.day_kinds import SATURDAY, SUNDAY_SHARE, day_kinds, weekday_shares
from loadrepair.forecast.table import Grid, Table

# The constants below were chosen by hand during development on the public sets of docs/data.md.

MEMORY_DAYS = 56

# Variances, relative to one day's own noise, of a slow drift, a spell of a few days, the
# difference between working and free days, and each weekday's own pattern.
PROFILE_VARIANCES = np.array(
    [
        (0.5, 0.2, 0.5, 0.15),  # Middling: the profile that the regression starts from.
        (0.02, 0, 0.02, 0.01),  # Noisy but steady, like most homes.
        (0.5, 0.5, 0, 0),  # No weekly rhythm, like wind and sun.
        (5, 5, 10, 3),  # Regular, like a grid or an office.
    ]
)
# The days over which each of those parts loses all but 1/e of its correlation.
DRIFT_DAYS, SPELL_DAYS, SEASONALITY_DAYS = 30, 2, 90


def profiles(table: Table, filled: Grid, lead: int) -> Grid:
    """Return the profiles for the day `lead` rows after the end of each row.

    The last axes are (rows, profiles, width). There is one profile for each row of
    PROFILE_VARIANCES, and then the first again as it would be if the day were no holiday.
    """
    rows, targets = np.arange(table.rows), table.targets(lead)
    memory = min(MEMORY_DAYS, table.rows)
    padded = np.zeros((*filled.shape[:-2], memory - 1 + table.rows, table.width), np.float32)
    padded[..., memory - 1 :, :] = filled
    windows = sliding_window_view(padded, memory, axis=-2).mT
    # Each profile lies in one piece in memory, which makes arithmetic on it faster.
    result = np.moveaxis(np.empty((len(PROFILE_VARIANCES) + 1, *filled.shape), np.float32), 0, -2)
    for (columns, past), (_, ahead) in zip(
        day_kinds(table, rows), day_kinds(table, targets), strict=True
    ):
        weights = _all_weights(past.tobytes(), ahead.tobytes(), int(targets[0]))
        np.matmul(weights, windows[..., columns], out=result[..., columns])
    return result


@lru_cache(maxsize=64)
def _all_weights(past: bytes, ahead: bytes, lead: int) -> Grid:
    weights = np.zeros(
        (len(past), len(PROFILE_VARIANCES) + 1, min(MEMORY_DAYS, len(past))), np.float32
    )
    for row, target in enumerate(ahead):
        remembered = past[max(row + 1 - MEMORY_DAYS, 0) : row + 1]
        weights[row, :, -len(remembered) :] = _weights(remembered, target, lead)
    return weights


@lru_cache(maxsize=16_384)
def _weights(past: bytes, target: int, lead: int) -> Grid:
    known = len(past)
    kinds = np.frombuffer(past + bytes([target, target % 7]), np.uint8)
    day = np.append(np.arange(known), [known - 1 + lead] * 2)
    apart = np.abs(day[:, None] - day)
    shares = weekday_shares(kinds)
    free = shares[:, SATURDAY:].sum(axis=1)
    seasonality = np.exp(-apart / SEASONALITY_DAYS)
    parts = [
        np.exp(-apart / DRIFT_DAYS),
        np.exp(-apart / SPELL_DAYS),
        seasonality * (np.outer(free, free) + np.outer(1 - free, 1 - free)),
        seasonality * (shares @ shares.T),
    ]
    # The large constant stands for a mean level about which nothing is assumed.
    covariance = 100 + np.tensordot(PROFILE_VARIANCES, parts, 1)
    # A holiday says less about other days, because meters differ in how they keep it.
    holiday_noise = np.outer(
        PROFILE_VARIANCES[:, 1:3].sum(axis=1), SUNDAY_SHARE[kinds[:known] // 7]
    )
    covariance[:, day[:known], day[:known]] += 1 + holiday_noise
    weights = np.linalg.solve(covariance[:, :known, :known], covariance[:, :known, known:])
    weights /= weights.sum(axis=1, keepdims=True)
    return np.vstack([weights[..., 0], weights[0, :, 1]]).astype(np.float32)
