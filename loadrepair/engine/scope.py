"""Which slots a change can affect."""

import numpy as np

from loadrepair.engine.case import Case
from loadrepair.engine.judging import Judgement
from loadrepair.series import Mask, cover, runs

# New readings can change the verdict on others this near, by showing how an episode went on.
MARGIN = 6 * 3600


def scopes(case: Case, judgement: Judgement) -> tuple[Mask, Mask]:
    """The slots to decide again, and among them those that the change touches."""
    if case.changed.all():
        return case.changed, case.changed
    # A gap is repaired whole, and so are all gaps that share a pair of register reads.
    linked = (judgement.ruled | case.judged) & ~judgement.derived
    if totals := judgement.totals:
        stretches = totals.holding(linked)
        linked |= cover(len(linked), totals.starts[stretches], totals.stops[stretches])
    scope = _spread(case.changed | case.revisit, MARGIN // case.raw.step, linked)
    return scope, _spread(case.changed, 1, linked)


def _spread(changed: Mask, margin: int, linked: Mask) -> Mask:
    starts, stops = runs(changed)
    near = cover(len(changed), starts - margin, stops + margin)
    starts, stops = runs(linked)
    before = np.concatenate([[0], np.cumsum(near)])
    reached = before[stops] > before[starts]
    return near | cover(len(changed), starts[reached], stops[reached])
