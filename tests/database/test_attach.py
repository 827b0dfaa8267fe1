"""Tables of the user's own."""

import uuid
from zoneinfo import ZoneInfo

import numpy as np
import psycopg
import pytest

from loadrepair.errors import ServiceError
from loadrepair.pipeline import upkeep
from loadrepair.storage.install import install, uninstall
from tests.database.costs import rows_read
from tests.helpers import (
    assert_whole,
    at,
    clean,
    feeder,
    has_timescale,
    holed,
    load,
    one,
    process,
    rows,
    slot_row,
    stamp,
)

pytestmark = pytest.mark.database

TABLE = '"Billing"."meter reads"'
KEYS = {"integer": 7, "text": "it's 7", "uuid": uuid.UUID(int=7), "char(5)": "seven"}


def create(db, key="integer", time="timestamptz", value="numeric(12, 4)", unique=True):
    db.execute('CREATE SCHEMA "Billing"')
    db.execute(
        f'CREATE TABLE {TABLE} (note text, "Point" {key}, "read at" {time} NOT NULL, '
        f"value {value}, guessed boolean)"
    )
    db.execute(f'CREATE {"UNIQUE" * unique} INDEX own_index ON {TABLE} ("Point", "read at")')
    if has_timescale(db):
        db.execute(f"SELECT create_hypertable('{TABLE}', 'read at')")


def insert(db, series, key=7, convert=lambda moment: moment):
    with db.cursor().copy(f'COPY {TABLE} ("Point", "read at", value) FROM STDIN') as copy:
        for slot in np.flatnonzero(~np.isnan(series.values)):
            copy.write_row((key, convert(stamp(series, slot)), series.values[slot]))


def attach(db, options=""):
    return one(db, f"SELECT loadrepair.attach('{TABLE}', 'Point', 'read at', 'value'{options})")


def traces(db):
    """The table's rows, and all that hangs on it or its chunks."""
    return rows(db, f'SELECT * FROM {TABLE} ORDER BY "Point", "read at"'), rows(
        db,
        f"""SELECT pg_describe_object(classid, objid, 0) FROM pg_depend
            WHERE refobjid = '{TABLE}'::regclass
               OR refobjid IN (SELECT inhrelid FROM pg_inherits
                               WHERE inhparent = '{TABLE}'::regclass)
            ORDER BY 1""",
    )


@pytest.mark.parametrize("mode", ["triggers", "poll"])
@pytest.mark.parametrize("key", KEYS)
def test_history_and_later_changes_are_repaired_in_place(db, key, mode):
    truth = feeder(str(KEYS[key]), days=10)
    series = holed(truth, (500, 10), (900, 4))
    create(db, key)
    insert(db, series.window(0, 800), KEYS[key])
    assert attach(db, f", mode => '{mode}'") == attach(db, f", mode => '{mode}'")
    assert one(db, "SELECT slots FROM loadrepair.gap_candidates WHERE reason = 'missing'") == 10
    process(db)
    assert_whole(db, series.window(0, 800))

    insert(db, truth.window(505, 506), KEYS[key])
    assert slot_row(db, series, 505).quality == "measured"
    insert(db, series.window(800, 960), KEYS[key])
    db.execute(f'DELETE FROM {TABLE} WHERE "read at" = %s', [stamp(series, 10)])
    db.execute(f'UPDATE {TABLE} SET value = value * 100 WHERE "read at" = %s', [stamp(series, 300)])
    process(db)
    found = assert_whole(db, series)
    assert [found[slot].reason for slot in (10, 300, 505, 901)] == [
        "missing",
        "spike",
        None,
        "missing",
    ]
    assert one(db, "SELECT count(*) FROM loadrepair.readings") == 0
    assert process(db).meters == 0


@pytest.mark.parametrize("mode", ["triggers", "poll"])
def test_workers_notice_a_meter_that_is_new_in_the_table(db, mode):
    create(db)
    attach(db, f", mode => '{mode}', unit => 'kWh', timezone => 'Europe/Oslo'")
    process(db)
    insert(db, series := holed(feeder("7", days=2), (50, 2)))
    db.execute("UPDATE loadrepair.sources SET poll_every = '0'")
    upkeep.run_due(db)
    assert one(db, "SELECT backlog FROM loadrepair.queue_status") > 0
    process(db)
    assert_whole(db, series)
    assert one(db, "SELECT unit, timezone FROM loadrepair.meters") == ("kWh", "Europe/Oslo")


def test_local_end_stamps_across_the_repeated_hour(db):
    series = feeder("7", start=1_728_856_800, timezone="Europe/Berlin")
    create(db, time="timestamp", value="real", unique=False)
    insert(
        db,
        series.window(0, len(series)),
        convert=lambda moment: (
            at(moment.timestamp() + 900).astimezone(ZoneInfo("Europe/Berlin")).replace(tzinfo=None)
        ),
    )
    attach(db, ", timezone => 'Europe/Berlin', stamps => 'end'")
    process(db)
    found = assert_whole(db, series)
    # The wall clock cannot say which of the two hours a row belongs to.
    unsure = [slot for slot, row in enumerate(found) if row.quality != "measured"]
    assert unsure == list(range(13 * 96 + 7, 13 * 96 + 15))
    assert np.allclose(
        np.delete([row.value for row in found], unsure), np.delete(series.values, unsure)
    )


def test_the_views_use_the_tables_own_index(db):
    create(db)
    db.execute(
        f"INSERT INTO {TABLE} SELECT '', n, ts, random() FROM "
        "generate_series(1, 200) n, "
        "generate_series(timestamptz '2024-01-04', '2024-01-07', '1 hour') ts"
    )
    attach(db)
    db.execute("ANALYZE")
    query = "EXPLAIN SELECT * FROM loadrepair.readings_clean WHERE meter_id = '7'"
    plan = "\n".join(line for (line,) in db.execute(query))
    assert '("Point" = k' in plan.partition("own_index")[2]
    for view in ("gap_candidates", "daily_quality"):
        query = f"SELECT * FROM loadrepair.{view} WHERE meter_id = '7'"
        # The meter has 73 of the table's 14,600 rows.
        assert 73 <= rows_read(db, TABLE, query) < 730


@pytest.mark.parametrize(
    ("time", "options"),
    [
        ("timestamptz", ", stamps => 'end', step => '1 hour'"),
        ("timestamp", ", timezone => 'Asia/Tokyo'"),
        ("timestamp", ", timezone => 'America/Denver', stamps => 'end', step => '1 hour'"),
    ],
)
def test_a_window_reaches_the_index_however_the_table_is_stamped(db, time, options):
    create(db, time=time)
    db.execute(
        f"INSERT INTO {TABLE} SELECT '', 7, ts, 2 + random() FROM "
        "generate_series(timestamp '2024-01-01', '2024-03-01', '1 hour') ts "
        "WHERE ts <> '2024-02-01 12:00'"
    )
    attach(db, options)
    process(db)
    db.execute("ANALYZE; SET enable_seqscan = off")
    by_view = (
        "SELECT * FROM loadrepair.readings_clean WHERE ts >= '2024-02-01' AND ts < '2024-02-02'"
    )
    by_function = "SELECT * FROM loadrepair.clean_between('2024-02-01', '2024-02-02')"
    expected = rows(db, f"{by_view} ORDER BY ts")
    assert [row.quality for row in expected].count("measured") == len(expected) - 1 == 23
    assert rows(db, f"{by_function} ORDER BY ts") == expected
    assert rows_read(db, TABLE, by_function) < 4 * 24

    db.execute(one(db, "SELECT remedy FROM loadrepair._index_advice()"))
    db.execute("ANALYZE")
    assert rows_read(db, TABLE, by_view) < 2 * 24
    assert not rows(db, "SELECT FROM loadrepair._index_advice()")


def test_marks_and_a_cumulative_table(db):
    series = feeder("7", days=3)
    create(db)
    insert(db, series.with_values(np.cumsum(series.values) - series.values))
    attach(db, ", cumulative => true")
    process(db)
    found = assert_whole(db, series.window(0, len(series) - 1))
    assert np.allclose([row.value for row in found], series.values[:-1])

    db.execute(f"SELECT loadrepair.detach('{TABLE}')")
    db.execute(f'UPDATE {TABLE} SET guessed = "read at" = %s', [stamp(series, 5)])
    attach(db, ", estimated_column => 'guessed'")
    assert slot_row(db, series, 5).reason == "supplied"


def test_triggers_are_avoided_where_they_are_unsafe(db):
    create(db)
    db.execute(f"CREATE VIEW seen AS TABLE {TABLE}")
    db.execute("SELECT loadrepair.attach('seen', 'Point', 'read at', 'value')")
    assert one(db, "SELECT mode FROM loadrepair.sources WHERE NOT built_in") == "poll"
    db.execute("SELECT loadrepair.detach('seen'); DROP VIEW seen")

    db.execute(f"ALTER TABLE {TABLE} DROP note")
    attach(db)
    crashes = one(
        db,
        "SELECT EXISTS (SELECT FROM pg_extension WHERE extname = 'timescaledb' "
        "AND string_to_array(extversion, '.')::int[] < '{2,26,4}')",
    )
    assert one(db, "SELECT mode FROM loadrepair.sources WHERE NOT built_in") == (
        "poll" if crashes else "triggers"
    )


def test_a_renamed_column_does_not_stop_the_owners_inserts(db):
    create(db)
    attach(db)
    db.execute(f'ALTER TABLE {TABLE} RENAME "Point" TO point')
    db.execute(f"INSERT INTO {TABLE} VALUES ('', 1, now(), 1)")
    db.execute(f"INSERT INTO {TABLE} VALUES ('', 2, now(), 1); DELETE FROM {TABLE} WHERE point = 2")
    process(db)
    db.execute(f"SELECT loadrepair.attach('{TABLE}', 'point', 'read at', 'value')")
    process(db)
    assert [row.value for row in clean(db, "1")] == [1]


def test_init_mends_the_views_after_an_attached_table_was_dropped(db, db_url):
    own = load(db, holed(feeder(days=2), (50, 2)))
    create(db)
    insert(db, own)
    attach(db)
    process(db)
    db.execute(f"DROP TABLE {TABLE} CASCADE")
    with pytest.raises(ServiceError, match="dropped with CASCADE"):
        process(db)
    install(db_url)
    assert_whole(db, own)
    assert clean(db, "7") == []


def test_a_meter_cannot_be_in_two_tables(db):
    own = load(db, feeder("7", days=2))
    create(db)
    insert(db, own)
    with pytest.raises(psycopg.Error, match="another table"):
        attach(db)
    attach(db, ", prefix => 'old/'")
    process(db)
    assert len(clean(db, "old/7")) == len(clean(db, "7")) == len(own)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("'point', 'read at', 'value'", "no column 'point'"),
        ("'Point', 'note', 'value'", "cannot be the time"),
        ("'Point', 'read at', 'value'", "has no time zone"),
        ("'Point', 'read at', 'value', 'Mars/Olympus'", "unknown time zone"),
        ("'Point', 'read at', 'value', 'UTC', step => '7 minutes'", "divide a day"),
        ("'Point', 'read at', 'value', 'UTC', 'end'", "need the step"),
    ],
)
def test_a_bad_attach_names_the_cause(db, arguments, message):
    create(db, time="timestamp")
    with pytest.raises(psycopg.Error, match=message):
        db.execute(f"SELECT loadrepair.attach('{TABLE}', {arguments})")


@pytest.mark.parametrize("how", ["detach", "uninstall"])
def test_leaving_restores_the_table(db, how):
    create(db)
    insert(db, holed(feeder(days=9), (500, 10)))
    before = traces(db)
    attach(db)
    process(db)
    if how == "detach":
        db.execute(f"SELECT loadrepair.detach('{TABLE}')")
        assert clean(db, "7") == []
        assert one(db, "SELECT count(*) FROM loadrepair.repair_history") == 10
    else:
        uninstall(db)
        assert one(db, "SELECT to_regnamespace('loadrepair')") is None
    assert traces(db) == before


def test_uninstall_refuses_to_take_the_users_things_along(db):
    load(db, feeder(days=1))
    with pytest.raises(ServiceError, match="--drop-readings"):
        uninstall(db)
    db.execute("CREATE VIEW mine AS TABLE loadrepair.readings_clean")
    with pytest.raises(ServiceError, match="mine"):
        uninstall(db, drop_readings=True)


def test_edits_survive_a_change_of_mode_and_guard_against_detaching(db):
    create(db)
    insert(db, series := holed(feeder("7", days=9), (500, 10)))
    attach(db)
    process(db)
    db.execute("SELECT loadrepair.override('7', %s, 1, 'why')", [stamp(series, 501)])
    before = clean(db, "7")
    with pytest.raises(psycopg.Error, match="have edits"):
        db.execute(f"SELECT loadrepair.detach('{TABLE}')")
    own_triggers = (
        f"SELECT count(*) FROM pg_trigger WHERE tgrelid = '{TABLE}'::regclass "
        "AND tgname ~ 'loadrepair'"
    )
    for mode, triggers in (("poll", 0), ("auto", 4)):
        attach(db, f", mode => '{mode}'")
        process(db)
        assert (clean(db, "7"), one(db, own_triggers)) == (before, triggers)
    db.execute(f"SELECT loadrepair.detach('{TABLE}', force => true)")
    assert one(db, "SELECT undone_why FROM loadrepair.edits") == "detached"


def test_billed_meters_that_are_detached_are_listed(db):
    create(db)
    insert(db, series := feeder("7", days=2))
    attach(db)
    process(db)
    day = [stamp(series, 0), stamp(series, 96)]
    period = one(db, "SELECT loadrepair.close_period(%s, %s, 'invoice')", *day)
    db.execute(f"SELECT loadrepair.detach('{TABLE}')")
    billed = one(db, "SELECT sum(value) FROM loadrepair.billed_readings(%s)", period)
    assert billed == pytest.approx(series.values[:96].sum())
    listed = one(db, "SELECT kind, meter_ids, slots, energy_kwh FROM loadrepair.needs_review")
    assert listed == ("detached_bill", ["7"], 96, pytest.approx(billed))


def test_a_purge_below_the_cutoff_is_neither_recorded_nor_repaired(db):
    create(db)
    insert(db, series := holed(feeder("7", days=9), (100, 10), (700, 10)))
    attach(db)
    process(db)
    db.execute(f"SELECT loadrepair.drop_before(%s, '{TABLE}')", [stamp(series, 480)])
    assert (
        db.execute(f'DELETE FROM {TABLE} WHERE "read at" < %s', [stamp(series, 480)]).rowcount
        == 470
    )
    assert one(db, "SELECT count(*) FROM loadrepair.reading_history") == 0
    assert process(db).meters == 0
    assert_whole(db, series.window(480, len(series)))


def test_a_meter_that_stays_for_its_register_loses_the_detached_days(db):
    series = feeder("7", days=3)
    create(db)
    insert(db, series)
    attach(db)
    db.execute("INSERT INTO loadrepair.register_reads VALUES ('7', %s, 5)", [stamp(series, 0)])
    process(db)
    db.execute(f"SELECT loadrepair.detach('{TABLE}')")
    for _ in ("before the workers", "after"):
        assert one(db, "SELECT count(energy) FROM loadrepair.daily_quality") == 0
        process(db)


def test_a_slot_that_comes_twice_on_a_healthy_day_counts_once(db):
    series, newest = feeder("7", days=15, step=3600), 14 * 24
    create(db, unique=False)
    insert(db, series.window(0, newest))
    attach(db)
    process(db)
    insert(db, series.window(newest, len(series)))
    insert(db, series.window(newest + 10, newest + 11))
    process(db)
    assert_whole(db, series)
    energy = one(db, "SELECT sum(energy) FROM loadrepair.daily_quality")
    assert energy == pytest.approx(series.values.sum())
