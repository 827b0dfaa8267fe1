"""Upgrades, dumps and restores lose nothing."""

import subprocess

import pytest

from loadrepair.errors import ServiceError
from loadrepair.model import Training
from loadrepair.pipeline import training
from loadrepair.pipeline.session import Session
from loadrepair.storage.connection import connect
from loadrepair.storage.install import install
from loadrepair.storage.schema import revisions
from tests.helpers import (
    assert_whole,
    clean,
    client_tool,
    command,
    copy_in,
    feeder,
    has_timescale,
    holed,
    load,
    process,
    register,
    rows,
    slot_row,
    snapshot,
    stamp,
    upsert,
)

pytestmark = pytest.mark.database

IN_SCHEMA = "'loadrepair'::regnamespace"
DEFINITIONS = f"""
    SELECT relname || '.' || attname, concat_ws(' ', attnum, format_type(atttypid, atttypmod),
           attnotnull, pg_get_expr(adbin, adrelid), col_description(c.oid, attnum), relacl)
    FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0
    LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum) WHERE relnamespace = {IN_SCHEMA}
    UNION ALL SELECT indexname, indexdef FROM pg_indexes WHERE schemaname = 'loadrepair'
    UNION ALL SELECT viewname, definition FROM pg_views WHERE schemaname = 'loadrepair'
    UNION ALL SELECT conname, pg_get_constraintdef(oid) FROM pg_constraint
    WHERE connamespace = {IN_SCHEMA}
    UNION ALL SELECT proname, pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = {IN_SCHEMA}
    UNION ALL SELECT tgname, pg_get_triggerdef(t.oid) FROM pg_trigger t
    JOIN pg_class c ON c.oid = tgrelid
    WHERE relnamespace = {IN_SCHEMA} AND NOT tgisinternal
    ORDER BY 1, 2
"""


def everything(db):
    names = rows(db, "SELECT tablename FROM pg_tables WHERE schemaname = 'loadrepair'")
    return snapshot(db, "readings_clean", *(name for (name,) in names))


def test_init_can_be_repeated_beside_the_users_own_views(db, db_url):
    load(db, holed(feeder(days=3), (100, 2)))
    db.execute("CREATE VIEW mine AS TABLE loadrepair.readings_clean")
    before = everything(db), rows(db, DEFINITIONS)
    db.execute("UPDATE loadrepair.settings SET sql_digest = 'of an older release'")
    for _ in range(2):
        install(db_url)
        assert (everything(db), rows(db, DEFINITIONS)) == before


@pytest.mark.parametrize("revision", revisions()[:-1])
def test_a_populated_database_upgrades_to_equal_a_fresh_one(db, empty_url, revision):
    install(empty_url, revision=revision)
    series = holed(feeder(days=3), (100, 1), (200, 2))
    with connect(empty_url) as old:
        register(old, series, grid_offset="0")
        copy_in(old, series)
        old.execute("INSERT INTO loadrepair.meter_state (meter_id) VALUES ('m')")
        old.execute(
            "INSERT INTO loadrepair.repairs "
            "VALUES ('m', %s, 2, NULL, 1, 3, 'estimated', 'missing', 'linear', NULL, 1)",
            [stamp(series, 100)],
        )
        with pytest.raises(ServiceError, match="loadrepair init"):
            process(old)
        raw = snapshot(old, "readings")
        assert install(empty_url).revision_before == revision
        assert rows(old, DEFINITIONS) == rows(db, DEFINITIONS)
        assert snapshot(old, "readings") == raw
        assert slot_row(old, series, 100).value == 2
        old.execute("SELECT loadrepair.reprocess()")
        process(old)
        assert_whole(old, series)


def test_views_of_another_release_are_refused(db, db_url):
    db.execute("UPDATE loadrepair.settings SET sql_digest = 'other', sql_version = '0.0.1'")
    with pytest.raises(ServiceError, match="loadrepair init"):
        process(db)
    db.execute("UPDATE loadrepair.settings SET sql_version = '999'")
    with pytest.raises(ServiceError, match="newer"):
        install(db_url)


def test_a_newer_schema_is_refused(db, db_url):
    db.execute("UPDATE loadrepair.schema_version SET version_num = '9999'")
    for name in ("worker", "run", "init"):
        assert (
            "newer than this loadrepair" in command(name, "--database-url", db_url, expect=1).stderr
        )


def test_dump_and_restore_keep_everything(db, db_url, empty_url, tmp_path):
    series = load(db, holed(feeder(days=35), (500, 10)))
    db.execute("CREATE TABLE theirs AS SELECT 7 AS k, ts, value FROM loadrepair.readings")
    db.execute("SELECT loadrepair.attach('theirs', 'k', 'ts', 'value')")
    db.execute("SELECT loadrepair.override('m', %s, 1, 'why')", [stamp(series, 501)])
    process(db, ("repair", "forecast"))
    training.train(Session(db, db_url, "cpu"), Training(1, max_steps=1), ["ccae"])
    upsert(db, "m", stamp(series, 505), series.values[499])

    dump = tmp_path / "dump"
    subprocess.run(
        [client_tool(db, "pg_dump"), "-Fc", "-f", dump, db_url], check=True, capture_output=True
    )
    with connect(empty_url) as restored:
        restored.execute("SET timezone = 'UTC'")
        if timescale := has_timescale(db):
            restored.execute("CREATE EXTENSION timescaledb")
            restored.execute("SELECT timescaledb_pre_restore()")
        subprocess.run(
            [client_tool(db, "pg_restore"), "--exit-on-error", "-d", empty_url, dump], check=True
        )
        if timescale:
            restored.execute("SELECT timescaledb_post_restore()")
        assert everything(restored) == everything(db)

        restored.execute("DELETE FROM theirs WHERE ts = %s", [stamp(series, 900)])
        restored.execute("UPDATE loadrepair.meters SET method = 'ccae'")
        assert process(restored).failures == 0
        assert_whole(restored, series)
        assert clean(restored, "7")[900].method == "ccae"
