"""One whole night of a fleet on TimescaleDB, with one process against one.

python -m benchmarks.fleet SERVER_URL [DATA_FOLDER]

It loads and processes four weeks of history, then one new day, and then queries that day.
"""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import sqlalchemy

from benchmarks import fleet_setup as setup
from benchmarks.fleet_setup import Clock, measured, print_header, print_row
from benchmarks.fleet_views import print_queries, time_queries
from loadrepair.pipeline.draining import drain
from loadrepair.pipeline.session import Session
from loadrepair.series import Floats
from loadrepair.storage.connection import Connection, connect, scalar
from loadrepair.storage.queue import Wanted

READINGS = "loadrepair.readings"
_BARE = """
    CREATE TABLE bare (meter_id text, ts timestamptz, value float8, PRIMARY KEY (meter_id, ts));
    SELECT create_hypertable('bare', 'ts', chunk_time_interval => time_interval)
    FROM timescaledb_information.dimensions WHERE hypertable_name = 'readings'
"""


def drain_job(url: str, job: str, by_cpu: bool) -> tuple[Floats, float]:
    """Returns the time that it took, and the peak memory of the process in MB."""
    with connect(url) as connection, measured(Clock(connection, by_cpu)) as taken:
        if drain(Session(connection, url, "cpu"), Wanted(jobs=[job])).failures:
            raise SystemExit("Some meters failed.")
    return taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def pandas_script(url: str, by_cpu: bool) -> Floats:
    """What a user would write instead: read all, interpolate, and write the filled slots back."""
    with connect(url) as connection, measured(Clock(connection, by_cpu)) as taken:
        engine = sqlalchemy.create_engine(
            "postgresql+psycopg://", creator=lambda: connection, poolclass=sqlalchemy.StaticPool
        )
        readings = pd.read_sql("SELECT meter_id, ts, value FROM bare", engine)
        wide = readings.pivot(index="ts", columns="meter_id", values="value").asfreq("15min")
        filled = wide.interpolate().where(wide.isna()).stack().dropna().rename("value")
        filled.reset_index().to_sql("filled", engine, index=False)
    return taken


class Night:
    def __init__(self, url: str, clock: Clock, worker: ProcessPoolExecutor) -> None:
        self.url, self.clock, self.worker, self.peak_memory = url, clock, worker, 0.0

    def copy(self, table: str, payload: bytes) -> Floats:
        with measured(self.clock) as taken:
            setup.copy(self.clock, table, payload)
        return taken

    def work(self, job: str) -> Floats:
        taken, self.peak_memory = self.worker.submit(
            drain_job, self.url, job, self.clock.by_cpu
        ).result()
        return taken

    def backfill(self, fleet: setup.Fleet, days: int, baselines: bool) -> None:
        loading, bare = np.zeros((2, 2))
        for age in range(days, 0, -1):
            payload = fleet.payload(age)
            loading += self.copy(READINGS, payload)
            # Without the baselines, one day is still needed so that the next is not the first.
            if baselines or age == 1:
                bare += self.copy("bare", payload)
        report(
            f"COPY of {days} days", loading, "a bare hypertable", bare if baselines else None, 1.5
        )
        self.clock.connection.execute("ANALYZE")
        script = pandas_script(self.url, self.clock.by_cpu) if baselines else None
        report("Backfill, with rollups", self.work("repair"), "the pandas script", script, 0.75)

    def new_day(self, fleet: setup.Fleet) -> None:
        connection, payload = self.clock.connection, fleet.payload(0)
        setup.seed_forecasts(connection, 0)
        setup.set_forecast_days(connection, 2)
        setup.settle(connection)
        against = "its bare COPY", self.copy("bare", payload)
        report("COPY of a new day", self.copy(READINGS, payload), *against, 1.5)
        report("That day validated, repaired and rolled up", self.work("repair"), *against, 4)
        report("Two days of forecasts", self.work("forecast"), *against, 6)


def report(work: str, taken: Floats, against: str, reference: Floats | None, aim: float) -> None:
    if reference is None:
        print_row(work, *taken, *[""] * 5)
    else:
        print_row(work, *taken, against, reference[0], *(taken / reference), aim)


def print_sizes(connection: Connection) -> None:
    print_header("Table", "Rows", "Bytes per row, with indexes")
    for table in (
        "readings",
        "repairs",
        "forecasts",
        "daily_rollups",
        "forecast_scores",
        "arrivals",
        "raw_gaps",
        "packed_days",
        "verdict_spans",
    ):
        name = f"loadrepair.{table}"
        query = "SELECT approximate_row_count(%(t)s), "
        query += "coalesce(hypertable_size(%(t)s), pg_total_relation_size(%(t)s))"
        rows, size = connection.execute(query, {"t": name}).fetchall()[0]
        rows = rows if rows > 0 else scalar(connection, f"SELECT count(*) FROM {name}")
        print_row(f"`{table}`", f"{rows:,}", size / max(rows, 1))


def main() -> None:
    parser = setup.parser(__doc__, meters=2000)
    parser.add_argument("--days", type=int, default=28, help="of history before the new day")
    parser.add_argument(
        "--no-baselines",
        action="store_true",
        help="skip the bare COPY of the history and the pandas script, which needs 1 GB for "
        "each 1,000 meters",
    )
    options = parser.parse_args()
    fleet = setup.Fleet(options.data, options.meters)
    # The worker is forked from a small server process, so that its memory is its own.
    worker = ProcessPoolExecutor(1, multiprocessing.get_context("forkserver"))
    with (
        setup.scratch_database(options.server_url, fleet.meters) as url,
        connect(url) as db,
        worker,
    ):
        night = Night(url, Clock(db, options.cpu), worker)
        db.execute(_BARE)
        setup.set_forecast_days(db, 0)
        print_header("Work", "Seconds", "CPU", "Against", "Seconds", "Ratio", "By CPU", "Aim")
        night.backfill(fleet, options.days, not options.no_baselines)
        night.new_day(fleet)
        print(f"\nThe worker's peak memory: {night.peak_memory:.0f} MB")
        db.execute("ANALYZE")
        print_queries(*time_queries([night.clock], repeats=5))
        print_sizes(db)


if __name__ == "__main__":
    main()
