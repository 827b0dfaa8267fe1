"""The causal filter that turns a meter's values into innovations.

An innovation is the residual of predicting a cell from all the cells before it. Under a stationary
Gaussian process, the likeliest values of a gap are those that minimise the sum of squared
innovations. Only the frame's active cells count in that sum.
"""

from collections.abc import Sequence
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


def fit_whiteners(frames: Sequence[Frame], waves: Waves) -> list["Whitener"]:
    """The filters of frames with one shape. `waves` has the transforms of their rough values."""
    size, per_day = len(frames[0]), frames[0].per_day
    days, known_days = size // per_day, np.array([[frame.known_days] for frame in frames])
    power = waves.real**2 + waves.imag**2
    # Holes were filled with the usual day and week, which overstates how regular those are.
    copies, weeks = days / known_days - 1, known_days / 7
    weekly = (1 + copies * weeks / (weeks + 1) * (weeks > 1)) ** 2
    power[:, :: days // 7] /= weekly
    power[:, ::days] *= weekly / (1 + copies) ** 2
    power[:, 0] = power[:, 1]
    log, floor = fit_spectrum(power, days, per_day)
    # Folding the cepstrum onto positive lags gives the minimum-phase factor of the spectrum.
    cepstrum = irfft(log, size)[:, : size // 2 + 1]
    level = cepstrum[:, :1].copy()
    cepstrum[:, 0] = 0
    cepstrum[:, -1] /= 2
    response = np.exp(-rfft(cepstrum, size))
    taps, precision = irfft(response, size), irfft(np.exp(level - log), size)
    rows = zip(frames, response, taps, precision, floor - level, strict=True)
    return [Whitener(*row) for row in rows]


class Whitener:
    """The whitening filter of a frame.

    `response` is the transform of its `taps`, and `precision` is their autocorrelation. `floor` is
    the log spectrum without its peaks.
    """

    def __init__(
        self, frame: Frame, response: Waves, taps: Floats, precision: Floats, floor: Floats
    ) -> None:
        self.frame, self.response, self._size = frame, response, len(frame)
        self._taps, self._precision, self._floor = taps, precision, floor
        self._covariance = np.zeros((0, 0))

    def innovations(self, waves: Waves) -> Floats:
        return irfft(waves * self.response, self._size) * self.frame.active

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
            slopes = [effect.dot(innovations) for effect in self._effects(unknown)]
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

    def _effects(self, cells: Ints) -> list[Floats]:
        """How a change of each cell moves the innovations. They are all views of one array."""
        taps, size = np.concatenate([self._taps, self._taps]), self._size
        return [taps[size - cell : 2 * size - cell] for cell in cells.tolist()]

    @cached_property
    def _unknown_curvature(self) -> Floats:
        return self._curvature(self.frame.unknown)

    def _curvature(self, cells: Ints) -> Floats:
        """Return the Hessian of the squared innovations in `cells`, leaving out the idle cells."""
        curvature = self._precision[cells[:, None] - cells]
        effects, (starts, stops) = self._effects(cells), runs(~self.frame.active)
        for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
            for at in range(start, stop, IDLE_AT_ONCE):
                idle = slice(at, min(at + IDLE_AT_ONCE, stop))
                lost = np.array([effect[idle] for effect in effects])
                curvature -= lost @ lost.T
        curvature.flat[:: len(cells) + 1] += 1e-10 * self._precision[0]
        return curvature

    def _preconditioner(self) -> Floats:
        """Factor the same problem for a short autoregression, whose matrix is banded."""
        unknown, order = self.frame.unknown, PRECONDITIONER_ORDER
        covariance = irfft(np.exp(self._floor))[: order + 1]
        covariance[0] *= 1 + 1e-8
        taps = np.append(1, -solve_toeplitz(covariance[:-1], covariance[1:]))
        precision = np.append(np.correlate(taps, taps, "full")[order:], 0)
        precision[0] *= 1 + 1e-9
        later = np.append(unknown, np.full(order, 2 * self._size))
        apart = sliding_window_view(later, len(unknown)) - unknown
        bands = precision[np.minimum(apart, order + 1)]
        return cholesky_banded(bands, lower=True, check_finite=False)
