"""The stored spans of verdicts and the packed days never change what anybody is given."""

from datetime import timedelta

import pytest

from loadrepair.pipeline import upkeep
from loadrepair.storage import rollups
from loadrepair.storage.install import install
from loadrepair.storage.readings import Window, fetch_readings
from tests.database.costs import rows_read
from tests.database.from_scratch import Scratch
from tests.helpers import (
    assert_whole,
    clean,
    feeder,
    holed,
    load,
    one,
    process,
    stamp,
    upsert,
    url_of,
)

pytestmark = pytest.mark.database


@pytest.fixture
def spiked(db):
    """A processed meter with a replaced reading in slot 300, and a filled hole at 400."""
    series = feeder(days=8)
    series.values[300] *= 50
    load(db, holed(series, (400, 4)), method="linear")
    assert clean(db)[300].reason == "spike"
    return series


def assert_shown(db, meter_id="m"):
    assert [(row.ts, row.run_id) for row in clean(db, meter_id)] == Scratch(db, meter_id).shown()


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM loadrepair.repairs",
        "TRUNCATE loadrepair.repairs",
        "UPDATE loadrepair.repairs SET meter_id = 'other'",
    ],
)
def test_a_reading_shows_again_when_the_owner_removes_its_verdict(db, spiked, statement):
    energy = "SELECT sum(energy) FROM loadrepair.daily_quality WHERE meter_id = 'm'"
    raw = one(db, "SELECT sum(value) FROM loadrepair.readings")
    db.execute(statement)
    for _ in ("before the workers", "after"):
        assert clean(db)[300].value == spiked.values[300]
        assert one(db, energy) == pytest.approx(raw)
        process(db)


def test_it_does_so_for_a_meter_that_is_no_longer_registered(db, spiked):
    db.execute("DELETE FROM loadrepair.meters")
    assert clean(db)[300].reason == "spike"
    db.execute("DELETE FROM loadrepair.repairs")
    assert clean(db)[300].value == spiked.values[300]


def test_it_does_so_if_the_meter_goes_before_a_worker_has_seen_the_removal(db, spiked):
    db.execute("DELETE FROM loadrepair.repairs WHERE reason = 'spike'")
    db.execute("DELETE FROM loadrepair.meters")
    assert clean(db)[300].value == spiked.values[300]
    assert_whole(db, spiked)


def test_a_verdict_that_the_owner_moves_doubles_no_slot(db, spiked):
    db.execute("UPDATE loadrepair.repairs SET ts = ts + '1 hour', frozen = true")
    assert_shown(db)
    assert len({row.ts for row in clean(db)}) == len(clean(db))


@pytest.mark.parametrize(
    "change", ["ts = ts + '1 hour' WHERE reason = 'spike'", "meter_id = 'other'"]
)
def test_verdicts_that_were_changed_around_the_triggers_are_found(db, spiked, change):
    with db.transaction():
        db.execute("SET LOCAL session_replication_role = replica")
        db.execute(f"UPDATE loadrepair.repairs SET {change}")
    upkeep.reconcile_everything(db)
    process(db)
    assert_shown(db)


def test_a_meter_whose_stamps_are_all_late_needs_one_span(db):
    series = feeder(days=4)
    load(db, series.window(0, 96))
    for day in range(1, 4):
        db.execute(
            "INSERT INTO loadrepair.readings SELECT meter_id, ts + %s, value "
            "FROM loadrepair.readings WHERE ts < %s",
            [timedelta(days=day, seconds=3), stamp(series, 96)],
        )
        process(db)
    assert_shown(db)
    assert len(clean(db)) == len(series)
    assert one(db, "SELECT cardinality(edges) FROM loadrepair.verdict_spans") == 2


def test_a_history_is_fetched_without_its_readings(db):
    series = load(db, feeder(days=70, step=3600), forecast_days=0)
    assert one(db, "SELECT count(*) FROM loadrepair.packed_days") in (60, 61, 62)
    upsert(db, "m", stamp(series, 60 * 24 + 5), 1.5)
    series.values[60 * 24 + 5] = 1.5
    fetched = []

    def fetch():
        window = Window("m", series.end - 56 * 86_400, series.end)
        fetched.extend(fetch_readings(db, [window])[0].values)

    assert 24 <= rows_read(db, "loadrepair.readings", fetch) <= 48
    assert fetched == series.values[-56 * 24 :].tolist()


def test_dropped_readings_leave_no_copy(db):
    series = load(db, feeder(days=4))
    db.execute("SELECT loadrepair.drop_before(%s)", [stamp(series, 2 * 96)])
    process(db)
    assert one(db, "SELECT sum(cardinality(readings)) FROM loadrepair.packed_days") == 2 * 96


def test_truncated_readings_leave_no_copy_of_a_stray_stamp(db):
    series = load(db, feeder(days=2))
    upsert(db, "m", stamp(series, 5 * 96) + timedelta(minutes=7), 1.0)
    process(db)
    db.execute("TRUNCATE loadrepair.readings")
    assert len(fetch_readings(db, [Window("m", 0, 2**32)])[0]) == 0
    process(db)
    assert one(db, "SELECT count(*) FROM loadrepair.gap_candidates") == 0


@pytest.mark.parametrize("is_interrupted", [False, True])
def test_an_upgrade_works_out_the_spans_after_its_commit(db, spiked, monkeypatch, is_interrupted):
    shown, edges = clean(db), "SELECT edges::text FROM loadrepair.verdict_spans"
    stored = one(db, edges)
    db.execute("DELETE FROM loadrepair.verdict_spans")
    db.execute("UPDATE loadrepair.settings SET rollup_version = 0, sql_digest = NULL")
    if is_interrupted:
        monkeypatch.setattr(rollups, "finish_spans", lambda connection: None)
    install(url_of(db))
    assert (one(db, edges) == "{-infinity,infinity}") == is_interrupted
    assert clean(db) == shown
    with db.transaction(force_rollback=True):
        db.execute("DELETE FROM loadrepair.changes")
        assert clean(db) == shown
    process(db)
    assert (one(db, edges), clean(db)) == (stored, shown)
