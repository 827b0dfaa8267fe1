"""A meter's power spectrum: a smooth floor, with peaks at the daily and weekly harmonics.

The logarithm of the spectrum is linear in a few dozen coefficients, which are fitted to the
periodogram by penalised Whittle likelihood.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from loadrepair.series import Floats, Ints

P = dict(cap=2.0, res=100, rounds=2, fk=26, ck=5, fs=8.0, cs=2.0, cr=0.3)


@dataclass(frozen=True, eq=False)
class _Basis:
    """Frequencies that the model cannot tell apart are pooled in groups."""

    group: Ints
    count: Floats
    terms: Floats
    floor_terms: int
    penalty: Floats
    inverse: Floats


def fit_spectrum(power: Floats, days: int, per_day: int) -> tuple[Floats, Floats]:
    """The log spectrum and its floor, from the periodogram of a ring of whole weeks."""
    basis = _basis(days, per_day)
    terms, count = basis.terms, basis.count
    mean = np.bincount(basis.group, power) / count
    mean += 1e-9 * mean.mean() + 1e-30
    logs = np.log(mean)
    theta = basis.inverse @ ((count * logs + 0.55) @ terms)
    fitted = terms @ theta
    # Fisher scoring. The cap keeps one sharp peak from throwing a step too far.
    for _ in range(P["rounds"]):
        excess = np.expm1(np.minimum(logs - fitted, P["cap"]))
        theta += basis.inverse @ ((count * excess) @ terms - basis.penalty @ theta)
        fitted = terms @ theta
    floor = terms[:, : basis.floor_terms] @ theta[: basis.floor_terms]
    return fitted[basis.group], floor[basis.group]


@lru_cache(maxsize=32)
def _basis(days: int, per_day: int) -> _Basis:
    index = np.arange(days * per_day // 2 + 1)
    cycles = index / days  # Per day.
    top = per_day / 2
    # Knots are spaced by ratio at low frequencies and evenly at high ones.
    warped = np.log(cycles + 0.05) + 4 * cycles / top
    warped = (warped - warped[0]) / (warped[-1] - warped[0])
    harmonic = np.log(cycles + 1) / np.log(top + 1)
    weeks = days // 7
    from_day = np.minimum(index % days, -index % days)
    from_week = np.minimum(index % weeks, -index % weeks)
    hourly = (np.round(cycles) % 24 == 0) & (cycles > 1)
    combs = [
        _comb(from_day / days, 0.5),
        _comb(from_day / days, 0.9),
        from_day == 0,
        _comb(from_week / weeks, 0.6) * (weeks > 2),
        (from_week == 0) * (from_day > 0) * (weeks > 2),
    ]
    key = np.round(warped * P["res"]).astype(np.int64) * 2 + hourly
    for distance in (from_day, from_week):
        key = key * 32 + np.round(2 * np.log2(1 + distance)).astype(np.int64)
    _, group, count = np.unique(key, return_inverse=True, return_counts=True)

    def pooled(values: np.ndarray) -> Floats:
        return np.bincount(group, values) / count

    fk, ck = P["fk"], P["ck"]
    envelope = _hats(pooled(harmonic), ck)
    terms = np.column_stack(
        [
            _hats(pooled(warped), fk),
            *(envelope * pooled(comb)[:, None] for comb in combs),
            *(pooled(comb * hourly) for comb in combs[1:3]),
        ]
    )
    bend, slope = np.diff(np.eye(fk), 2, axis=0), np.diff(np.eye(ck), axis=0)
    penalty = block_diag(
        P["fs"] * bend.T @ bend + 1e-6 * np.eye(fk),
        *(
            (P["cs"] * slope.T @ slope + P["cr"] * np.eye(ck)) * firm
            for firm in P.get("firm", (10, 10, 0.3, 10, 1))
        ),
        np.diag([10, 0.3]),
    )
    inverse = np.linalg.inv(terms.T @ (terms * count[:, None]) + penalty)
    return _Basis(group, count.astype(np.float64), terms, fk, penalty, inverse)


def _comb(phase: Floats, memory: float) -> Floats:
    """The log spectrum of a series that keeps `memory` of itself from one period to the next."""
    return -np.log(1 + memory**2 - 2 * memory * np.cos(2 * np.pi * phase))


def _hats(position: Floats, knots: int) -> Floats:
    return np.maximum(0, 1 - np.abs(position[:, None] * (knots - 1) - np.arange(knots)))
