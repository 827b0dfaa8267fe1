"""Fills a batch of jobs."""

from collections.abc import Sequence

import numpy as np

from loadrepair.repair.job import Fill, Job
from loadrepair.repair.smoother import smooth

METHODS = ("auto", "smoother")


def fill(jobs: Sequence[Job]) -> list[Fill]:
    fills = []
    for job in jobs:
        filled = smooth(job.series)
        value = filled[job.wanted]
        width = np.quantile(np.abs(np.diff(filled)), 0.9) if len(filled) > 1 else 0.0
        method = np.full(len(value), "smoother", object)
        fills.append(Fill(value, value - width, value + width, method, np.full(len(value), None)))
    return fills
