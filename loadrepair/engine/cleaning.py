"""The engine's one entry point, which files and the database both go through."""

from collections.abc import Callable, Sequence
from dataclasses import asdict

import numpy as np

from loadrepair import detect, repair
from loadrepair.engine.case import Case, Outcome, Rulings
from loadrepair.engine.judging import Judgement, judge
from loadrepair.engine.scope import scopes, whole
from loadrepair.errors import InputError
from loadrepair.series import Mask, Series

# Meters of one batch can stand in for each other. The limits bound a worker's memory.
BATCH_METERS = 128
BATCH_SLOTS = 1_500_000


def batch_size(slots: Sequence[int]) -> int:
    """How many meters, with these numbers of slots, go into the next batch."""
    return max(1, int(np.searchsorted(np.cumsum(slots[:BATCH_METERS]), BATCH_SLOTS, "right")))


def check_method(method: str, known: Sequence[str] = repair.METHODS) -> None:
    if method not in known:
        raise InputError(f"Unknown method {method!r}. Use one of: {', '.join(known)}.")


def clean(
    cases: Sequence[Case],
    find_peers: Callable[[Sequence[repair.Job]], Sequence[Series]] = lambda jobs: (),
) -> list[Outcome]:
    """The cases help each other. `find_peers` may add more meters, once the gaps are known."""
    judgements = [judge(case) for case in cases]
    reach = [scopes(case, judgement) for case, judgement in zip(cases, judgements, strict=True)]
    jobs = [
        _job(case, judgement, scope)
        for case, judgement, (scope, _) in zip(cases, judgements, reach, strict=True)
    ]
    peers = [repair.Job(series, np.zeros(len(series), bool)) for series in find_peers(jobs)]
    fills = repair.fill(jobs + peers)[: len(jobs)]
    return [
        _outcome(case, judgement, scope, touched, fill)
        for case, judgement, (scope, touched), fill in zip(
            cases, judgements, reach, fills, strict=True
        )
    ]


def _job(case: Case, judgement: Judgement, scope: Mask) -> repair.Job:
    first, stop = judgement.first, judgement.stop + int(judgement.silent.sum())
    series = case.raw.with_values(judgement.sound).window(first, stop)
    wanted = _wanted(judgement, scope)[first:stop]
    return repair.Job(series, wanted, case.meter.method, case.models)


def _wanted(judgement: Judgement, scope: Mask) -> Mask:
    """A gap is always estimated whole, even if a register read puts part of it out of scope."""
    return whole(judgement.estimate, scope) & judgement.estimate


def _outcome(
    case: Case, judgement: Judgement, scope: Mask, touched: Mask, fill: repair.Fill
) -> Outcome:
    rulings = _rulings(case, judgement, scope, fill)
    if judgement.totals:
        free = judgement.estimate & scope & np.isnan(case.fixed)
        known = np.where(judgement.in_outage, 0, judgement.values)
        known[judgement.estimate] = np.nan
        judgement.totals.scale(rulings, free, np.where(np.isnan(case.fixed), known, case.fixed))
    start, step = case.raw.start, case.raw.step
    return Outcome(
        scope,
        touched,
        rulings,
        extent=(start + judgement.first * step, start + (judgement.stop - 1) * step)
        if judgement.stop
        else None,
        habits=judgement.habits,
        scores=[asdict(score) for score in fill.scores if np.isfinite(score.rmse)],
        peers=fill.peers if len(fill.value) else None,
        warnings=judgement.warnings + fill.warnings,
    )


def _rulings(case: Case, judgement: Judgement, scope: Mask, fill: repair.Fill) -> Rulings:
    slots = np.flatnonzero(judgement.ruled & scope)
    r = Rulings.blank(slots)
    r.value[:] = judgement.values[slots]
    r.reason[:] = np.array(("missing", *detect.REASONS[1:]), object)[judgement.fault[slots]]
    r.reason[judgement.silent[slots]] = "silent"
    r.quality[judgement.suspect[slots]] = "suspect"

    rows = judgement.estimate[slots]
    used = scope[_wanted(judgement, scope)]
    r.quality[rows] = "estimated"
    for name in ("value", "lower", "upper", "method", "model_id"):
        getattr(r, name)[rows] = getattr(fill, name)[used]

    for mask, quality, source in (
        (judgement.derived, "measured", "register"),
        (judgement.in_outage, "estimated", "outage"),
    ):
        rows = mask[slots]
        r.value[rows] = r.lower[rows] = r.upper[rows] = np.nan_to_num(r.value[rows])
        r.quality[rows], r.reason[rows], r.method[rows] = quality, source, source

    r.reason[judgement.too_long[slots]] = "too_long"
    r.reason[(judgement.too_long & judgement.other_step)[slots]] = "other_step"
    r.reason[case.duplicated[slots]] = "duplicate"
    # Also where the meter has no sound reading to estimate from.
    rows = np.isnan(r.value)
    r.quality[rows], r.method[rows] = "missing", None
    return r
