"""Which slots a change can affect."""

import numpy as np

from loadrepair.series import Mask, cover, holds_any, runs
from loadrepair.vee.case import Case
from loadrepair.vee.findings import Validation

# New readings can change the verdict on others this near, by showing how an episode went on.
MARGIN = 6 * 3600


def scopes(case: Case, validation: Validation) -> tuple[Mask, Mask]:
    """The slots to decide again, and among them those that the change touches."""
    episodes = validation.is_flagged | case.validated
    scope = whole(episodes, _widened(case.changed | case.revisit, MARGIN // case.raw.step))
    # All gaps between one pair of register reads are scaled together.
    if totals := validation.totals:
        stretches = np.intersect1d(totals.holding(episodes), totals.holding(scope))
        scope |= cover(len(scope), totals.starts[stretches], totals.stops[stretches])
    # So are all the slots of a catch-up.
    for catch_up in validation.catch_ups:
        scope[catch_up.start : catch_up.stop] = scope[catch_up.start : catch_up.stop].any()
    # A gap that runs out of the stretch cannot be validated from it.
    if case.continues_before:
        scope[: validation.first] = False
    if case.continues_after:
        scope[validation.stop :] = False
    if case.borrowed is not None:
        scope &= ~case.borrowed
    touched = whole(episodes, _widened(case.changed, 1))
    # Estimates that were scaled to a read which is out of sight would lose their scaling.
    if case.half_bounded is not None:
        scope &= ~(case.half_bounded & case.validated & ~touched)
    return scope, touched


def whole(episodes: Mask, reached: Mask) -> Mask:
    """Widen the mask `reached` to the whole of each run of `episodes` that it overlaps."""
    starts, stops = runs(episodes)
    overlaps = holds_any(reached, starts, stops)
    return reached | cover(len(reached), starts[overlaps], stops[overlaps])


def _widened(mask: Mask, margin: int) -> Mask:
    starts, stops = runs(mask)
    return cover(len(mask), starts - margin, stops + margin)
