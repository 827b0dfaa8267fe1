"""Finding where a meter's step changed, from its readings or from stated interval lengths.

The evidence for a step is a run: many stamps in a row at the same distance. A run that is finer
than the known step always shows a change. A coarser one might only show lost readings, so it
counts if its values are larger too, as totals over longer intervals are.
"""

import math

import numpy as np

from loadrepair.grid.inference import JITTER, infer_offset, infer_step, without_jitter
from loadrepair.grid.steps import FOREVER, Period, Steps
from loadrepair.series import DAY, STEPS, Floats, Ints, runs

# All were chosen by hand. So many equal distances in a row are not the chance of gaps.
RUN_DISTANCES = 12
# Totals are larger by the ratio of the steps, and lost readings leave the level as it is. The line
# between them is a power of that ratio, which is higher for a run that has not lasted this long.
LASTING_SECONDS, LASTING_POWER, BRIEF_POWER = 20 * 3600, 0.5, 0.75
# Power has the same level at any step, so only its duration tells a change from lost readings.
COARSER_POWER_SECONDS = 3 * DAY
# The level of a coarser run is compared with the finer readings this near to it.
REFERENCE_SECONDS = 14 * DAY


def find_step_changes(stamps: Ints, values: Floats, is_power: bool) -> Steps | None:
    """The steps that all of a meter's readings show, or None if they show none.

    `stamps` are ascending and distinct.
    """
    found = _runs(np.unique(without_jitter(stamps)))
    step = infer_step(stamps)
    if found and (step is None or min(run.step for run in found) < step):
        finest = min(found, key=lambda run: run.step)
        return revise_steps(Steps(finest.step, finest.offset), stamps, values, is_power)
    if step is None:
        return None
    return revise_steps(Steps(step, infer_offset(stamps, step)), stamps, values, is_power)


def changes_from_lengths(stamps: Ints, lengths: Ints) -> Steps:
    """The steps of readings whose intervals a file states. A length of 0 is unstated."""
    stamps, lengths = stamps[lengths > 0], lengths[lengths > 0]
    firsts = np.flatnonzero(np.diff(lengths, prepend=0))
    periods: list[Period] = []
    for first, part in zip(firsts, np.split(stamps, firsts[1:]), strict=True):
        step = int(lengths[first])
        period = Period(-FOREVER, FOREVER, step, infer_offset(part, step), announced=True)
        if periods:
            shared = shared_edge(periods[-1], period, int(part[0]) + JITTER - 1, later=False)
            # An interval that the file states must not fall under the step before it.
            is_free = shared > stamps[first - 1]
            period = period._replace(start=shared if is_free else int(part[0]))
            periods[-1] = periods[-1]._replace(end=period.start)
        periods.append(period)
    return Steps.of(periods)


def revise_steps(
    known: Steps,
    stamps: Ints,
    values: Floats,
    is_power: bool,
    *,
    holds_first: bool = True,
    holds_last: bool = True,
) -> Steps:
    """The known steps, changed where the readings contradict them.

    `stamps` are ascending. `holds_first` and `holds_last` say whether they include the meter's
    first and last reading; beyond an end that is cut off, nothing is changed.
    """
    if not known.changes and _is_plain(stamps, known.step):
        return known
    stamps, unique = np.unique(without_jitter(stamps), return_index=True)
    values, found = values[unique], _runs(stamps)
    if all(_fits(known, run) for run in found):
        return known
    found = [run for run in found if _is_real(run, known, found, stamps, values, is_power)]
    revised = known
    for place, run in enumerate(found):
        if _fits(known, run):
            continue
        # A step that nothing else contradicts reaches as far as the known period around it.
        low, high = known.at(run.start).start, known.at(run.end - 1).end
        if place:
            start = _boundary(found[place - 1], run, stamps)
        else:
            start = _start_of(run, revised.at(run.start), stamps, holds_first)
        if place + 1 < len(found):
            end = _boundary(run, found[place + 1], stamps)
        else:
            end = _end_of(run, known, found, stamps, holds_last)
        revised = revised.overlaid(run._replace(start=max(start, low), end=min(end, high)))
    return revised


def _is_plain(stamps: Ints, step: int) -> bool:
    """Whether the stamps have this step in whole minutes, and too few gaps for a run of another."""
    distances = stamps[1:] - stamps[:-1]
    gaps = distances[distances != step]
    return len(gaps) < RUN_DISTANCES and not step % 60 and not (gaps % 60).any()


def _runs(stamps: Ints) -> list[Period]:
    """Each run as a period from its first stamp up to its last."""
    distances = np.diff(stamps)
    starts, stops = runs(distances[1:] == distances[:-1])
    keep = (stops - starts + 1 >= RUN_DISTANCES) & np.isin(distances[starts], STEPS)
    return [
        Period(int(stamps[start]), int(stamps[stop + 1]), step, int(stamps[start]) % step)
        for start, stop, step in zip(
            starts[keep], stops[keep], distances[starts[keep]].tolist(), strict=True
        )
    ]


def _fits(known: Steps, run: Period) -> bool:
    return all(period.step == run.step for period in known.periods(run.start, run.end - 1))


def _is_real(
    run: Period, known: Steps, found: list[Period], stamps: Ints, values: Floats, is_power: bool
) -> bool:
    """Whether a run shows a step, rather than a regular loss of readings."""
    steps = [period.step for period in known.periods(run.start, run.end - 1)]
    if run.step in steps or any(run.step % step for step in steps):
        return True
    step = max(steps)
    if not any(other.step == step for other in found):
        return False
    if is_power:
        return run.end - run.start >= COARSER_POWER_SECONDS
    return are_totals(run, step, stamps, values)


def are_totals(run: Period, step: int, stamps: Ints, values: Floats) -> bool:
    """Whether a run's readings are too large for `step`, beside the same hours of other days."""
    usable, seconds = np.isfinite(values), run.end - run.start
    is_near = (stamps > run.start - REFERENCE_SECONDS) & (stamps < run.end + REFERENCE_SECONDS)
    is_near &= (stamps - run.start) % DAY < seconds
    finer = values[usable & is_near & (np.diff(stamps, append=FOREVER) == step)]
    coarser = values[usable & run.holds(stamps)]
    if not len(finer) or not len(coarser):
        return False
    power = LASTING_POWER if seconds >= LASTING_SECONDS else BRIEF_POWER
    return bool(_level(coarser) > (run.step / step) ** power * _level(finer))


def _level(values: Floats) -> float:
    """The mean size, capped at the 95th percentile so that an error code does not decide it."""
    sizes = np.abs(values)
    return float(np.minimum(sizes, np.quantile(sizes, 0.95)).mean())


def _boundary(old: Period, new: Period, stamps: Ints) -> int:
    """Where one step gives way to the next. The coarser has all the readings that fit it."""
    between = stamps[(stamps >= old.end - old.step) & (stamps <= new.start + new.step)]
    if new.step < old.step:
        misfits = between[~old.on_grid(between)]
        return shared_edge(old, new, int(misfits.min(initial=new.start)), later=False)
    # A reading that follows a finer one and is followed by a gap is the last before an exchange.
    is_last = np.diff(between, prepend=-FOREVER) == old.step
    is_last &= np.diff(between, append=FOREVER) != new.step
    misfits = between[~new.on_grid(between) | is_last]
    return shared_edge(old, new, int(misfits.max(initial=old.end - 1)) + 1, later=True)


def _start_of(run: Period, known: Period, stamps: Ints, holds_first: bool) -> int:
    """Where the step of the first run begins."""
    first = int(stamps[0])
    start = _boundary(known._replace(end=first), run, stamps)
    if start > shared_edge(known, run, first, later=True):
        return start
    return -FOREVER if holds_first else shared_edge(known, run, first, later=False)


def _end_of(run: Period, known: Steps, found: list[Period], stamps: Ints, holds_last: bool) -> int:
    """Where the step of the last run ends."""
    last, period = int(stamps[-1]), known.at(run.end - 1)
    is_awaited = period.announced and not any(
        other.step == period.step and other.end > period.start for other in found
    )
    if holds_last and not is_awaited:
        return FOREVER
    # An announced step that has not shown yet is expected after the last reading.
    return _boundary(run, period._replace(start=last + run.step), stamps)


def shared_edge(old: Period, new: Period, stamp: int, later: bool) -> int:
    """The nearest moment from `stamp` on, or up to it, at which slots of both grids start.

    Where the grids never meet, it is a slot's start on the new one.
    """
    direction = 1 if later else -1
    nearest = stamp + direction * (direction * (new.offset - stamp) % new.step)
    edges = nearest + direction * np.arange(0, math.lcm(old.step, new.step), new.step)
    return int(edges[old.on_grid(edges).argmax()])
