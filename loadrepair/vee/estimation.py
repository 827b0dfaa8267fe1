"""From one meter's validation and its estimates to its verdicts."""

import numpy as np

from loadrepair import repair
from loadrepair.series import Floats, Mask, runs
from loadrepair.vee import read_profile
from loadrepair.vee.case import Case, SlotVerdicts
from loadrepair.vee.findings import REASON, REASONS, Validation
from loadrepair.vee.scaling import Scaler
from loadrepair.vee.scope import whole

# With fewer days of valid readings, a meter that is mostly known from its register reads is
# estimated from those.
FEWEST_DAYS = 3
_REASONS = np.array(REASONS, object)


def wanted_slots(found: Validation, scope: Mask) -> Mask:
    """A gap is always estimated whole, even if a register read puts part of it out of scope."""
    return whole(found.estimate, scope) & found.estimate


def job_for(case: Case, found: Validation, scope: Mask) -> repair.Job:
    silent = found.coverage.silent.nonzero()[0]
    first, stop = found.first, int(silent[-1]) + 1 if len(silent) else found.stop
    series = case.raw.with_values(found.valid).without(_misleading(found)).window(first, stop)
    wanted = wanted_slots(found, scope)[first:stop] & (not _has_only_reads(case, found))
    return repair.Job(series, wanted, case.meter.method, case.models)


def _misleading(found: Validation) -> Mask:
    """The doubtful runs beside a gap. An estimate starts from those, so they would pull it along.

    A value that is held on both sides of a gap, as in a shutdown, stays: the gap is part of it.
    """
    doubtful = found.suspect & found.has_reason("spike", "stuck", "catch_up")
    if not doubtful.any():
        return doubtful
    starts, stops = runs(found.estimate)
    edges = np.clip([starts - 1, stops], 0, len(doubtful) - 1)
    beside, held = np.zeros((2, len(doubtful)), np.bool_)
    beside[edges] = True
    held[edges[:, found.valid[edges[0]] == found.valid[edges[1]]]] = True
    return doubtful & whole(doubtful, beside) & ~whole(doubtful, held)


def first_verdicts(case: Case, found: Validation, scope: Mask, fill: repair.Fill) -> SlotVerdicts:
    """The verdicts of the slots in scope, with estimates that no total has scaled yet."""
    slots = ((found.is_flagged | found.derived) & scope).nonzero()[0]
    verdicts = SlotVerdicts.blank(slots)
    verdicts.value[:] = np.where(found.unfilled, np.nan, found.values)[slots]
    verdicts.reason[:] = _REASONS[found.reason[slots]]
    verdicts.quality[found.suspect[slots]] = "suspect"

    rows = found.estimate[slots]
    verdicts.quality[rows] = "estimated"
    if found.totals and _has_only_reads(case, found):
        values = read_profile.estimate_from_reads(case.raw, found.totals, case.meter.kind)
        band = np.sort(np.outer(read_profile.BAND, values[slots[rows]]), axis=0)
        _set(verdicts, rows, values[slots[rows]], "profile")
        verdicts.lower[rows], verdicts.upper[rows] = band
    else:
        used = scope[wanted_slots(found, scope)]
        for name in ("value", "lower", "upper", "method", "model_id"):
            getattr(verdicts, name)[rows] = getattr(fill, name)[used]
    if found.daylight:
        _set(verdicts, rows & found.daylight.dark[slots], 0, "night")
    if case.meter.min_value is not None or case.meter.max_value is not None:
        for column in (verdicts.value, verdicts.lower, verdicts.upper):
            column[rows] = np.clip(column[rows], case.meter.min_value, case.meter.max_value)

    rows, at_night = found.zeroed[slots], found.reason[slots] == REASON["night"]
    verdicts.quality[rows] = "estimated"
    _set(verdicts, rows & ~at_night, 0, "outage")
    _set(verdicts, rows & at_night, 0, "night")
    rows = (found.derived & ~found.is_flagged)[slots]
    verdicts.quality[rows], verdicts.reason[rows] = "measured", "register"
    _set(verdicts, rows, verdicts.value[rows], "register")
    return verdicts


def conserve_energy(case: Case, found: Validation, scope: Mask, verdicts: SlotVerdicts) -> None:
    """Scale the estimates to the totals of catch-ups and register reads."""
    if found.totals or found.catch_ups:
        is_open = np.isnan(case.fixed)
        holds_nothing = found.zeroed | found.coverage.other_step | ~found.coverage.in_service
        known = np.where(holds_nothing & np.isnan(found.values), 0, found.values)
        known[found.estimate | found.has_reason("absurd", "limit") & found.unfilled] = np.nan
        free = found.estimate & scope & is_open
        known = np.where(is_open, known, case.fixed)
        scaler = Scaler(case.meter, verdicts, free, known, case.raw.per_day)
        for catch_up in found.catch_ups:
            scaler.spread(catch_up, found.totals)
        if found.totals:
            scaler.scale(found.totals)
    # This includes the slots of a meter that has no valid reading to estimate from.
    rows = np.isnan(verdicts.value)
    verdicts.quality[rows], verdicts.method[rows] = "missing", None


def _has_only_reads(case: Case, found: Validation) -> bool:
    if found.totals is None or not len(found.totals.sums):
        return False
    valid = int(np.count_nonzero(~np.isnan(found.valid)))
    between_reads = int(np.count_nonzero(found.coverage.metered & found.coverage.holes))
    return valid < min(FEWEST_DAYS * case.raw.per_day, between_reads)


def _set(verdicts: SlotVerdicts, rows: Mask, value: Floats | float, method: str) -> None:
    if not np.count_nonzero(rows):
        return
    verdicts.value[rows] = verdicts.lower[rows] = verdicts.upper[rows] = value
    verdicts.method[rows], verdicts.model_id[rows] = method, None
