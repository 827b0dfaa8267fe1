"""The daily views equal a computation from scratch, and read only the window asked for."""

import random
from datetime import UTC, datetime, timedelta

import pytest

from loadrepair.pipeline import rolling_up, upkeep
from loadrepair.pipeline.batches import work_once
from loadrepair.pipeline.session import Session
from loadrepair.storage.connection import connect
from loadrepair.storage.queue import Wanted
from loadrepair.storage.readings import Window, fetch_readings
from tests.database.costs import rows_read
from tests.database.from_scratch import Scratch
from tests.helpers import copy_in, feeder, holed, load, one, process, rows, stamp, upsert, url_of

pytestmark = pytest.mark.database

# The clocks of Europe go back on the tenth day.
FIRST, HOURS = datetime(2024, 10, 18, tzinfo=UTC), 14 * 24
MIDDLE = int(FIRST.timestamp()) + 80 * 3600, int(FIRST.timestamp()) + 250 * 3600
DAYS = """
    SELECT day, energy, estimated_energy, measured, estimated, suspect, edited, peak_demand, peak_at
    FROM loadrepair._days WHERE meter_id = %s AND energy IS NOT NULL ORDER BY day
"""
GAPS = """
    SELECT gap_start, CASE WHEN reason <> 'silent' THEN gap_end END, reason
    FROM loadrepair.gap_candidates WHERE meter_id = %s ORDER BY reason = 'silent', 1, 2
"""
SHOWN = "SELECT ts, run_id FROM loadrepair.readings_clean WHERE meter_id = %s ORDER BY ts"
SCORES = """
    SELECT day, issued_at, slots, mae, coverage, naive_slots, naive_mae
    FROM loadrepair.forecast_accuracy WHERE meter_id = %s ORDER BY 1, 2
"""


def near(table):
    return [tuple(pytest.approx(x) if isinstance(x, float) else x for x in r) for r in table]


def assert_right(db, meter_id="m"):
    scratch = Scratch(db, meter_id)
    assert db.execute(SHOWN, [meter_id]).fetchall() == scratch.shown()
    windows = [Window(meter_id, 0, 2**32), Window(meter_id, *MIDDLE)]
    for (_, first, last), got in zip(windows, fetch_readings(db, windows), strict=True):
        pairs = zip(got.micros.tolist(), map(str, got.values.tolist()), strict=True)
        assert list(pairs) == scratch.fetched(first, last)
    assert db.execute(DAYS, [meter_id]).fetchall() == near(scratch.days())
    assert db.execute(GAPS, [meter_id]).fetchall() == scratch.gaps()
    assert db.execute(SCORES, [meter_id]).fetchall() == near(scratch.scores())


class Life:
    """Things that may happen to a meter, each at a random time."""

    def __init__(self, db, seed):
        self.db, self.random = db, random.Random(seed)

    def moment(self):
        # Gaps and runs are joined at midnight, so it comes up often.
        hour = self.random.randrange(HOURS)
        return FIRST + timedelta(hours=self.random.choice([hour, hour // 24 * 24 + 22]))

    def span(self):
        start = self.moment()
        return [start, start + timedelta(hours=self.random.choice([0, 1, 3, 30, 80]))]

    def write(self, value, span):
        self.db.execute(
            f"INSERT INTO loadrepair.readings SELECT 'm', ts, {value} "
            "FROM generate_series(%s, %s, '1 hour') ts "
            "ON CONFLICT (meter_id, ts) DO UPDATE SET value = excluded.value",
            span,
        )

    def readings(self):
        self.write("2 + random()", self.span())

    def flat(self):
        self.write(self.random.choice(["0", "0", "2.5", "NULL", "'NaN'", "9"]), self.span())

    def deletion(self):
        self.db.execute("DELETE FROM loadrepair.readings WHERE ts BETWEEN %s AND %s", self.span())

    def stray(self):
        seconds = self.random.choice([-4, 7, 600])
        upsert(self.db, "m", self.moment() + timedelta(seconds=seconds), 2.2)

    def override(self):
        self.db.execute("SELECT loadrepair.override('m', %s, 4.5, 'seen')", [self.moment()])

    def withdrawal(self):
        self.db.execute("DELETE FROM loadrepair.repairs WHERE ts BETWEEN %s AND %s", self.span())

    def setting(self):
        choices = ["timezone = 'America/Denver'", "timezone = 'Asia/Kolkata'", "unit = 'kW'"]
        choices += ["timezone = 'Europe/Berlin'", "unit = 'kWh'", "max_value = 8.5"]
        self.db.execute(f"UPDATE loadrepair.meters SET {self.random.choice(choices)}")

    def multiplier(self):
        query = "SELECT loadrepair.set_multiplier('m', %s, %s, 'a new transformer')"
        self.db.execute(query, [self.random.choice([1.5, 2.0]), self.moment()])

    def forecast(self):
        self.db.execute(
            "INSERT INTO loadrepair.forecasts "
            "SELECT 'm', ts, %(at)s, 2 + random(), 2.2, 2.8, 'naive', NULL, 1 "
            "FROM generate_series(%(at)s, %(at)s + '71 hours', '1 hour') ts ON CONFLICT DO NOTHING",
            {"at": self.moment()},
        )

    def pruning(self):
        self.db.execute("SELECT loadrepair.prune_forecasts(%s)", [self.moment()])

    def retention(self):
        cutoff = FIRST + (self.moment() - FIRST) / 5
        self.db.execute("SELECT loadrepair.drop_before(%s)", [cutoff])

    def one_batch(self):
        work_once(Session(self.db, url_of(self.db), "cpu"), Wanted(jobs=["repair"]))

    def draining(self):
        process(self.db)
        assert one(self.db, "SELECT count(*) FROM loadrepair._days WHERE pending") == 0


EVENTS = {
    **{Life.readings: 3, Life.flat: 5, Life.deletion: 3, Life.stray: 2, Life.override: 1},
    **{Life.setting: 2, Life.multiplier: 1, Life.forecast: 3, Life.pruning: 1, Life.retention: 1},
    **{Life.withdrawal: 2, Life.one_batch: 4, Life.draining: 4},
}


@pytest.mark.parametrize("seed", range(3))
def test_the_views_always_equal_a_computation_from_scratch(db, seed, monkeypatch):
    monkeypatch.setattr(rolling_up, "BATCH_DAYS", 1)
    db.execute("SELECT setseed(%s)", [seed / 1000])
    db.execute(
        "INSERT INTO loadrepair.meters (meter_id, step, timezone, unit, method, forecast_days) "
        "VALUES ('m', '1 hour', 'Europe/Berlin', 'kWh', 'linear', 0)"
    )
    life = Life(db, seed)
    life.write("2 + random()", [FIRST + timedelta(days=1), FIRST + timedelta(days=11)])
    for event in [*life.random.choices(list(EVENTS), list(EVENTS.values()), k=30), Life.draining]:
        print(event.__name__)
        event(life)
        assert_right(db)


def test_the_shortcut_for_plain_days_gives_the_same_rows(db):
    for number, zone in enumerate(["Europe/Berlin", "Europe/Berlin", "America/Denver"]):
        series = feeder(f"m{number}", days=10, start=int(FIRST.timestamp()), step=3600)
        series.values[60:66], series.values[100:103] = series.values[60], 0
        series.values[130] *= 30
        load(db, holed(series, (30 + number, 3), (164, 12)), timezone=zone, unit="kW")
    db.execute("SELECT loadrepair.set_multiplier('m1', 2, '2024-01-01', 'a transformer')")
    db.execute("SELECT loadrepair.override('m0', %s, 1e4, 'seen')", [stamp(series, 80)])
    process(db)
    upsert(db, "m1", stamp(series, 31), 3.0)
    query = """
        SELECT s.* FROM (SELECT array_agg(meter_id) AS meters, array_agg(day) AS days
                         FROM loadrepair.daily_rollups) w, loadrepair.{} s
    """
    shortcut = "_summarize_plain_days(ARRAY(SELECT loadrepair._day_readings(meters, days)))"
    plain = {row[:2]: row for row in db.execute(query.format(shortcut))}
    general = {row[:2]: row for row in db.execute(query.format("_summarize_days(meters, days)"))}
    assert list(plain.values()) == near(general[key] for key in plain)
    assert sum(row[3] > 0 for row in plain.values()) >= 6
    assert len(plain) < len(general)


def test_windows_that_share_a_scan_get_their_own_rows(db):
    fleet = {name: feeder(name, days=3, seed=seed) for seed, name in enumerate("ab")}
    for series in fleet.values():
        copy_in(db, series)
    wanted = [("a", 0, 200), ("b", 5, 210), ("a", 3, 190), ("b", 250, 250), ("none", 0, 200)]
    windows = [Window(m, series.start + a * 900, series.start + b * 900) for m, a, b in wanted]
    with db.transaction():
        fetched = fetch_readings(db, windows)
        assert one(db, "SHOW enable_sort") == "on"
    expected = [fleet[m].values[a : b + 1].tolist() if m in fleet else [] for m, a, b in wanted]
    assert [found.values.tolist() for found in fetched] == expected


def test_even_stamps_are_recorded_briefly_in_whatever_order_they_come(db):
    db.execute(
        "INSERT INTO loadrepair.readings SELECT 'm', ts, 1 "
        "FROM generate_series(%s, %s, '-1 hour') ts",
        [FIRST + timedelta(hours=23), FIRST],
    )
    assert one(db, "SELECT first_ts, slots, stamps FROM loadrepair.arrivals") == (FIRST, 24, None)


def test_both_sides_of_a_change_of_step_are_counted(db):
    series = load(db, feeder(days=4, step=1800), unit="kW")
    since = stamp(series, 4 * 48 - 24)
    db.execute("SELECT loadrepair.set_step('m', '15 minutes', %s)", [since])
    db.execute(
        "INSERT INTO loadrepair.readings SELECT meter_id, ts + '15 minutes', value + 1 "
        "FROM loadrepair.readings WHERE ts >= %s",
        [since],
    )
    assert_right(db)
    process(db)
    assert_right(db)
    query = "SELECT slots, missing FROM loadrepair.daily_quality ORDER BY day"
    assert rows(db, query) == [(48, 0), (48, 0), (48, 0), (72, 0)]


def test_a_write_that_goes_around_the_triggers_is_found(db):
    series = load(db, feeder(days=3))
    with db.transaction():
        db.execute("SET LOCAL session_replication_role = replica")
        upsert(db, "m", stamp(series, 100), series.values[100] + 1)
    upkeep.reconcile_everything(db)
    assert one(db, "SELECT rollup_backlog FROM loadrepair.queue_status") == 1
    process(db)
    assert_right(db)
    upkeep.reconcile_everything(db)
    assert one(db, "SELECT count(*) FROM loadrepair.changes WHERE job = 'rollup'") == 0


def test_a_reading_that_commits_after_its_day_was_rolled_up_shows(db):
    series = load(db, feeder(days=3))
    with connect(url_of(db)) as writer, writer.transaction():
        upsert(writer, "m", stamp(series, 100), series.values[100] + 1)
        upsert(db, "m", stamp(series, 101), series.values[101] + 1)
        process(db)
    assert_right(db)


def test_a_reading_beyond_the_limits_never_enters_a_total(db):
    series = load(db, feeder(days=2), max_value=1e6)
    upsert(db, "m", stamp(series, 5), 1e308)
    query = "SELECT energy, missing FROM loadrepair.daily_quality ORDER BY day LIMIT 1"
    assert one(db, query) == (pytest.approx(series.values[:96].sum() - series.values[5]), 1)
    process(db)
    assert one(db, query)[0] == pytest.approx(series.values[:96].sum(), rel=0.01)


def test_every_day_in_service_has_a_row(db):
    db.execute(
        "INSERT INTO loadrepair.meters (meter_id, step, in_service_from, in_service_until) VALUES "
        "('never', '1 hour', current_date - 3, NULL), ('died', '1 hour', NULL, NULL), "
        "('retired', '1 hour', NULL, current_date - 28)"
    )
    db.execute(
        "INSERT INTO loadrepair.readings SELECT meter_id, ts, random() "
        "FROM unnest('{died,retired}'::text[]) meter_id, "
        "generate_series(current_date - 30, current_date - 29, '1 hour') ts"
    )
    query = """
        SELECT meter_id, count(*) AS days, current_date - max(day) AS age, count(energy)
        FROM loadrepair.daily_quality GROUP BY 1 ORDER BY 1
    """
    expected = [("died", 30, 1, 2), ("never", 3, 1, 0), ("retired", 2, 29, 2)]
    assert rows(db, query) == expected
    process(db)
    assert rows(db, query) == expected


def test_yesterday_costs_the_same_whatever_the_history(db):
    start = int(one(db, "SELECT date_part('epoch', current_date - 120)"))
    gaps = [(24 * day + 5, 2) for day in range(120)]
    fleet = [holed(feeder(name, days=120, start=start, step=3600), *gaps) for name in "fm"]
    _, series = (load(db, meter, method="linear") for meter in fleet)
    db.execute("UPDATE loadrepair.meters SET unit = 'kWh'")
    db.execute("INSERT INTO loadrepair.groups (group_id, feeder_meter_id) VALUES ('g', 'f')")
    db.execute("INSERT INTO loadrepair.group_members VALUES ('g', 'm')")
    db.execute(
        "INSERT INTO loadrepair.forecasts SELECT meter_id, ts, date_trunc('day', ts), 1, 0, 2, "
        "'naive', NULL, 1 FROM loadrepair.readings"
    )
    process(db)
    db.execute("ANALYZE")
    db.execute("SET enable_seqscan = off; SET jit = off")
    by_time = "{0} >= current_date - 1 AND {0} < current_date"
    queries = {
        "daily_quality": "day = current_date - 1",
        "forecast_accuracy": "day BETWEEN current_date - 1 AND current_date",
        "gap_candidates": by_time.format("gap_start"),
        "readings_clean": by_time.format("ts"),
        "forecast_latest": by_time.format("ts"),
        "interval_energy": by_time.format("ts"),
        "daily_energy": "day = current_date - 1",
        "group_load": by_time.format("ts"),
        "feeder_balance": "day = current_date - 1",
    }
    tables = ("readings", "repairs", "forecasts", "daily_rollups", "raw_gaps", "forecast_scores")
    tables += ("group_totals", "feeder_balance")

    def assert_reads_at_most(days):
        for view, condition in queries.items():
            query = f"SELECT * FROM loadrepair.{view} WHERE {condition}"
            assert rows(db, query)
            for table in tables:
                per_meter = rows_read(db, f"loadrepair.{table}", query) / len(fleet)
                assert per_meter <= 24 * days, (view, table)

    assert_reads_at_most(3)
    older = "SELECT * FROM loadrepair.readings_clean WHERE " + by_time.format("ts")
    older = older.replace("current_date", "current_date - 90")
    # Each meter has two verdicts a day, and the planner may look at the ends of an index.
    assert rows_read(db, "loadrepair.repairs", older) <= 4 * len(fleet)
    upsert(db, "m", stamp(series, len(series) - 3), 1.0)
    assert_reads_at_most(6)


def test_a_fleets_week_is_not_planned_as_years(db):
    db.execute(
        "INSERT INTO loadrepair.meters (meter_id, step) "
        "SELECT n, '1 hour' FROM generate_series(1, 200) n; ANALYZE"
    )
    for view in ("daily_quality", "daily_energy"):
        query = f"SELECT * FROM loadrepair.{view} WHERE day >= current_date - 7"
        (explained,) = one(db, f"EXPLAIN (FORMAT json) {query}")
        assert 200 * 7 <= explained["Plan"]["Plan Rows"] <= 200 * 50


def test_a_large_backlog_is_counted_from_a_sample(db):
    # The statistics are those of a small queue of one meter.
    copy_in(db, feeder(days=5))
    db.execute("ALTER TABLE loadrepair.changes SET (autovacuum_enabled = off)")
    db.execute("ANALYZE loadrepair.changes; DELETE FROM loadrepair.changes")
    db.execute(
        "INSERT INTO loadrepair.changes (meter_id, first_ts, last_ts, cause, priority, state) "
        "SELECT n, ts, ts + '24 hours', 'reading', 3, "
        "CASE n WHEN 7 THEN 'failed' ELSE 'pending' END FROM generate_series(1, 1501) n, "
        "generate_series(timestamptz '2024-01-01 12:00Z', '2024-04-09 12:00Z', '24 hours') ts "
        "ORDER BY ts"
    )
    query = "SELECT backlog, failed, failed_meters, exact FROM loadrepair.queue_status"
    assert one(db, query) == (pytest.approx(1500 * 101, rel=0.15), 101, 1, False)
    # Eight samples of 400 pages, and not the whole log for each of the sample's meters.
    assert rows_read(db, "loadrepair.changes", "TABLE loadrepair.queue_status") < 350_000
