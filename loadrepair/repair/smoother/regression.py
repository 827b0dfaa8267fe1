"""Regresses a meter on other signals, with separate weights at each time scale."""

from bisect import bisect
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.fft import irfft

from loadrepair.repair.frame import Frame
from loadrepair.repair.smoother.whitener import Waves
from loadrepair.series import Floats

# The constants below were chosen by hand during development on the public sets of docs/data.md.

# Cycles per day at which the weights may change: weather, the day's shape, hours, the rest.
BAND_EDGES = (0.7, 3.5, 12.0)
# Load has heavy tails, so an observation is worth less than a Gaussian one.
OVERDISPERSION = 2.0
# The ridge penalty of the first pass, in observations.
FIRST_PENALTY = 3


@dataclass(frozen=True, eq=False)
class Regression:
    """A fitted regression. `explained` is the part of each cell that the signals account for."""

    explained: Floats
    share: float  # Of the innovations' variance.
    importance: Floats  # By signal.
    leverage: Floats  # By band: fitted weights per observation.
    evidence: float  # Twice the gain in log likelihood, which chance keeps to a few per weight.

    def optimism(self, days: float) -> float:
        """How much larger errors are on new gaps this long than on the data that was fitted."""
        band = bisect(BAND_EDGES, 0.5 / days)
        # Choosing the signals flatters the fit about as much again as weighing them.
        return float(1 / (1 - min(0.5, 2 * self.leverage[min(band, len(self.leverage) - 1)])))


def regress(frame: Frame, waves: Waves, signals: Waves, whiten: Waves) -> Regression:
    """Generalised least squares in each band, with weak weights shrunk to nothing.

    `signals` has one Fourier transform per row, and `whiten` decorrelates what they leave.
    """
    days = len(frame) // frame.per_day
    inner = (int(edge * days) for edge in BAND_EDGES if edge < frame.per_day / 2)
    bands = [slice(*pair) for pair in pairwise((1, *inner, len(whiten)))]
    stacked = np.concatenate([signals, waves[None]])
    stacked *= whiten
    parts = [stacked[:, band].view(np.float64) for band in bands]
    moments = np.array([part @ part.T for part in parts])
    size = np.sqrt(moments.diagonal(0, 1, 2)) + 1e-100
    moments /= size[:, :, None] * size[:, None, :]
    gram, cross = moments[:, :-1, :-1], moments[:, :-1, -1:]
    count = np.array([part.shape[1] for part in parts]) * (frame.known_days / days)
    identity = np.eye(len(signals))

    weights = np.linalg.solve(gram + identity * (FIRST_PENALTY / count)[:, None, None], cross)[
        ..., 0
    ]
    for _ in range(2):
        left = np.maximum(1 - np.vecdot(weights, cross[..., 0]), 1e-9)
        noise = (OVERDISPERSION * left / count)[:, None]
        # A weight's prior is learnt from itself, its signal's other bands and its band's others.
        evidence = weights**2 / noise
        prior = evidence + evidence.sum(0) / len(bands) + evidence.sum(1)[:, None] / len(signals)
        inverse = np.linalg.inv(gram + identity * (1 / (prior / 3 + 1e-3) + 1e-9)[:, None])
        weights = (inverse @ cross)[..., 0]

    explained = np.zeros(len(whiten), np.complex128)
    for band, weight in zip(bands, weights * size[:, -1:] / size[:, :-1], strict=True):
        np.matmul(weight, signals[:, band].view(np.float64), out=explained[band].view(np.float64))
    return Regression(
        irfft(explained, len(frame)),
        float(1 - left.sum() / len(left)),
        (weights**2).sum(0),
        (inverse * gram).sum((1, 2)) / count,
        float(-count @ np.log(left)),
    )
