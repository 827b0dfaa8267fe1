"""Things break, with real processes. After each the queue drains and nothing is lost."""

import os
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import psycopg
import pytest
import redis

from loadrepair import services
from loadrepair.embedded.postgres import EmbeddedPostgres
from loadrepair.embedded.valkey import EmbeddedValkey
from loadrepair.storage.connection import connect
from loadrepair.storage.install import install
from tests.helpers import (
    assert_whole,
    copy_in,
    drained,
    feeder,
    holed,
    load,
    one,
    process,
    register,
    snapshot,
    stamp,
    upsert,
    url_of,
    wait_for,
    workers,
)


@pytest.fixture
def fleet():
    return [holed(feeder(f"m{n}", days=9, seed=n), (300 + n, 10)) for n in range(3)]


def assert_recovered(db, fleet):
    wait_for(lambda: drained(db))
    assert one(db, "SELECT count(*) FROM loadrepair.changes") == 0
    for series in fleet:
        raw = [row.raw_value for row in assert_whole(db, series)]
        assert raw == [value if value == value else None for value in series.values]


@contextmanager
def caught_writing(db, fleet):
    """Holds a worker inside the transaction that writes the fleet's verdicts."""
    db.execute("UPDATE loadrepair.settings SET lease = '2 seconds'")
    with connect(url_of(db)) as blocker, blocker.transaction():
        blocker.execute("LOCK loadrepair.runs IN SHARE MODE")
        db.execute("UPDATE loadrepair.schedules SET every = NULL")
        copy_in(db, *fleet)
        yield lambda: wait_for(lambda: waits_to_write(db))


def waits_to_write(db):
    return one(
        db,
        "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() "
        "AND wait_event_type = 'Lock' AND query LIKE '%%INSERT INTO loadrepair.runs%%'",
    )


@pytest.mark.database
def test_a_worker_is_killed_mid_block(db, db_url, fleet):
    with (
        services.broker_url(),
        workers(db_url) as (doomed,),
        caught_writing(db, fleet) as until_caught,
    ):
        until_caught()
        os.killpg(doomed.pid, signal.SIGKILL)
    assert one(db, "SELECT count(*) FROM loadrepair.repairs") == 0
    with workers(db_url):
        assert_recovered(db, fleet)
    assert one(db, "SELECT count(*) FROM loadrepair.repair_history") == 0


@pytest.mark.database
def test_a_worker_is_killed_mid_training(db, db_url, fleet):
    load(db, feeder(days=42))
    db.execute("UPDATE loadrepair.schedules SET next_at = now() WHERE task = 'train'")
    with services.broker_url(), workers(db_url) as (doomed,):
        wait_for(lambda: one(db, "SELECT count(*) FROM loadrepair.runs WHERE status = 'running'"))
        os.killpg(doomed.pid, signal.SIGKILL)
    assert one(
        db,
        "SELECT next_at < now() + interval '1 hour' FROM loadrepair.schedules WHERE task = 'train'",
    )
    db.execute("UPDATE loadrepair.runs SET deadline = now()")
    copy_in(db, *fleet)
    process(db, ("repair", "forecast"))
    assert_recovered(db, fleet)
    assert one(db, "SELECT status FROM loadrepair.runs WHERE job = 'train'") == "lost"
    assert one(db, "SELECT count(*) FROM loadrepair.models") == 0


@pytest.mark.database
def test_a_frozen_worker_wakes_after_its_lease_has_passed(db, db_url, fleet):
    db.execute("UPDATE loadrepair.settings SET lease = '1 second'")
    db.execute("UPDATE loadrepair.schedules SET every = NULL")
    with workers(db_url) as (sleeper,):
        # It is stopped with the lease in hand, just before it would check the fence.
        with connect(db_url) as blocker, blocker.transaction():
            blocker.execute("SELECT pg_advisory_xact_lock(loadrepair._lock_key('periods'))")
            copy_in(db, *fleet)
            wait_for(
                lambda: one(
                    db,
                    "SELECT count(*) FROM pg_stat_activity "
                    "WHERE datname = current_database() AND wait_event = 'advisory'",
                )
            )
            os.killpg(sleeper.pid, signal.SIGSTOP)
        try:
            fleet[0].values[305] = fleet[0].values[299]
            upsert(db, "m0", stamp(fleet[0], 305), fleet[0].values[305])
            process(db, ("repair", "forecast"))
            before = snapshot(db, "repairs", "repair_history")
        finally:
            os.killpg(sleeper.pid, signal.SIGCONT)
    assert snapshot(db, "repairs", "repair_history") == before
    assert_recovered(db, fleet)


def test_postgresql_restarts_under_a_worker(home, fleet):
    server = EmbeddedPostgres(home)
    with server.running() as url:
        install(url)
        with workers(url):
            with (
                suppress(psycopg.OperationalError),
                connect(url) as db,
                caught_writing(db, fleet[:2]) as until_caught,
            ):
                until_caught()
                server.stop()
            with server.running(), connect(url) as db:
                copy_in(db, fleet[2])
                assert_recovered(db, fleet)


@pytest.mark.database
def test_the_broker_is_flushed_and_then_stopped(db, db_url, home, fleet):
    broker = EmbeddedValkey(home)
    with broker.running() as url, workers(db_url):
        copy_in(db, fleet[0])
        assert_recovered(db, fleet[:1])
        with redis.Redis(unix_socket_path=url.partition("://")[2]) as client:
            copy_in(db, fleet[1])
            client.flushall()
        assert_recovered(db, fleet[:2])

        broker.stop()
        copy_in(db, fleet[2])
        with broker.running():
            assert_recovered(db, fleet)


@pytest.mark.database
def test_four_workers_beside_concurrent_writers(db, db_url):
    fleet = [holed(feeder(f"m{n}", days=9, seed=n), (300, 10)) for n in range(8)]
    for series in fleet:
        register(db, series, detection='{"detector": "none"}')

    def write(part):
        rng = random.Random(part)
        with connect(db_url) as writer:
            # Each writer has its own slots of every meter, and takes the meters in its own order.
            for day in range(part, 9, 3):
                with writer.transaction():
                    for series in rng.sample(fleet, len(fleet)):
                        copy_in(writer, series.window(day * 96, day * 96 + 96))
                for series in rng.sample(fleet, len(fleet)):
                    slot = day * 96 + rng.randrange(40, 90)
                    writer.execute(
                        "DELETE FROM loadrepair.readings WHERE meter_id = %s AND ts = %s",
                        [series.meter_id, stamp(series, slot)],
                    )
                    series.values[slot] = float("nan")
                    writer.execute(
                        "SELECT loadrepair.override(%s, %s, 1, 'test')",
                        [series.meter_id, stamp(series, slot)],
                    )
                    time.sleep(0.05)

    with workers(db_url, 4), ThreadPoolExecutor(3) as pool:
        connected = (
            "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() "
            "AND query ~ 'lane|schedules' AND pid <> pg_backend_pid()"
        )
        wait_for(lambda: one(db, connected) >= 4)
        list(pool.map(write, range(3)))
        assert_recovered(db, fleet)
    assert one(db, "SELECT count(*) FROM loadrepair.runs WHERE status <> 'done'") == 0
    assert one(db, "SELECT count(*) FROM loadrepair.repairs WHERE quality = 'edited'") == 8 * 9
    assert one(db, "SELECT deadlocks FROM pg_stat_database WHERE datname = current_database()") == 0
