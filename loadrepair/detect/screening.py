"""A stored summary of a meter's baseline, and a quick test of new readings against it.

`screen` repeats each rule's first condition with some slack, because the baseline that `detect`
will find in the four weeks up to the new readings differs a little from the stored one.
"""

from typing import Any

import numpy as np

from loadrepair.detect.equal_runs import EqualRuns
from loadrepair.detect.policy import DEFAULT_POLICY, Policy, Thresholds
from loadrepair.detect.rules.crossing import NoiseOdds, step_scales
from loadrepair.detect.rules.flat import odd_zero_hours, often_zero, usual_runs
from loadrepair.detect.rules.noise import dip_limit
from loadrepair.detect.rules.shifts import leap_limit
from loadrepair.detect.rules.spikes import jolt_heights, spike_reference, usual_jolt
from loadrepair.detect.span import Span, in_unit, log_steps
from loadrepair.detect.verdicts import Verdicts
from loadrepair.series import DAY, Floats, Ints, Series, runs

VERSION = 1
LEAST_DAYS, MOST_DAYS = 7, 28
# The share of each threshold at which the screen already asks for the history. Chosen by hand.
SLACK = 0.8
# What `screen` is given on either side of the new readings.
CONTEXT_HOURS = 6
# Zeros are nightly if they are unusual in at least this many hours of the day. The screen asks for
# the history once a run has ODD_RUN_HOURS in those. Both were set by hand.
NIGHTLY_ODD_HOURS, ODD_RUN_HOURS = 4, 1.5


def profile(series: Series, verdicts: Verdicts) -> dict[str, Any] | None:
    """The baseline of the last four weeks of readings as JSON; None with less than a week."""
    kept = np.flatnonzero(~np.isnan(series.values) & ~verdicts.replace)
    if len(kept) < LEAST_DAYS * series.per_day:
        return None
    first = int(kept[-MOST_DAYS * series.per_day :][0])
    recent, span = series.without(verdicts.replace).window(first, int(kept[-1]) + 1), verdicts.span
    if span is None or not span.is_of(recent):
        span = Span(recent, Thresholds())
    jolt = usual_jolt(span)
    starts, stops = runs(span.x == 0)
    usually_zero = often_zero(span)
    # All sizes are in `unit`, which is negative for a meter that mostly is.
    return {
        "version": VERSION,
        "step": series.step,
        "unit": span.unit,
        "level": span.level,
        "peak": spike_reference(span),
        "dip": dip_limit(span),
        "jolt": jolt if jolt < np.inf else None,
        "leap": None if span.two_way else span.usual_top(abs(span.log_steps)),
        "steps": step_scales(span).tolist() if span.two_way else None,
        "runs": usual_runs(span),
        "zero_run": 2 * int(np.sort(stops - starts)[-4:][0]) if usually_zero else 0,
        "odd_zero_hours": np.flatnonzero(odd_zero_hours(span)).tolist() if usually_zero else [],
    }


def screen(habits: dict[str, Any], recent: Series, policy: Policy = DEFAULT_POLICY) -> bool:
    """Whether `detect` might flag one of the recent readings, given their history."""
    if policy.detector != "habits":
        return policy.detector != "none"
    if habits.get("version") != VERSION or habits["step"] != recent.step:
        return True
    slots = (~np.isnan(recent.values)).nonzero()[0]
    if not len(slots):
        return False
    x, limits = in_unit(recent.values[slots], habits["unit"]), policy.thresholds
    hours = (recent.start + slots * recent.step) % DAY // 3600
    return bool(
        abs(x).max() > SLACK * limits.spike_suspect * habits["peak"]
        or _falls_or_leaps(habits, x, hours, limits)
        or _is_flat(habits, x, hours, limits)
    )


def _falls_or_leaps(baseline: dict[str, Any], x: Floats, hours: Ints, limits: Thresholds) -> bool:
    """Whether the rules for jolts, noise, dips, sign or scale might apply."""
    if baseline["jolt"]:
        highest = jolt_heights(np.diff(x, prepend=x[0])).max()
        if highest > SLACK * limits.jolt_suspect * baseline["jolt"]:
            return True
    if baseline["steps"]:
        small = abs(x) < baseline["dip"] / SLACK
        if (small[3:] & small[2:-1] & small[1:-2] & small[:-3]).any():
            return True
        if x.min() >= 0 or x.max() <= 0:
            return False
        odds = NoiseOdds(x, np.array(baseline["steps"])[hours], baseline["level"])
        return bool(odds.search(SLACK * limits.noise_suspect - 1))
    if ((x < baseline["dip"] / SLACK) & (x != 0)).any():
        return True
    return bool(abs(log_steps(x)).max() > SLACK * leap_limit(baseline["leap"], limits))


def _is_flat(baseline: dict[str, Any], x: Floats, hours: Ints, limits: Thresholds) -> bool:
    """Whether the rules for zeros or stuck values might apply."""
    equal = EqualRuns(x)
    starts, lengths = equal.starts, equal.lengths
    per_hour = 3600 / baseline["step"]
    least = max(3, limits.stuck_minutes / 60 * per_hour)
    for run in ((lengths >= least) | (equal.values == 0)).nonzero()[0]:
        start, length, value = int(starts[run]), int(lengths[run]), float(equal.values[run])
        # A run at either end has an unknown length. Nightly zeros are tested by their hours.
        nightly = value == 0 and len(baseline["odd_zero_hours"]) >= NIGHTLY_ODD_HOURS
        outside = start == 0 or start + length == len(x)
        if outside and length > CONTEXT_HOURS * per_hour and not nightly:
            return True
        if value == 0:
            odd = sum(
                hour in baseline["odd_zero_hours"]
                for hour in hours[start : start + length].tolist()
            )
            if length > SLACK * baseline["zero_run"] or odd >= ODD_RUN_HOURS * per_hour:
                return True
        else:
            _, chance, usual = min(baseline["runs"], key=lambda row: abs(row[0] - value))
            if length > usual and (length - 1) * -np.log(chance) >= SLACK * limits.stuck_suspect:
                return True
    return False
