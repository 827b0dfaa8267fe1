"""Readings that arrive bit by bit, from meters that are unknown or fall silent."""

import time

import numpy as np
import pytest

from tests.helpers import (
    DAY,
    HOUR,
    START,
    assert_whole,
    at,
    clean,
    copy_in,
    feeder,
    holed,
    load,
    one,
    process,
    register,
    stamp,
    upsert,
)

pytestmark = pytest.mark.database


def ending(hours_ago, days=21):
    return feeder(days=days, start=int(time.time() - hours_ago * HOUR) // 900 * 900 - days * DAY)


def test_a_healthy_new_day_needs_no_history(db):
    series = feeder(days=22)
    load(db, series.window(0, 21 * 96))
    baseline, until = one(db, "SELECT habits, habits_until FROM loadrepair.meter_state")
    assert baseline
    copy_in(db, series.window(21 * 96, 22 * 96))
    process(db)
    assert one(db, "SELECT habits, habits_until, last_ts FROM loadrepair.meter_state") == (
        baseline,
        until,
        stamp(series, 22 * 96 - 1),
    )


def test_faults_are_found_when_readings_come_one_by_one(db):
    series = holed(feeder(days=22), (2030, 3))
    series.values[2040:2046] = 0
    series.values[2052] *= 40
    load(db, series.window(0, 2026))
    for slot in range(2026, 2056):
        copy_in(db, series.window(slot, slot + 1))
        process(db)
    found = assert_whole(db, series.window(0, 2056))
    reasons = {slot: row.reason for slot, row in enumerate(found) if row.quality == "estimated"}
    assert reasons == {
        **dict.fromkeys(range(2030, 2033), "missing"),
        **dict.fromkeys(range(2040, 2046), "zero"),
        2052: "spike",
    }
    # Later readings do not keep rewriting a gap that is closed.
    assert one(db, "SELECT count(*) FROM loadrepair.repair_history WHERE reason = 'missing'") <= 3


def test_history_that_arrives_in_reverse_is_joined_up(db):
    series = holed(feeder(), (950, 20))
    load(db, series.window(970, len(series)))
    copy_in(db, series.window(0, 950))
    process(db)
    assert_whole(db, series)


def test_an_unknown_meter_is_registered_with_its_step(db):
    series = holed(feeder(step=1800, start=START + 420), (100, 4))
    copy_in(db, series)
    process(db)
    assert_whole(db, series)
    assert one(db, "SELECT step::text, timezone FROM loadrepair.meters") == ("00:30:00", "UTC")


def test_a_step_inferred_from_few_readings_is_revised(db):
    series = holed(feeder(days=2), (1, 3))
    copy_in(db, series.window(0, 1))
    process(db)
    assert one(db, "SELECT waiting, failed, backlog FROM loadrepair.queue_status") == (1, 0, 0)
    for first, stop, step in ((1, 5, "01:00:00"), (5, len(series), "00:15:00")):
        copy_in(db, series.window(first, stop))
        process(db)
        assert one(db, "SELECT step::text FROM loadrepair.meters") == step
    assert_whole(db, series)


def test_readings_on_no_valid_step_fail_until_the_meter_is_registered(db):
    series = feeder(days=1, step=3600)
    for day in range(12):
        upsert(db, "m", at(START + day * 7 * HOUR), 1.0 + day)
    process(db)
    assert "loadrepair.meters" in one(
        db, "SELECT detail FROM loadrepair.needs_review WHERE kind = 'failed'"
    )
    register(db, series)
    process(db)
    assert len(clean(db)) == 11 * 7 + 1


def test_a_silent_meter_gets_estimates_only_after_the_grace_period(db):
    series = load(db, ending(hours_ago=5))
    assert_whole(db, series)
    assert one(db, "SELECT reason, status, gap_start FROM loadrepair.gap_candidates") == (
        "silent",
        "waiting",
        at(series.end),
    )

    db.execute("UPDATE loadrepair.meters SET grace = '1 hour'")
    process(db)
    tail = clean(db)[len(series) :]
    assert len(tail) in (20, 21)
    assert {(row.quality, row.reason) for row in tail} == {("estimated", "silent")}


def test_a_silent_meter_that_returns_has_an_ordinary_gap(db):
    series = load(db, ending(hours_ago=48))
    assert len(clean(db)) >= len(series) + 192
    upsert(db, "m", stamp(series, len(series) + 180), series.values[180])
    process(db)
    found = assert_whole(db, series.window(0, len(series) + 181))
    assert {row.reason for row in found[len(series) : -1]} == {"missing"}


def test_extending_a_silence_keeps_the_earlier_estimates(db):
    load(db, ending(hours_ago=48))
    db.execute("DELETE FROM loadrepair.repairs WHERE ts > now() - interval '3 hours'")
    db.execute("UPDATE loadrepair.meter_state SET silent_until = now() - interval '3 hours'")
    assert 11 <= process(db).verdicts <= 13
    assert one(db, "SELECT count(*) FROM loadrepair.repair_history") == 0


def test_estimates_are_withdrawn_once_the_silence_passes_the_limit(db):
    series = load(db, ending(hours_ago=72))
    db.execute("UPDATE loadrepair.meters SET max_gap = '2 days'")
    process(db)
    assert_whole(db, series)
    assert one(db, "SELECT kind, detail FROM loadrepair.needs_review") == (
        "silent",
        "too long to estimate",
    )
    assert process(db).meters == 0


@pytest.mark.parametrize(("earlier_gap", "peers"), [(24, ["b"]), (0, None)])
def test_other_meters_help_with_a_live_gap(db, earlier_gap, peers):
    rng = np.random.default_rng(0)
    base = feeder(days=29)
    shared = base.values * np.exp(np.repeat(rng.normal(0, 0.2, len(base) // 4), 4))
    twins = [
        type(base)(name, base.start, 900, "UTC", shared * rng.normal(1, 0.003, len(base)))
        for name in "ab"
    ]
    damaged = holed(twins[0], (1000, earlier_gap), (28 * 96 + 30, 24))
    copy_in(db, *(series.window(0, 28 * 96) for series in (damaged, twins[1])))
    process(db)
    assert one(db, "SELECT peers FROM loadrepair.meter_state WHERE meter_id = 'a'") == peers

    for series in (twins[1], damaged):
        copy_in(db, series.window(28 * 96, 29 * 96))
        process(db)
    gap = slice(28 * 96 + 30, 28 * 96 + 54)
    estimates = np.array([row.value for row in clean(db, "a")[gap]])
    assert np.abs(estimates / twins[0].values[gap] - 1).mean() < 0.08


def test_a_stamp_in_the_future_invents_nothing_and_is_reported(db):
    series = load(db, ending(hours_ago=1))
    upsert(db, "m", stamp(series, len(series) + 960), series.values[0])
    process(db, ("repair", "forecast"))
    assert one(db, "SELECT count(*) FROM loadrepair.repairs") == 0
    assert one(db, "SELECT max(issued_at) FROM loadrepair.forecasts") == at(series.end)
    assert one(db, "SELECT kind FROM loadrepair.needs_review") == "future"


@pytest.mark.parametrize(("factor", "reasons"), [(4, set()), (1, {"missing"})])
def test_hourly_totals_among_quarter_hours_are_not_counted_twice(db, factor, reasons):
    series = holed(feeder(), *((first, 3) for first in range(1, 7 * 96, 4)))
    series.values[: 7 * 96] *= factor
    load(db, series)
    assert {row.reason for row in clean(db) if row.raw_value is None} == reasons
    assert one(db, "SELECT count(*) FROM loadrepair.step_changes") == (factor > 1)
