"""The causal filter that turns a meter's values into innovations.

An innovation is the residual of predicting a cell from all the cells before it. Under a stationary
Gaussian process, the likeliest values of a gap are those that minimise the sum of squared
innovations. Only the frame's active cells count in that sum.
"""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.fft import irfft, rfft
from scipy.linalg import (
    cho_solve_banded,
    cholesky_banded,
    solve_toeplitz,
    solve_triangular,
    toeplitz,
)

from loadrepair.repair.frame import Frame
from loadrepair.repair.smoother.spectrum import fit_spectrum
from loadrepair.repair.smoother.toeplitz import invert
from loadrepair.series import Floats, Ints, runs

Waves = NDArray[np.complex128]  # A Fourier transform over a frame's cells.

# Up to this many unknown cells are solved for directly; more by conjugate gradients.
DIRECT_CELLS = 100
IDLE_AT_ONCE = 2048
PRECONDITIONER_ORDER = 8
MOST_ROUNDS = 60
# Iteration stops when it would change the estimates by this share of the innovations' variance.
TOLERANCE = 1e-4


class Whitener:
    """The whitening filter of a frame, fitted to `waves`, the transform of its rough values."""

    def __init__(self, frame: Frame, waves: Waves) -> None:
        self.frame, self._size = frame, len(frame)
        power = waves.real**2 + waves.imag**2
        days = self._size // frame.per_day
        # Holes were filled with the usual day and week, which overstates how regular those are.
        copies, weeks = days / frame.known_days - 1, frame.known_days / 7
        weekly = (1 + copies * weeks / (weeks + 1) * (weeks > 1)) ** 2
        power[:: days // 7] /= weekly
        power[::days] *= weekly / (1 + copies) ** 2
        power[0] = power[1]
        self._log, self._floor = fit_spectrum(power, days, frame.per_day)
        # Folding the cepstrum onto positive lags gives the minimum-phase factor of the spectrum.
        cepstrum = irfft(self._log, self._size)[: self._size // 2 + 1]
        self._level = float(cepstrum[0])
        cepstrum[0] = 0
        cepstrum[-1] /= 2
        self.response: Waves = np.exp(-rfft(cepstrum, self._size))
        self._covariance = np.zeros((0, 0))
        self._idle = np.array(runs(~frame.active)).T.tolist()

    def innovations(self, waves: Waves) -> Floats:
        innovations = irfft(waves * self.response, self._size)
        for start, stop in self._idle:
            innovations[start:stop] = 0
        return innovations

    def gradient(self, innovations: Floats) -> Floats:
        """Return the derivative of half the sum of squared innovations by each cell."""
        return irfft(rfft(innovations) * self.response.conj(), self._size)

    def covariance(self, length: int) -> Floats:
        """Return the covariance of `length` consecutive cells, given all the other cells."""
        if len(self._covariance) != length:
            self._covariance = invert(self._precision[:length])
        return self._covariance

    def forecast_errors(self, innovations: Floats) -> Floats:
        """Return the errors of forecasting each row of cells, from that row's innovations."""
        last, length = np.flatnonzero(self.frame.active)[-1], innovations.shape[1]
        causal = innovations @ np.triu(toeplitz(irfft(1 / self.response, self._size)[:length]))
        factor = np.linalg.cholesky(self._curvature(last - np.arange(length)))
        circular = solve_triangular(factor.T[::-1, ::-1], innovations.T, lower=True).T
        # On the ring the first days follow the last, and `circular` counts on their help. A regular
        # meter gets all of that help and a drifting one little, so the true error lies in between.
        return (causal + circular) / 2

    def excess(self, innovations: Floats) -> Floats:
        """Return what to subtract from each unknown cell to minimise the squared innovations."""
        unknown = self.frame.unknown
        if len(unknown) <= DIRECT_CELLS:
            # For so few cells, this is quicker than the transforms of `gradient`.
            slopes = [effect.dot(innovations) for effect in self._effects(unknown, 0, self._size)]
            return np.asarray(np.linalg.solve(self._unknown_curvature, slopes))
        factor = self._preconditioner()
        enough = TOLERANCE * len(unknown) * np.mean(innovations**2)
        excess, direction, previous = np.zeros(len(unknown)), np.zeros(self._size), 1.0
        for _ in range(MOST_ROUNDS):
            gradient = self.gradient(innovations)[unknown]
            guess = cho_solve_banded((factor, True), gradient, check_finite=False)
            gain = gradient @ guess
            if gain <= enough:
                break
            direction[unknown] = guess + gain / previous * direction[unknown]
            effect = self.innovations(rfft(direction))
            rate = gain / (effect @ effect)
            excess += rate * direction[unknown]
            innovations = innovations - rate * effect
            previous = gain
        return excess

    @cached_property
    def _precision(self) -> Floats:
        return irfft(np.exp(self._level - self._log), self._size)

    @cached_property
    def _taps(self) -> Floats:
        """The filter's response to an impulse, twice, so that a slice can pass the ring's end."""
        taps = irfft(self.response, self._size)
        return np.concatenate([taps, taps])

    def _effects(self, cells: Ints, start: int, stop: int) -> list[Floats]:
        """How a change of each cell moves the innovations from `start` up to `stop`."""
        taps = self._taps
        return [taps[start + lead : stop + lead] for lead in (self._size - cells).tolist()]

    @cached_property
    def _unknown_curvature(self) -> Floats:
        return self._curvature(self.frame.unknown)

    def _curvature(self, cells: Ints) -> Floats:
        """Return the Hessian of the squared innovations in `cells`, leaving out the idle cells."""
        curvature = self._precision[cells[:, None] - cells]
        for start, stop in self._idle:
            for at in range(start, stop, IDLE_AT_ONCE):
                lost = np.array(self._effects(cells, at, min(at + IDLE_AT_ONCE, stop)))
                curvature -= lost @ lost.T
        curvature.flat[:: len(cells) + 1] += 1e-10 * self._precision[0]
        return curvature

    def _preconditioner(self) -> Floats:
        """Factor the same problem for a short autoregression, whose matrix is banded."""
        unknown, order = self.frame.unknown, PRECONDITIONER_ORDER
        covariance = irfft(np.exp(self._floor - self._level))[: order + 1]
        covariance[0] *= 1 + 1e-8
        taps = np.append(1, -solve_toeplitz(covariance[:-1], covariance[1:]))
        precision = np.append(np.correlate(taps, taps, "full")[order:], 0)
        precision[0] *= 1 + 1e-9
        later = np.append(unknown, np.full(order, 2 * self._size))
        apart = sliding_window_view(later, len(unknown)) - unknown
        bands = precision[np.minimum(apart, order + 1)]
        return cholesky_banded(bands, lower=True, check_finite=False)
