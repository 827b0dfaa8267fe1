"""Fills a batch of jobs: estimates, bands, and an account of what was used."""

import sys
from collections.abc import Callable, Sequence

import numpy as np

from loadrepair.errors import InputError
from loadrepair.repair.applying_models import Outcome, apply_models
from loadrepair.repair.bands import Bands
from loadrepair.repair.blend import Choice, Estimate
from loadrepair.repair.job import Fill, Job, Score
from loadrepair.repair.rules import LikeDay
from loadrepair.repair.smoother.seasonal import Smoother
from loadrepair.repair.trained import TRAINED
from loadrepair.repair.untrained import UNTRAINED, estimate_jobs
from loadrepair.series import Floats, Ints

METHODS = (*UNTRAINED, *TRAINED)
# Peers are worth fetching again if they cut the error of some gap length to this share.
HELPFUL_ERROR = 0.995


def fill(jobs: Sequence[Job]) -> list[Fill]:
    """Estimate the wanted slots of each job. The other jobs of the batch are its peers."""
    for job in jobs:
        _check(job)
    estimates = estimate_jobs(jobs)
    outcomes = apply_models(jobs, estimates)
    return [
        _report(estimate, outcome) if estimate else _nothing(job)
        for job, estimate, outcome in zip(jobs, estimates, outcomes, strict=True)
    ]


def _check(job: Job) -> None:
    if job.method not in METHODS:
        raise InputError(f"Unknown repair method {job.method!r}. Choose from {', '.join(METHODS)}.")
    if len(job.wanted) != len(job.series) or not np.isnan(job.series.values[job.wanted]).all():
        raise InputError(
            f"The slots wanted for meter {job.series.meter_id} are not all missing ones. "
            "Give one flag per slot, and set the readings to replace to NaN."
        )


def _nothing(job: Job) -> Fill:
    count = int(job.wanted.sum())
    value, lower, upper = np.full((3, count), np.nan)
    return Fill(value, lower, upper, np.full(count, "linear", object), np.full(count, None))


def _report(estimate: Estimate, outcome: Outcome) -> Fill:
    frame, value = estimate.frame, estimate.value
    bands = Bands(frame)
    below, above = np.zeros((2, len(value)))
    method, model_id = np.full((2, len(value)), None)
    shared = estimate.methods.get("peers")
    scores, peers = {}, []
    for choice in reversed(estimate.choices):
        members, length = choice.gap_bin.members, choice.gap_bin.length
        name = max(choice.weights, key=choice.weights.__getitem__)
        method[members], model_id[members] = name, outcome.model_ids.get(name)
        inflation = None
        if isinstance(shared, Smoother) and choice.rmse:
            inflation = _inflation(shared, choice)
            if choice.rmse["peers"] < HELPFUL_ERROR * choice.rmse["smoother"]:
                peers = list(dict.fromkeys(peer.series.meter_id for peer in shared.peers))
        offsets = bands.offsets(choice.gap_bin, choice.errors, inflation)
        below[members], above[members] = choice.widen * np.array(offsets)
        # Where open and closed gaps share a length, the closed ones' scores stand.
        for name, rmse in choice.rmse.items():
            rmse = min(rmse * frame.unit, sys.float_info.max)
            scores[length, name] = Score(name, length, rmse, choice.weights[name])
    _name_fallbacks(estimate, method)

    low, high, most = frame.low, frame.high, 0.99 * sys.float_info.max / max(frame.unit, 1)
    lower = (estimate.anchor - below).clip(0 if low >= 0 else -most, most) * frame.unit
    upper = (estimate.anchor + above).clip(-most, 0 if low < 0 and high <= 0 else most) * frame.unit
    value = (value.clip(-1, 1) * frame.unit).clip(low, high)
    return Fill(
        value,
        np.minimum(lower, value),
        np.maximum(upper, value),
        method,
        model_id,
        [scores[key] for key in sorted(scores)],
        peers,
        outcome.warnings,
    )


def _inflation(shared: Smoother, choice: Choice) -> Callable[[Ints], Floats]:
    """Return a function that gives the relative size of errors at each cell.

    Errors are larger where the peers have gaps of their own.
    """
    helped, alone = (choice.rmse[name] ** 2 + 1e-24 for name in ("peers", "smoother"))
    lost = max(alone / helped - 1, 0)
    return lambda cells: np.sqrt(1 + lost * np.maximum(1 - shared.support[cells], 0))


def _name_fallbacks(estimate: Estimate, method: np.ndarray) -> None:
    """Rename the slots at which a method had nothing of its own to go on."""
    cells = estimate.frame.wanted_cells
    for name, source in estimate.methods.items():
        if isinstance(source, Smoother) and source.peers:
            method[(method == name) & (source.support[cells] == 0)] = "smoother"
        elif isinstance(source, LikeDay) and (named := method == name).any():
            method[named & np.isnan(source.means()[cells])] = "linear"
