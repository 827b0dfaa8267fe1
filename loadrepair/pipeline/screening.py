"""Passing healthy new readings without fetching their history, which would cost 28 times more."""

from collections.abc import Sequence

import numpy as np

from loadrepair.series import DAY
from loadrepair.storage.binary import MICRO
from loadrepair.storage.connection import Connection
from loadrepair.storage.meters import StoredMeter
from loadrepair.storage.queue import Lease
from loadrepair.storage.readings import Rows, Window, fetch_readings, fetch_register_reads
from loadrepair.storage.repairs import have_verdicts
from loadrepair.vee.baseline import needs_validation
from loadrepair.vee.scope import MARGIN
from loadrepair.vee.totals import TOLERANCE

# A baseline is renewed after four to eight weeks, by meter, so that not all fall due on one night.
BASELINE_LASTS = 28 * DAY
LONGEST_SCREENED = 35 * DAY


def pass_healthy(
    connection: Connection, leases: Sequence[Lease], meters: dict[str, StoredMeter], now: int
) -> set[str]:
    """The meters whose changes need nothing more. Their state is advanced in place."""
    spans = [span for lease in leases if (span := _span(lease, meters[lease.meter_id], now))]
    recent = fetch_readings(connection, [Window(m, a - MARGIN, b + MARGIN) for m, a, b in spans])
    was_read = {
        lease.meter_id for lease in leases if any(c.cause == "register" for c in lease.changes)
    }
    read = [Window(m, a, b + meters[m].step) for m, a, b in spans if m in was_read]
    reads = dict(zip((m for m, _, _ in read), fetch_register_reads(connection, read), strict=True))
    healthy = [
        span
        for span, rows in zip(spans, recent, strict=True)
        if _looks_healthy(meter := meters[span.meter_id], span, rows)
        and (span.meter_id not in reads or _adds_up(meter, rows, reads[span.meter_id]))
    ]
    beside = [Window(m, a - meters[m].step, b + meters[m].step) for m, a, b in healthy]
    passed = {
        span.meter_id: span.last
        for span, validated in zip(healthy, have_verdicts(connection, beside), strict=True)
        if not validated
    }
    for lease in leases:
        if lease.meter_id in passed:
            meter = meters[lease.meter_id]
            meter.last_ts = max(meter.last_ts or 0, passed[lease.meter_id])
            lasts = [change.last for change in lease.changes if change.cause == "register"]
            meter.last_register_ts = max(lasts, default=meter.last_register_ts)
    return set(passed)


def _span(lease: Lease, meter: StoredMeter, now: int) -> Window | None:
    """The slots to look at; None where the history is needed whatever they hold."""
    if meter.habits is None or meter.habits_until is None or meter.last_ts is None:
        return None
    firsts, lasts = [], []
    for change in lease.changes:
        last_read = meter.last_register_ts
        if change.cause == "reading" and change.first >= (last_read or 0):
            firsts.append(change.first)
            lasts.append(change.last)
        elif change.cause == "register" and last_read is not None and change.first > last_read:
            # A new read matters only if something since the one before was estimated.
            firsts.append(last_read)
            lasts.append(change.last - meter.step)
        else:
            return None
    first, last = min(firsts), max(lasts)
    stagger = sum(meter.meter_id.encode()) % 28 * DAY
    if (
        not 0 <= last - first <= LONGEST_SCREENED
        or abs(last - meter.habits_until) > BASELINE_LASTS + stagger
        or meter.silent_until is not None
        or (last >= meter.last_ts and meter.is_silent(last, now))
    ):
        return None
    return Window(lease.meter_id, first, last)


def _looks_healthy(meter: StoredMeter, span: Window, rows: Rows) -> bool:
    """Whether the span is complete, joins on to its neighbours, and fits the meter's baseline."""
    policy, step = meter.policy(), meter.step
    if not len(rows) or ((rows.micros - meter.grid_offset * MICRO) % (step * MICRO)).any():
        return False
    stamps = rows.stamps
    # An attached table may hold a slot twice, which only a verdict keeps from counting twice.
    if (stamps[1:] == stamps[:-1]).any():
        return False
    recent = policy.grid(int(stamps[0]), int(stamps[-1]))
    slots, is_finite = (stamps - recent.start) // step, np.isfinite(rows.values)
    recent.values[slots[is_finite]] = rows.values[is_finite]
    last = span.last + step * (span.last < (meter.last_ts or 0))
    first, rest = divmod(span.first - step - recent.start, step)
    stop = recent.index(last + 1)
    if rest or first < 0 or stop > len(recent) or np.isnan(recent.values[first:stop]).any():
        return False
    recent.values[slots[rows.supplied]] = np.nan
    if policy.multipliers:
        recent.values[:] *= policy.multiplier_at(recent.stamps)
    return not needs_validation(meter.habits or {}, recent, policy)


def _adds_up(meter: StoredMeter, rows: Rows, reads: Rows) -> bool:
    """Whether the readings sum to each advance. Otherwise the register has to be interpreted."""
    if len(reads) < 2:
        return False
    edges = np.searchsorted(rows.stamps, reads.stamps - meter.step // 2)
    sums = np.diff(np.r_[0, np.nancumsum(rows.values)][edges]) * meter.grid_only().energy_factor
    rounding = bool((reads.values == reads.values.round()).all())
    return bool(np.allclose(np.diff(reads.values), sums, rtol=TOLERANCE, atol=rounding))
