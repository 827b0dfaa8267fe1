"""Deciding what each slot is: valid, suspect, to be estimated, known to be zero, or unfilled."""

import numpy as np
from numpy.typing import NDArray

from loadrepair import detect
from loadrepair.detect.weather import allow_for_weather
from loadrepair.errors import ModelError
from loadrepair.series import Floats, Mask, Series, longer_than, run_lengths
from loadrepair.vee import interruptions
from loadrepair.vee.baseline import learn_baseline
from loadrepair.vee.case import Case, RegisterEvent
from loadrepair.vee.coverage import Coverage
from loadrepair.vee.events.absurd import beyond_limits, find_absurd, grossly_rescaled
from loadrepair.vee.events.catch_ups import Stretches, find_catch_ups
from loadrepair.vee.events.daylight import find_daylight
from loadrepair.vee.events.displaced import with_displaced
from loadrepair.vee.events.resting import deadband_holds, usual_rests
from loadrepair.vee.findings import REASON, Validation
from loadrepair.vee.scope import whole
from loadrepair.vee.totals import Totals

# A reading after a lone zero may hold both slots' energy from this many times its lower neighbour.
DOUBLED = 1.5


def validate(case: Case) -> Validation:
    """All that one meter's own data shows. Other meters may yet show more power cuts."""
    values, totals = readings_or_register(case)
    coverage = Coverage.of(case, values, totals)
    derived = ~np.isnan(values) & np.isnan(case.raw.values)
    # These say nothing about the meter's baseline, and the detector is not given them.
    untested = case.supplied | case.conflicting | coverage.other_step | ~np.isnan(case.fixed)
    untested |= ~coverage.in_service | coverage.no_supply & (values == 0)
    untested |= coverage.some_supply_lost & ~coverage.no_supply
    found = Validation(coverage, values, np.where(untested, np.nan, values), derived, totals)

    _mark_holes(case, found)
    _mark_impossible(case, found)
    _mark_nights(case, found)
    measured = case.raw.with_values(found.valid.copy()).window(found.first, found.stop)
    detected = _detect(case, found, measured)
    _mark_faults(case, found, measured, detected)
    _mark_catch_ups(case, found, ~untested & ~case.accepted)
    if found.totals:
        _consult_register(case, found, found.totals)
    _limit_length(case, found)
    if found.totals:
        high = found.totals.high_reads(len(values), case.raw.step)
        found.reason[high & found.estimate & found.has_reason("register")] = REASON["high_read"]

    found.mark(case.conflicting & coverage.in_service, found.estimate)
    found.suspect |= case.duplicated & ~np.isnan(values) & ~found.is_flagged
    found.reason[case.duplicated] = REASON["duplicate"]
    found.valid[found.estimate | found.unfilled | coverage.no_supply] = np.nan
    interruptions.find(case, found)
    if case.wants_baseline:
        found.baseline = learn_baseline(case, found, measured, detected)
    if case.borrowed is not None:
        found.valid[case.borrowed] = values[case.borrowed]
    return found


def readings_or_register(case: Case) -> tuple[Floats, Totals | None]:
    """The readings, and where there is none, the advance of reads at both ends of the slot."""
    values = case.raw.values
    if len(case.register_stamps) < 2:
        return values, None
    totals = Totals.of(case)
    return np.where(np.isnan(values), totals.single_slots(len(values)), values), totals


def _mark_holes(case: Case, found: Validation) -> None:
    coverage, holes = found.coverage, found.coverage.holes
    is_long = longer_than(holes, case.meter.max_gap // case.raw.step)
    found.mark(holes, found.estimate)
    found.mark(holes & is_long, found.unfilled, "too_long")
    # Between two register reads the energy is known, however long the hole is.
    from_reads = holes & coverage.metered & (is_long | (not case.present.any()))
    found.mark(from_reads, found.estimate, "register")
    found.mark(holes & coverage.other_step, found.unfilled, "other_step")
    found.mark(coverage.in_outage, found.zeroed, "outage")
    found.reason[coverage.silent & found.estimate] = REASON["silent"]


def _mark_impossible(case: Case, found: Validation) -> None:
    """Absurd values, and those beyond the meter's limits. Neither needs any history."""
    meter, values = case.meter, found.values
    if meter.detection.looks_for("absurd"):
        absurd = find_absurd(values, case.raw.per_day, found.derived) & ~case.accepted
        keeps = meter.detection.actions.get("absurd") == "suspect"
        found.mark(absurd, found.suspect if keeps else found.estimate, "absurd")
    beyond = beyond_limits(values, meter)
    # With no supply, zero is right whatever the lower limit says.
    beyond &= ~case.accepted & ~(found.coverage.no_supply & (values == 0))
    found.mark(beyond, found.estimate, "limit")
    found.valid[found.has_reason("absurd", "limit")] = np.nan


def _mark_nights(case: Case, found: Validation) -> None:
    found.daylight = find_daylight(case.raw.with_values(found.valid), case.meter.kind)
    if found.daylight:
        night = found.daylight.dark & found.coverage.holes & found.estimate
        found.mark(night & ~found.coverage.silent, found.zeroed, "night")
        found.valid[night & ~found.coverage.silent] = 0


def _detect(case: Case, found: Validation, measured: Series) -> detect.Verdicts:
    try:
        return detect.detect(measured, case.meter.detection, case.models)
    except ModelError as error:
        found.warnings.append(f"{error} The default detector was used.")
        return detect.detect(measured)


def _mark_faults(
    case: Case, found: Validation, measured: Series, verdicts: detect.Verdicts
) -> None:
    """What the meter's detector finds, as far as it applies to this kind of meter."""
    policy = case.meter.detection
    if not found.daylight and not verdicts.reason.any():
        return
    fault, replace = np.zeros(len(case.raw), np.uint8), np.zeros(len(case.raw), bool)
    fault[found.first : found.stop] = verdicts.reason
    replace[found.first : found.stop] = verdicts.replace
    if found.daylight and policy.looks_for("zero"):
        fault[found.daylight.noon & (found.valid == 0) & (fault == 0)] = REASON["zero"]
        fault[found.daylight.dark & (found.valid == 0)] = 0
    inner = slice(found.first, found.stop)
    allow_for_weather(measured, detect.Verdicts(fault[inner], replace[inner]))
    if case.meter.kind == "net":
        fault[fault == REASON["sign"]] = 0
    fault[found.coverage.no_supply & (fault == REASON["noise"])] = 0
    if policy.detector == "habits" and replace.any():
        replace &= ~_may_be_true(case.raw.with_values(found.valid), fault, replace, policy)
    flagged = (fault > 0) & ~case.accepted & ~found.is_flagged
    found.reason[flagged] = fault[flagged]
    found.estimate |= flagged & replace
    found.suspect |= flagged & ~replace
    rescaled = flagged & ~replace & (fault == REASON["scale"])
    if (
        rescaled.any()
        and policy.looks_for("absurd")
        and not {"scale", "absurd"} & {*policy.actions}
    ):
        absurd = grossly_rescaled(found.valid, rescaled, case.raw.per_day) & ~case.accepted
        found.mark(absurd, found.estimate, "absurd")


def _may_be_true(
    series: Series, fault: NDArray[np.uint8], replace: Mask, policy: detect.Policy
) -> Mask:
    """The detector's replacements that are withheld, unless an action asks for them."""
    zero, noise, stuck = (
        replace & (fault == REASON[name]) & (name not in policy.actions)
        for name in ("zero", "noise", "stuck")
    )
    # One low reading beside zeros that are kept is the partial interval at their end.
    kept = (series.values == 0) & ~zero
    partial = (run_lengths(noise) == 1) & (np.roll(kept, 1) | np.roll(kept, -1))
    # A value that is held just above zero is what a substation's sensor shows with no supply.
    is_low = (fault == REASON["noise"]) & ~replace & (series.values == np.roll(series.values, -1))
    held = (fault == REASON["stuck"]) | np.isnan(series.values)
    shut_down = whole(held, np.roll(is_low, 1)) & stuck
    # A high reading after a lone zero may hold that slot's energy, even if it proves no catch-up.
    # Replacing the zero would then count the energy twice.
    before, after, beyond = (abs(np.roll(series.values, shift)) for shift in (1, -1, -2))
    made_up = (run_lengths(zero) == 1) & (after >= DOUBLED * np.fmin(before, beyond))
    resting = usual_rests(series, zero | noise) | deadband_holds(series, stuck)
    return partial | shut_down | made_up | resting


def _mark_catch_ups(case: Case, found: Validation, testable: Mask) -> None:
    policy, values, coverage = case.meter.detection, found.values, found.coverage
    if not policy.looks_for("catch_up"):
        return
    # An interval that the register supplies is still a gap to the reading that follows it.
    no_reading = np.isnan(case.raw.values if case.present.any() else values)
    gaps = no_reading & (coverage.holes | found.derived | coverage.in_outage) & ~coverage.other_step
    faults = found.has_reason("zero", "stuck", "noise") & ~gaps
    stretches = Stretches(
        gaps=gaps,
        faults=faults,
        usual_zeros=(values == 0) & testable & ~faults & ~gaps,
        absurd=found.has_reason("absurd", "limit") & ~gaps,
        noise=found.has_reason("noise") & ~gaps,
    )
    reference = case.raw.with_values(found.valid).without(found.estimate | faults)
    action = policy.actions.get("catch_up")
    testable = testable & ~np.isnan(values)
    evidence = (values, reference, stretches, testable, found.totals)
    for catch_up in with_displaced(find_catch_ups(*evidence), *evidence):
        span = slice(catch_up.start, catch_up.stop)
        if action == "replace" or (catch_up.is_certain and action != "suspect"):
            found.catch_ups.append(catch_up)
            spread = np.zeros(len(values), bool)
            spread[span] = ~found.zeroed[span]
            spread[list(catch_up.kept)] = False
            found.mark(spread, found.estimate, "catch_up")
        elif not found.estimate[catch_up.reading]:
            found.mark(slice(catch_up.reading, catch_up.reading + 1), found.suspect, "catch_up")


def _consult_register(case: Case, found: Validation, totals: Totals) -> None:
    """Keep what the register confirms, and drop its reads where they share the fault."""
    values, grid, size = found.values, case.raw, len(case.raw)
    spread = found.has_reason("catch_up")
    confirmed = totals.confirmed(values, found.estimate & ~np.isnan(values) & ~spread)
    # Reads at both ends of a spike only repeat it, and so are no independent evidence.
    jumps = confirmed & found.has_reason("absurd", "limit")
    jumps |= confirmed & found.has_reason("spike") & ~np.isnan(totals.single_slots(size))
    found.mark(confirmed & ~jumps, found.suspect)

    dropped = [totals.holding(jumps)]
    events: list[tuple[int, int, str, float | None]] = []
    for start, stop in zip(totals.starts[dropped[0]], totals.stops[dropped[0]], strict=True):
        events.append((start, stop, "swap", None))
    for catch_up in found.catch_ups:
        if totals.repeats(values, catch_up.start, catch_up.stop):
            dropped.append(stalled := totals.overlapping(catch_up.start, catch_up.stop))
            advance = float(totals.sums[stalled].sum() * case.meter.energy_factor)
            events.append((totals.starts[stalled[0]], totals.stops[stalled[-1]], "stall", advance))
    found.totals = totals.without(
        np.concatenate(dropped),
        [
            RegisterEvent(
                int(grid.start + a * grid.step), int(grid.start + b * grid.step), name, rise
            )
            for a, b, name, rise in events
        ],
    )


def _limit_length(case: Case, found: Validation) -> None:
    """A fault longer than `max_gap` is not estimated. If it is impossible, it gets no value."""
    known_total = found.has_reason("catch_up") | found.coverage.metered & np.isnan(found.values)
    too_long = longer_than(found.estimate & ~known_total, case.meter.max_gap // case.raw.step)
    barred = (too_long | ~found.coverage.in_service) & found.estimate & ~np.isnan(found.values)
    impossible = found.has_reason("absurd", "limit")
    found.mark(barred & impossible, found.unfilled)
    found.mark(barred & ~impossible, found.suspect)
