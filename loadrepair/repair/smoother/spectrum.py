"""A meter's power spectrum: a smooth floor, with peaks at the daily and weekly harmonics.

The logarithm of the spectrum is linear in some fifty coefficients, which are fitted to the
periodogram by penalised Whittle likelihood.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from loadrepair.series import Floats, Ints

# The constants below were chosen by hand during development on the public sets of docs/data.md.

FLOOR_KNOTS, PEAK_KNOTS = 26, 5
FLOOR_STIFFNESS = 8.0
# Frequencies are pooled into about this many ranges, each split by its distance from the peaks.
RESOLUTION = 100
ROUNDS = 2
# The share of itself that a seasonal pattern keeps from one period to the next: a passing daily
# pattern, a lasting daily one, and a weekly one.
PASSING_MEMORY, LASTING_MEMORY, WEEKLY_MEMORY = 0.5, 0.9, 0.6
# Penalties on the peaks of a drifting pattern, a fixed daily one and a fixed weekly one.
DRIFTING_PENALTY, DAILY_PENALTY, WEEKLY_PENALTY = 10.0, 0.3, 1.0
# Within each, the weights of the change in height between harmonics, and of the height itself.
SLOPE_WEIGHT, HEIGHT_WEIGHT = 2, 0.3
# The floor's knots are evenly spaced in log(f + KNOT_OFFSET) + EVEN_WEIGHT * f / highest f, where f
# is in cycles per day.
KNOT_OFFSET, EVEN_WEIGHT = 0.05, 4
# In a round of fitting, the periodogram counts as at most this far above the fit, in logs.
LARGEST_EXCESS = 2


@dataclass(frozen=True, eq=False)
class _Basis:
    group: Ints  # By frequency. Those that the model can hardly tell apart share a group.
    count: Floats  # By group.
    terms: Floats  # By group and coefficient.
    penalty: Floats
    inverse: Floats  # Of the penalised Fisher information, which does not depend on the data.


def fit_spectrum(power: Floats, days: int, per_day: int) -> tuple[Floats, Floats]:
    """The log spectrum and its floor, from the periodogram of a ring of whole weeks in each row."""
    basis = _basis(days, per_day)
    terms, count = basis.terms, basis.count
    mean = np.array([np.bincount(basis.group, row) for row in power]) / count
    logs = np.log(mean + (1e-9 / len(count) * mean.sum(1, keepdims=True) + 1e-30))
    # The logarithm of one periodogram value is too low by Euler's constant.
    coefficients = (count * logs + np.euler_gamma) @ terms @ basis.inverse.T
    fitted = coefficients @ terms.T
    # Fisher scoring. The cap keeps one sharp peak from throwing a step too far.
    for _ in range(ROUNDS):
        excess = np.expm1(np.minimum(logs - fitted, LARGEST_EXCESS))
        coefficients += ((count * excess) @ terms - coefficients @ basis.penalty) @ basis.inverse.T
        fitted = coefficients @ terms.T
    floor = coefficients[:, :FLOOR_KNOTS] @ terms[:, :FLOOR_KNOTS].T
    return fitted.take(basis.group, 1), floor.take(basis.group, 1)


@lru_cache(maxsize=32)
def _basis(days: int, per_day: int) -> _Basis:
    index, weeks = np.arange(days * per_day // 2 + 1), days // 7
    cycles = index / days  # Per day.
    # The floor's knots are spaced by ratio at low frequencies and evenly at high ones.
    along = np.log(cycles + KNOT_OFFSET) + EVEN_WEIGHT * cycles / cycles[-1]
    along = (along - along[0]) / (along[-1] - along[0])
    from_day = np.minimum(index % days, -index % days)
    from_week = np.minimum(index % weeks, -index % weeks)
    hourly = (np.round(cycles) % 24 == 0) & (cycles > 1)

    key = np.round(along * RESOLUTION).astype(np.int64) * 2 + hourly
    for distance in (from_day, from_week):
        key = key * 32 + np.round(2 * np.log2(1 + distance)).astype(np.int64)
    _, group, count = np.unique(key, return_inverse=True, return_counts=True)

    def pooled(values: np.ndarray) -> Floats:
        return (np.bincount(group, values) / count)[:, None]

    # Each shape of peak, and how firmly its height is held to zero and to its neighbours'.
    lasting, fixed = _comb(from_day / days, LASTING_MEMORY), from_day == 0
    peaks = [
        (_comb(from_day / days, PASSING_MEMORY), DRIFTING_PENALTY),
        (lasting, DRIFTING_PENALTY),
        (fixed, DAILY_PENALTY),
        (_comb(from_week / weeks, WEEKLY_MEMORY) * (weeks > 2), DRIFTING_PENALTY),
        ((from_week == 0) & ~fixed & (weeks > 2), WEEKLY_PENALTY),
    ]
    heights = _hats(pooled(np.log1p(cycles) / np.log1p(cycles[-1])), PEAK_KNOTS)
    bend, slope = np.diff(np.eye(FLOOR_KNOTS), 2, axis=0), np.diff(np.eye(PEAK_KNOTS), axis=0)
    floor_penalty = FLOOR_STIFFNESS * bend.T @ bend + 1e-6 * np.eye(FLOOR_KNOTS)
    peak_penalty = SLOPE_WEIGHT * slope.T @ slope + HEIGHT_WEIGHT * np.eye(PEAK_KNOTS)
    blocks = [
        (_hats(pooled(along), FLOOR_KNOTS), floor_penalty),
        *((heights * pooled(shape), firmness * peak_penalty) for shape, firmness in peaks),
        # Timers and markets act on the hour, which lifts every 24th harmonic.
        (
            np.hstack([pooled(lasting * hourly), pooled(fixed & hourly)]),
            np.diag([DRIFTING_PENALTY, DAILY_PENALTY]),
        ),
    ]
    terms = np.hstack([columns for columns, _ in blocks])
    penalty = block_diag(*(penalty for _, penalty in blocks))
    inverse = np.linalg.inv(terms.T @ (terms * count[:, None]) + penalty)
    return _Basis(group, count.astype(np.float64), terms, penalty, inverse)


def _comb(phase: Floats, memory: float) -> Floats:
    """The log spectrum of a series that keeps `memory` of itself from one period to the next."""
    return -np.log(1 + memory**2 - 2 * memory * np.cos(2 * np.pi * phase))


def _hats(position: Floats, knots: int) -> Floats:
    """The basis of lines broken at even knots, at a column of positions from 0 to 1."""
    return np.maximum(0, 1 - np.abs(position * (knots - 1) - np.arange(knots)))
