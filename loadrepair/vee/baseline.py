"""A meter's stored baseline, and the screen that tests new readings against it.

This adds to the detector's own baseline what the engine knows: the meter's kind, and the hours in
which a generator's zeros are suspect.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from loadrepair import detect
from loadrepair.series import DAY, Series
from loadrepair.vee.case import Case
from loadrepair.vee.events.absurd import LARGE_CODE, beyond_limits, is_error_code
from loadrepair.vee.findings import Validation
from loadrepair.vee.meter import Meter


def learn_baseline(
    case: Case, found: Validation, measured: Series, detected: detect.Verdicts
) -> dict[str, Any] | None:
    """Learn the baseline from the detector's input and result. It takes a week of readings."""
    verdicts = replace(detected, replace=np.isnan(found.valid[found.first : found.stop]))
    baseline = detect.profile(measured, verdicts)
    if baseline is None:
        return None
    noon_hours: list[int] = []
    if found.daylight:
        last_day = slice(max(found.stop - measured.per_day, 0), found.stop)
        noon = case.raw.stamps[last_day][found.daylight.noon[last_day]]
        noon_hours = np.unique(noon % DAY // 3600).tolist()
    inferred = "generation" if found.daylight else "net" if baseline["steps"] else "load"
    return baseline | {"kind": case.meter.kind or inferred, "noon_hours": noon_hours}


def needs_validation(baseline: dict[str, Any], recent: Series, meter: Meter) -> bool:
    """Whether `validate` might flag one of the recent readings, given their history."""
    values = recent.values
    if beyond_limits(values, meter).any():
        return True
    if meter.detection.detector == "none":
        return False
    large = values[abs(values) >= LARGE_CODE]
    # A baseline without a kind may have been raised by absurd values, and cannot be relied on.
    if "kind" not in baseline or (len(large) and is_error_code(large).any()):
        return True
    noon = baseline["noon_hours"]
    if noon and np.isin(recent.stamps[values == 0] % DAY // 3600, noon).any():
        return True
    return detect.screen(baseline, recent, meter.detection)
