"""Densities, written out because `scipy.stats` is slow to import and to call."""

import math

import numpy as np

from loadrepair.series import Floats


def log_normal(x: Floats, sigma: Floats | float) -> Floats:
    return -0.5 * (x / sigma) ** 2 - np.log(sigma * math.sqrt(2 * math.pi))


def log_student(x: Floats | float, scale: Floats | float, freedom: float = 4) -> Floats:
    tail = (freedom + 1) / 2 * np.log1p((x / scale) ** 2 / freedom)
    return _log_student_peak(freedom) - np.log(scale) - tail


def student(x: Floats, scale: Floats | float, freedom: float) -> Floats:
    tail = (1 + (x / scale) ** 2 / freedom) ** ((freedom + 1) / 2)
    return math.exp(_log_student_peak(freedom)) / (scale * tail)


def _log_student_peak(freedom: float) -> float:
    half = (freedom + 1) / 2
    return math.lgamma(half) - math.lgamma(freedom / 2) - math.log(freedom * math.pi) / 2
