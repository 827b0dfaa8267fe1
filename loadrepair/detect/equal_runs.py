"""Runs of equal readings, and how often a meter repeats a value by itself."""

from functools import cached_property

import numpy as np

from loadrepair.series import Floats, Ints

# Runs on either side, in order of value, that show how often a level repeats by itself. A value
# with more than ENOUGH_RUNS of its own needs none. Both were chosen by hand.
NEIGHBOURS, ENOUGH_RUNS = 100, 20


class EqualRuns:
    """The `starts`, `lengths` and `values` of all runs of equal readings, single ones included."""

    def __init__(self, x: Floats) -> None:
        changes = np.ones(len(x) + 1, np.bool_)
        np.not_equal(x[1:], x[:-1], out=changes[1:-1])
        edges = changes.nonzero()[0]
        self.starts, self.lengths = edges[:-1], edges[1:] - edges[:-1]
        self.values = x[self.starts]

    @cached_property
    def order(self) -> Ints:
        """The runs by ascending value."""
        return self.values.argsort()

    def repeat_chance(self, chosen: Ints) -> Floats:
        """How likely a reading at each chosen run's level is to repeat, going by the other runs."""
        first, last = self._ranks(chosen)
        reach = NEIGHBOURS * (last - first <= ENOUGH_RUNS)
        low, high = np.maximum(first - reach, 0), np.minimum(last + reach, len(self.values))
        repeats = np.zeros(len(self.values) + 1, np.int64)
        (self.lengths[self.order] - 1).cumsum(out=repeats[1:])
        others = repeats[high] - repeats[low] - (self.lengths[chosen] - 1)
        return (others + 0.5) / (others + high - low)

    def nth_longest(self, chosen: Ints, nth: int) -> list[int]:
        """The length of the `nth` longest run of each chosen run's value; 0 if it has fewer."""
        lengths, (firsts, lasts) = self.lengths[self.order].tolist(), self._ranks(chosen)
        return [
            sorted(lengths[first:last])[-nth] if last - first >= nth else 0
            for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True)
        ]

    def _ranks(self, chosen: Ints) -> tuple[Ints, Ints]:
        """Where the runs of each chosen run's value begin and end in `order`."""
        values, own = self.values, self.values[chosen]
        return values.searchsorted(own, "left", self.order), values.searchsorted(
            own, "right", self.order
        )
