"""A stationary Gaussian process on a frame: the likeliest values of its unknown cells.

The fitted spectrum gives a causal filter that turns the series into uncorrelated surprises. The
likeliest values are those that leave the least surprise on the active cells.
"""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.fft import irfft, rfft
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_toeplitz

from loadrepair.repair.frame import Frame
from loadrepair.repair.spectrum import fit_spectrum
from loadrepair.repair.toeplitz import Inverse, convolve
from loadrepair.series import Floats, Ints

Waves = NDArray[np.complex128]

# Up to this many unknown cells are solved for directly; more by conjugate gradients.
DIRECT_CELLS = 48
PRECONDITIONER_ORDER = 8
MOST_ROUNDS = 60
# Iteration stops when it would change the estimates by this share of the surprises' variance.
TOLERANCE = 3e-4


class Process:
    """`start` has a value in every cell; those of the unknown cells are improved in `filled`."""

    def __init__(self, frame: Frame, start: Floats) -> None:
        self.frame = frame
        size = len(frame)
        waves = rfft(start)
        waves[0] = 0
        power = waves.real**2 + waves.imag**2
        power[0] = power[1]
        log_spectrum, floor = fit_spectrum(power, size // frame.per_day, frame.per_day)
        cepstrum = irfft(log_spectrum, size)[: size // 2 + 1]
        self._floor = floor - cepstrum[0]
        cepstrum[0] = 0
        cepstrum[-1] /= 2
        self.whiten: Waves = np.exp(-rfft(cepstrum, size))
        self.filled = start.copy()
        self.surprise = self._surprise(waves)
        self._inverses: dict[int, Inverse] = {}
        if len(frame.unknown) > DIRECT_CELLS:
            self._solve_iteratively(frame.unknown)
        elif len(frame.unknown):
            self._solve_directly(frame.unknown)

    def errors(self, cells: Ints, open_ended: bool = False) -> Floats:
        """The estimate minus the value, had each row of consecutive `cells` been hidden alone.

        This has a closed form, so a backtest needs no second solve. Nothing is known after an
        open-ended row.
        """
        length = cells.shape[1]
        if open_ended:
            return -convolve(self.surprise[cells], irfft(1 / self.whiten, len(self.frame))[:length])
        if length not in self._inverses:
            self._inverses[length] = Inverse(self._precision[:length])
        return -self._inverses[length].times(self._gradient[cells])

    @cached_property
    def _precision(self) -> Floats:
        return irfft(self.whiten.real**2 + self.whiten.imag**2, len(self.frame))

    @cached_property
    def _gradient(self) -> Floats:
        return self._blame(self.surprise)

    def _surprise(self, waves: Waves) -> Floats:
        return irfft(waves * self.whiten, len(self.frame)) * self.frame.active

    def _blame(self, surprise: Floats) -> Floats:
        """How fast half the squared surprise grows with each cell."""
        return irfft(rfft(surprise) * self.whiten.conj(), len(self.frame))

    def _solve_directly(self, unknown: Ints) -> None:
        size = len(self.frame)
        taps = irfft(self.whiten, size)
        effects = sliding_window_view(np.concatenate([taps, taps]), size)[size - unknown]
        effects *= self.frame.active
        change = np.linalg.solve(effects @ effects.T, effects @ self.surprise)
        self.filled[unknown] -= change
        self.surprise -= change @ effects

    def _solve_iteratively(self, unknown: Ints) -> None:
        factor = self._preconditioner(unknown)
        enough = TOLERANCE * len(unknown) * np.mean(self.surprise**2)
        direction = np.zeros(len(self.frame))
        previous = 1.0
        for _ in range(MOST_ROUNDS):
            gradient = self._blame(self.surprise)[unknown]
            guess = cho_solve_banded((factor, True), gradient, check_finite=False)
            gain = gradient @ guess
            if gain <= enough:
                break
            direction[unknown] = guess + gain / previous * direction[unknown]
            effect = self._surprise(rfft(direction))
            rate = gain / (effect @ effect)
            self.filled -= rate * direction
            self.surprise -= rate * effect
            previous = gain

    def _preconditioner(self, unknown: Ints) -> Floats:
        """The same problem for a short autoregression with no seasons, which is banded."""
        order = PRECONDITIONER_ORDER
        covariance = irfft(np.exp(self._floor))[: order + 1]
        covariance[0] *= 1 + 1e-8
        taps = np.append(1, -solve_toeplitz(covariance[:-1], covariance[1:]))
        precision = np.append(np.correlate(taps, taps, "full")[order:], 0)
        precision[0] *= 1 + 1e-9
        later = np.append(unknown, np.full(order, 2 * len(self.frame)))
        apart = sliding_window_view(later, len(unknown)) - unknown
        bands = precision[np.minimum(apart, order + 1)]
        return cholesky_banded(bands, lower=True, check_finite=False)
