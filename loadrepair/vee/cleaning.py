"""The engine's one entry point, which files and the database both go through."""

import math
from collections.abc import Sequence

import numpy as np

from loadrepair import repair
from loadrepair.series import Mask
from loadrepair.vee import estimation, interruptions, netting
from loadrepair.vee.case import Case, Outcome
from loadrepair.vee.events.power_cuts import Company
from loadrepair.vee.findings import Validation
from loadrepair.vee.fleet import Fleet
from loadrepair.vee.scope import scopes
from loadrepair.vee.validation import validate

# Meters of one batch can stand in for each other. The limits bound a worker's memory.
BATCH_METERS = 128
BATCH_SLOTS = 1_500_000


def batch_size(slots: Sequence[int]) -> int:
    """How many meters, with these numbers of slots, go into the next batch."""
    return max(1, int(np.searchsorted(np.cumsum(slots[:BATCH_METERS]), BATCH_SLOTS, "right")))


def clean(cases: Sequence[Case], fleet: Fleet | None = None) -> list[Outcome]:
    """Validate and estimate a batch. The cases help each other, and `fleet` adds other meters."""
    fleet = fleet or Fleet()
    validations = [validate(case) for case in cases]
    _find_shared_cuts(cases, validations, fleet)
    reach = [scopes(case, found) for case, found in zip(cases, validations, strict=True)]
    jobs = [
        estimation.job_for(case, found, scope)
        for case, found, (scope, _) in zip(cases, validations, reach, strict=True)
    ]
    jobs += [repair.Job(series, np.zeros(len(series), bool)) for series in fleet.peers(jobs)]
    pairings = netting.pair_up(cases, jobs, fleet)
    fills = repair.fill(jobs)
    netting.net_out(pairings, jobs, fills, len(cases), fleet)
    return [
        _outcome(case, found, scope, touched, fill)
        for case, found, (scope, touched), fill in zip(
            cases, validations, reach, fills[: len(cases)], strict=True
        )
    ]


def _find_shared_cuts(cases: Sequence[Case], validations: list[Validation], fleet: Fleet) -> None:
    own = [interruption for found in validations for interruption in found.interruptions]
    if undecided := [interruption for interruption in own if interruption.is_open]:
        company = Company([*own, *fleet.interruptions(cases, undecided)])
        for case, found in zip(cases, validations, strict=True):
            interruptions.mark_shared_cuts(case, found, company)


def _outcome(
    case: Case, found: Validation, scope: Mask, touched: Mask, fill: repair.Fill
) -> Outcome:
    verdicts = estimation.first_verdicts(case, found, scope, fill)
    estimation.conserve_energy(case, found, scope, verdicts)
    start, step = case.raw.start, case.raw.step
    extent = (start + found.first * step, start + (found.stop - 1) * step)
    return Outcome(
        scope,
        touched,
        verdicts,
        extent=extent if found.stop else None,
        baseline=found.baseline,
        scores=[dict(vars(score)) for score in fill.scores if math.isfinite(score.rmse)],
        peers=fill.peers if len(fill.value) else None,
        warnings=found.warnings + fill.warnings,
        interruptions=found.interruptions,
        register_events=found.totals.events if found.totals else (),
    )
