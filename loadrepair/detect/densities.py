"""Log densities, written out because `scipy.stats` is slow to import and to call."""

import math

import numpy as np

from loadrepair.series import Floats


def log_normal(x: Floats, sigma: Floats | float) -> Floats:
    return -0.5 * (x / sigma) ** 2 - np.log(sigma * math.sqrt(2 * math.pi))


def log_student(x: Floats, scale: Floats | float, freedom: float = 4) -> Floats:
    half = (freedom + 1) / 2
    constant = math.lgamma(half) - math.lgamma(freedom / 2) - math.log(freedom * math.pi) / 2
    return constant - np.log(scale) - half * np.log1p((x / scale) ** 2 / freedom)
