"""The default detector: each symptom is tested against the baseline of the weeks around it."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from loadrepair.detect.policy import Policy
from loadrepair.detect.rules.flat import find_stuck, find_zeros
from loadrepair.detect.rules.noise import find_dips, find_noise
from loadrepair.detect.rules.shifts import find_rescaled, find_wrong_signs
from loadrepair.detect.rules.spikes import find_jolts, find_spikes
from loadrepair.detect.span import Span
from loadrepair.detect.verdicts import Verdicts
from loadrepair.series import Series

# A long series is validated in parts of up to PART_DAYS, each seen with MARGIN_DAYS on either side.
PART_DAYS, MARGIN_DAYS = 56, 14

# Each rule returns two masks over the span's readings: those that are suspect, and among them
# those that are certain enough to replace. The most specific explanation comes first.
RULES = (
    ("zero", find_zeros),
    ("scale", find_rescaled),
    ("stuck", find_stuck),
    ("noise", find_noise),
    ("sign", find_wrong_signs),
    ("spike", find_spikes),
    ("noise", find_dips),
    ("spike", find_jolts),
)


def validate_by_baseline(series: Series, policy: Policy) -> Verdicts:
    verdicts = Verdicts.healthy(len(series))
    for first, stop, own in _parts(series):
        span = Span(series.window(first, stop), policy.thresholds)
        found = _validate_span(span, policy)
        flagged = own.start + found.reason[own].nonzero()[0]
        slots = first + span.slots[flagged]
        verdicts.reason[slots], verdicts.replace[slots] = (
            found.reason[flagged],
            found.replace[flagged],
        )
        verdicts.span = span
    return verdicts


def _validate_span(span: Span, policy: Policy) -> Verdicts:
    verdicts = Verdicts.healthy(span.size)
    for reason, rule in RULES:
        if policy.actions.get(reason) == "ignore":
            continue
        suspect, certain = rule(span)
        if np.count_nonzero(suspect):
            verdicts.add(reason, suspect, certain)
    return verdicts


def _parts(series: Series) -> Iterator[tuple[int, int, slice]]:
    """The slots of each span, and the readings in it that get their verdict from it.

    Days are counted in readings, so a patchy meter gets as much evidence as a whole one.
    """
    known = np.flatnonzero(~np.isnan(series.values))
    margin = MARGIN_DAYS * series.per_day
    count = -(-len(known) // (PART_DAYS * series.per_day))
    for start, stop in pairwise(len(known) * part // count for part in range(count + 1)):
        low, high = max(start - margin, 0), min(stop + margin, len(known))
        yield int(known[low]), int(known[high - 1]) + 1, slice(start - low, stop - low)
