"""The methods that need no training, and how `auto` blends them by meter and gap length."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from loadrepair.repair.blend import Estimate, Method, blend
from loadrepair.repair.frame import Frame
from loadrepair.repair.job import Job
from loadrepair.repair.rules import LINE_SECONDS, LikeDay, Linear, Vee
from loadrepair.repair.smoother.peers import choose_peers
from loadrepair.repair.smoother.seasonal import Draft, Smoother, draft_all, refine_all
from loadrepair.series import Floats, Series

RULES: dict[str, Callable[[Frame], Method]] = {"linear": Linear, "like_day": LikeDay, "vee": Vee}
UNTRAINED = ("auto", *RULES, "smoother", "peers")
# With fewer days of readings there is no seasonality to learn, and a line is drawn.
FEWEST_DAYS = 2
# Peers are sought in groups of at most this many, which keeps the cost linear in the fleet.
MOST_METERS = 256


def estimate(fleet: Sequence[Series]) -> list[Floats]:
    """Fill every NaN slot of each series as `auto` would. One with no reading stays as it is."""
    estimates = estimate_jobs([Job(series, np.isnan(series.values)) for series in fleet])
    return [
        result.filled() if result else series.values.copy()
        for series, result in zip(fleet, estimates, strict=True)
    ]


def estimate_jobs(jobs: Sequence[Job]) -> list[Estimate | None]:
    """Return each job's estimate, or None if it wants nothing or has no reading.

    A job that asks for a network gets the estimate of `auto`, which the network then corrects.
    """
    grids = defaultdict(list)
    for number, job in enumerate(jobs):
        if not np.isnan(job.series.values).all():
            grids[job.series.step, job.series.start % job.series.step].append(number)
    estimates: list[Estimate | None] = [None] * len(jobs)
    for numbers in grids.values():
        for at in range(0, len(numbers), MOST_METERS):
            group = numbers[at : at + MOST_METERS]
            for number, result in zip(group, _estimate_grid([jobs[n] for n in group]), strict=True):
                estimates[number] = result
    return estimates


def _estimate_grid(jobs: Sequence[Job]) -> list[Estimate | None]:
    """Estimate jobs whose slots line up, so that each can be a peer of the others."""
    estimates: list[Estimate | None] = [None] * len(jobs)
    sharing = any(job.wanted.any() and job.method not in (*RULES, "smoother") for job in jobs)
    seasonal: dict[int, Frame] = {}
    for number, job in enumerate(jobs):
        if not sharing and not job.wanted.any():
            continue
        frame = Frame.of(job.series, job.wanted)
        if _has_seasonality(frame) and (sharing or job.method not in RULES):
            seasonal[number] = frame
        if len(frame.wanted) and (job.method in RULES or number not in seasonal):
            name = job.method if job.method in RULES else "linear"
            estimates[number] = blend(frame, {name: RULES[name](frame)})

    pool = draft_all(list(seasonal.values()))
    chosen = choose_peers(pool) if sharing and len(pool) > 1 else [[] for _ in pool]
    numbers, drafts, peers = [], [], []
    for number, draft, own in zip(seasonal, pool, chosen, strict=True):
        if len(draft.frame.wanted) and not estimates[number]:
            numbers.append(number)
            drafts.append(draft)
            peers.append([] if jobs[number].method == "smoother" else [pool[p] for p in own])
    for number, draft, refined in zip(numbers, drafts, refine_all(drafts, peers), strict=True):
        estimates[number] = _smoothed(jobs[number].method, draft, refined)
    return estimates


def _has_seasonality(frame: Frame) -> bool:
    varies = frame.high / frame.unit - frame.low / frame.unit > 1e-9
    return varies and frame.known_days >= FEWEST_DAYS


def _smoothed(method: str, draft: Draft, refined: Smoother) -> Estimate:
    frame = draft.frame
    methods: dict[str, Method]
    if refined.peers:
        methods = {"peers": refined, "smoother": draft.smoother}
    else:
        methods = {"smoother": refined}
    if method not in ("smoother", "peers"):
        methods["linear"] = Linear(frame)
        starts, stops = frame.gaps
        if (stops - starts).max() * frame.series.step > LINE_SECONDS:
            methods["like_day"] = LikeDay(frame)
    return blend(frame, methods, fixed=method == "peers")
