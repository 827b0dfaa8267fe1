"""The pipeline at fleet size on TimescaleDB, as ratios measured in one run.

python -m benchmarks.fleet SERVER_URL [DATA_FOLDER]

With no folder the fleet is generated. Scratch databases are made on the server and dropped again.
"""

import argparse
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

from benchmarks import fleet_setup as setup
from loadrepair.pipeline.draining import drain
from loadrepair.pipeline.session import Session
from loadrepair.series import DAY, Floats
from loadrepair.storage.connection import Connection, connect, scalar
from loadrepair.storage.queue import Wanted

HISTORY_DAYS = 28
METER_MONTH = "SELECT ts, value FROM loadrepair.{} WHERE meter_id = %s AND ts >= %s AND ts < %s"
FLEET_DAY = "SELECT meter_id, sum(value) FROM loadrepair.{} WHERE ts >= %s AND ts < %s GROUP BY 1"


def timed(work: Callable[..., object], *arguments: object) -> float:
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def drain_job(url: str, job: str) -> int:
    """Returns the process's peak memory in KiB."""
    with connect(url) as connection:
        if drain(Session(connection, url, "cpu"), Wanted(jobs=[job])).failures:
            raise SystemExit("Some meters failed.")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(server_url: str, values: Floats, workers: int, baselines: bool) -> dict[str, float]:
    """Seconds for each step, for a history and then its last day."""
    meters, days, _ = values.shape
    history = setup.copy_payload(values[:, :-1], setup.first_day(days))
    new_day = setup.copy_payload(values[:, -1:], setup.LAST_DAY)
    seconds = {}
    # Forked from a small server process, so that their memory is their own.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("forkserver"))
    with setup.scratch_database(server_url, meters) as url, connect(url) as connection, pool:

        def work(job: str) -> None:
            peaks = pool.map(drain_job, [url] * workers, [job] * workers)
            seconds["peak MB"] = max(seconds.get("peak MB", 0), *(peak / 1024 for peak in peaks))

        def settle() -> None:
            connection.execute("VACUUM ANALYZE")
            connection.execute("CHECKPOINT")

        work("repair")
        if baselines:
            seconds["bare copy"] = timed(setup.copy, connection, "bare", history)
            settle()
        seconds["copy"] = timed(setup.copy, connection, "loadrepair.readings", history)
        settle()
        seconds["backfill"] = timed(work, "repair")
        work("forecast")
        if baselines:
            seconds["pandas"] = timed(setup.pandas_script, url)
        settle()
        if baselines:
            seconds["bare day"] = timed(setup.copy, connection, "bare", new_day)
        setup.copy(connection, "loadrepair.readings", new_day)
        seconds["new day"] = timed(work, "repair")
        connection.execute("UPDATE loadrepair.meters SET forecast_days = 1")
        seconds["forecasts"] = timed(work, "forecast")
        if baselines:
            settle()
            seconds |= time_queries(connection, meters, days)
            seconds |= time_fresh_readings(url, connection)
    return seconds


def time_queries(connection: Connection, meters: int, days: int) -> dict[str, float]:
    def day(number: int) -> datetime:
        return datetime.fromtimestamp(setup.first_day(days) + number * DAY, UTC)

    cases = {
        "month": (
            METER_MONTH,
            [[setup.meter_name(n), day(0), day(days)] for n in range(0, meters, meters // 100)],
        ),
        "fleet day": (FLEET_DAY, [[day(n), day(n + 1)] for n in range(days)]),
    }
    seconds = {}
    for name, (query, calls) in cases.items():
        times: dict[str, list[float]] = {"readings": [], "readings_clean": []}
        for parameters in calls * 2:
            for relation, taken in times.items():
                began = time.perf_counter()
                connection.execute(
                    query.format(relation).encode(), parameters, binary=True
                ).fetchall()
                taken.append(time.perf_counter() - began)
        seconds |= {f"{name} {relation}": statistics.median(t) for relation, t in times.items()}
    return seconds


def time_fresh_readings(url: str, connection: Connection) -> dict[str, float]:
    """The longest wait, from commit to repair, for a reading that leaves a gap behind it."""

    def wait(number: int) -> float:
        meter, gap = setup.meter_name(number), setup.LAST_DAY + DAY
        connection.execute(
            "INSERT INTO loadrepair.readings VALUES (%s, to_timestamp(%s), 0.2)",
            [meter, gap + setup.STEP],
        )
        began = time.perf_counter()
        query = "SELECT true FROM loadrepair.repairs WHERE meter_id = %s AND ts = to_timestamp(%s)"
        while not scalar(connection, query, [meter, gap]):
            if time.perf_counter() > began + 120:
                raise SystemExit("The worker did not repair a fresh reading.")
            time.sleep(0.02)
        return time.perf_counter() - began

    command = [sys.executable, "-m", "loadrepair", "worker", "--concurrency", "2"]
    with tempfile.TemporaryDirectory() as home:
        environment = os.environ | {"LOADREPAIR_DATABASE_URL": url, "LOADREPAIR_HOME": home}
        with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as worker:
            try:
                wait(0), wait(1)
                idle = max(map(wait, range(2, 10)))
                connection.execute(
                    "SELECT loadrepair.reprocess(meter_id) FROM loadrepair.meters "
                    "WHERE meter_id > %s",
                    [setup.meter_name(20)],
                )
                busy = max(map(wait, range(10, 15)))
            finally:
                worker.terminate()
    return {"fresh": idle, "fresh in backfill": busy}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("server_url")
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--meters", type=int, default=2000)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

    def run(meters: int, days: int, baselines: bool = False) -> dict[str, float]:
        values = setup.make_fleet(options.data, meters, days + 1)
        return measure(options.server_url, values, options.workers, baselines)

    full = run(options.meters, HISTORY_DAYS, baselines=True)
    tenth = run(options.meters // 10, HISTORY_DAYS)
    longer = run(options.meters // 10, 10 * HISTORY_DAYS)
    print("| Work | Seconds | Against | Seconds | Ratio |\n|---|---|---|---|---|")
    for work, seconds, against, reference in (
        ("COPY into readings", full["copy"], "a bare hypertable", full["bare copy"]),
        ("Backfill", full["backfill"], "the pandas script", full["pandas"]),
        ("One new day", full["new day"], "its bare COPY", full["bare day"]),
        ("Day-ahead forecasts", full["forecasts"], "the same COPY", full["bare day"]),
        ("One meter-month", full["month readings_clean"], "readings", full["month readings"]),
        ("One fleet-day", full["fleet day readings_clean"], "readings", full["fleet day readings"]),
        ("Backfill", full["backfill"], "a tenth of the meters", tenth["backfill"]),
        ("One new day", full["new day"], "a tenth of the meters", tenth["new day"]),
        ("One new day after 280 days", longer["new day"], "after 28 days", tenth["new day"]),
    ):
        print(
            f"| {work} | {seconds:.3g} | {against} | {reference:.3g} | {seconds / reference:.2f} |"
        )
    print(f"\nPeak memory of a worker process: {max(full['peak MB'], longer['peak MB']):.0f} MB")
    print(
        f"Commit to repair: {full['fresh']:.2f} s, in a backfill {full['fresh in backfill']:.2f} s"
    )


if __name__ == "__main__":
    main()
