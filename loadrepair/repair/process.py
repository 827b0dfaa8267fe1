"""A stationary Gaussian process on a frame: its likeliest gap values, and its backtest errors."""

import numpy as np
from scipy.fft import irfft, rfft
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_toeplitz, toeplitz

from loadrepair.repair.frame import Frame
from loadrepair.repair.spectrum import fit_spectrum
from loadrepair.series import Floats, Ints

P = dict(tol=1e-3, it=40)


class Process:
    def __init__(self, frame: Frame, start: Floats, unknown: Ints) -> None:
        self.frame = frame
        size = len(frame)
        self.mean = start.mean()
        transform = rfft(start - self.mean)
        power = transform.real**2 + transform.imag**2
        power[0] = power[1]
        log, self.floor = fit_spectrum(power, size // frame.per_day, frame.per_day)
        cepstrum = irfft(log, size)
        self.floor -= cepstrum[0]
        cepstrum[0] = 0
        cepstrum[size // 2] /= 2
        self.whiten = np.exp(-rfft(cepstrum[: size // 2 + 1], size))
        self.precision = irfft(np.abs(self.whiten) ** 2, size)
        self.filled = start.copy()
        self.pull = self._apply(transform)
        if len(unknown):
            self._solve(unknown)

    def _apply(self, transform):
        size = len(self.frame)
        surprise = irfft(transform * self.whiten, size)
        surprise[: self.frame.first] = surprise[self.frame.stop :] = 0
        return irfft(rfft(surprise) * self.whiten.conj(), size)

    def _solve(self, unknown: Ints) -> None:
        order = 8
        cov = irfft(np.exp(self.floor))[: order + 1]
        cov[0] *= 1 + 1e-9
        taps = np.r_[1, -solve_toeplitz(cov[:-1], cov[1:])]
        near = np.r_[np.correlate(taps, taps, "full")[order:], 0]
        later = np.r_[unknown, np.full(order, 2 * len(self.frame))]
        apart = later[np.arange(order + 1)[:, None] + np.arange(len(unknown))] - unknown
        factor = cholesky_banded(near[np.minimum(apart, order + 1)], lower=True, check_finite=False)
        enough = P["tol"] * len(unknown) * np.mean(self.pull**2) / self.precision[0]
        direction = np.zeros(len(self.frame))
        previous = 1.0
        for self.rounds in range(P["it"]):
            residual = self.pull[unknown]
            guess = cho_solve_banded((factor, True), residual, check_finite=False)
            size = residual @ guess
            if size <= enough * 0.1:
                break
            direction[unknown] = guess + size / previous * direction[unknown]
            effect = self._apply(rfft(direction))
            rate = size / (direction @ effect)
            self.filled -= rate * direction
            self.pull -= rate * effect
            previous = size

    def errors(self, cells):
        return -self.pull[cells] @ np.linalg.inv(toeplitz(self.precision[: cells.shape[1]]))
