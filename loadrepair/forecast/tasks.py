"""Jobs that are ready to run, and the stacks in which similar ones run together.

One meter's arithmetic is so small that NumPy's cost for each call outweighs it. So the meters that
share a calendar and a horizon, as most of a night's do, go through each call together.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from loadrepair.forecast.bands import TAIL
from loadrepair.forecast.jobs import BACKTEST_DAYS, MAX_HISTORY_DAYS, Job
from loadrepair.forecast.table import Table, positions, tabulate
from loadrepair.forecast.weather import Effect
from loadrepair.series import Floats, Ints, Series

Result = TypeVar("Result")

# A stack holds up to this many cells of history or of backtest. Its regression then takes 20 MB.
STACK_CELLS = 200_000


@dataclass(frozen=True, eq=False)
class Task:
    """A job with a reading in its `history`, and a slot `ahead`."""

    job: Job
    history: Series
    ahead: Series
    effect: Effect | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def modelled(self) -> Series:
        """What the method is given: the history, less any effect of the weather."""
        return self.effect.history if self.effect else self.history

    @cached_property
    def table(self) -> Table:
        table = tabulate(self.modelled, MAX_HISTORY_DAYS)
        assert table is not None
        return table

    @cached_property
    def places(self) -> Ints:
        """For each slot ahead, the cells that lie between it and the table."""
        # Within an hour that repeats, the clock can stand behind the last reading.
        return np.maximum(positions(self.ahead) - self.table.end, 0)

    @property
    def leads(self) -> Ints:
        """For each slot ahead, how many rows ahead it lies. Lead 1 is the next."""
        return self.places // self.table.width + 1

    @property
    def probabilities(self) -> Floats:
        """Those of the band's two bounds, and then those of the job's further quantiles."""
        return np.array([TAIL, 1 - TAIL, *self.job.quantiles])


def in_stacks(
    work: Callable[[Sequence[Task]], Sequence[Result]], tasks: Sequence[Task]
) -> dict[Task, Result]:
    """Each task's result. `work` is given tasks that differ only in their meters' own data."""
    alike: defaultdict[Hashable, list[Task]] = defaultdict(list)
    for task in tasks:
        job, table, ahead = task.job, task.table, task.ahead
        calendar = table.values.shape, table.end, table.timezone, table.country
        alike[calendar, ahead.start, ahead.end, job.method, *job.quantiles].append(task)
    results: dict[Task, Result] = {}
    for group in alike.values():
        cells = max(group[0].table.values.size, BACKTEST_DAYS * len(group[0].ahead))
        size = max(STACK_CELLS // cells, 1)
        for first in range(0, len(group), size):
            stack = group[first : first + size]
            results.update(zip(stack, work(stack), strict=True))
    return results
