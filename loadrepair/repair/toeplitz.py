"""Products with Toeplitz matrices and their inverses, in memory linear in their size."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import solve_toeplitz

from loadrepair.series import Floats

DENSE_SIZE = 64


class Inverse:
    """The inverse of the positive definite Toeplitz matrix with this first column."""

    def __init__(self, column: Floats) -> None:
        self._size = size = len(column)
        if size <= DENSE_SIZE:
            index = np.arange(size)
            self._matrix = np.linalg.inv(column[np.abs(index[:, None] - index)])
        else:
            self._column = solve_toeplitz(column, np.eye(1, size)[0], check_finite=False)

    def times(self, rows: Floats) -> Floats:
        if self._size <= DENSE_SIZE:
            return rows @ self._matrix
        # Gohberg and Semencul: the first column of the inverse determines all of it.
        ahead, behind = (
            convolve(convolve(rows[:, ::-1], taps)[:, ::-1], taps)
            for taps in (self._column, np.append(0, self._column[:0:-1]))
        )
        return (ahead - behind) / self._column[0]


def convolve(rows: Floats, taps: Floats) -> Floats:
    """Each row through a causal filter as long as itself."""
    size = next_fast_len(2 * len(taps), real=True)
    return irfft(rfft(rows, size) * rfft(taps, size), size)[:, : len(taps)]
