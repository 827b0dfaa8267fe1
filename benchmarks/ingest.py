"""`loadrepair ingest` against `psql \\copy` of the same clean file, and its peak memory.

    python -m benchmarks.ingest SERVER_URL --rows 5000000

Each load goes into `loadrepair.readings` of a new database on that server, triggers included.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from psycopg.conninfo import make_conninfo

from loadrepair.storage.connection import connect, scalar
from loadrepair.storage.install import install

SCHEMA = pa.schema({"meter_id": pa.string(), "ts": pa.timestamp("s", "UTC"), "value": pa.float64()})
START = 1_704_067_200
BATCH_ROWS = 500_000
LOADREPAIR = [sys.executable, "-c", "from loadrepair.cli import main; main()"]


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float  # Of the client alone.
    megabytes: float


def batches(rows: int, meters: int, by_time: bool) -> Iterator[pa.RecordBatch]:
    """Random quarter-hourly readings."""
    rng = np.random.default_rng(0)
    names = pa.array([f"m{number:07}" for number in range(meters)])
    for first in range(0, rows, BATCH_ROWS):
        row = np.arange(first, min(first + BATCH_ROWS, rows))
        meter, slot = np.divmod(row, meters)[::-1] if by_time else np.divmod(row, rows // meters)
        values = rng.gamma(2, 0.2, len(row)).round(3)
        yield pa.record_batch([names.take(meter), START + 900 * slot, values], schema=SCHEMA)


@contextmanager
def new_database(server: str) -> Iterator[str]:
    name = f"loadrepair_benchmark_{uuid.uuid4().hex[:8]}"
    with connect(server) as admin:
        admin.execute(f"CREATE DATABASE {name}")
        try:
            install(url := make_conninfo(server, dbname=name))
            yield url
        finally:
            admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


def run(command: list[str]) -> Cost:
    began = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command[0]} failed.")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return Cost(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, megabytes)


def load(server: str, case: str, folder: Path, rows: int) -> dict[str, Cost]:
    with new_database(server) as url:
        if case == "copy":
            target = "loadrepair.readings (meter_id, ts, value)"
            copy = f"\\copy {target} FROM '{folder}/in.csv' CSV HEADER"
            command = ["psql", "-X", "-v", "ON_ERROR_STOP=1", "-c", copy, url]
        else:
            path = folder / ("in.parquet" if case == "parquet" else "in.csv")
            command = [*LOADREPAIR, "ingest", str(path), "--database-url", url]
        costs = {case: run(command)}
        if case == "csv+again":
            costs = {"csv": costs[case], "csv again": run(command)}
        with connect(url) as connection:
            if scalar(connection, "SELECT count(*) FROM loadrepair.readings") != rows:
                raise SystemExit(f"{case} did not load every row.")
    return costs


def main() -> None:
    cases = ["copy", "csv", "csv+again", "parquet"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("server", help="URL of a PostgreSQL server, with the right to CREATEDB")
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--meters", type=int, default=2000)
    parser.add_argument("--by-time", action="store_true", help="order rows by time, not by meter")
    parser.add_argument("--cases", nargs="+", choices=cases, default=["copy", *cases[2:]])
    parser.add_argument("--repeats", type=int, default=1)
    args = parser.parse_args()
    rows = args.rows - args.rows % args.meters
    costs: dict[str, list[Cost]] = {}
    with TemporaryDirectory() as folder:
        for suffix in {"parquet" if case == "parquet" else "csv" for case in args.cases}:
            writer = pyarrow.csv.CSVWriter if suffix == "csv" else pyarrow.parquet.ParquetWriter
            with writer(f"{folder}/in.{suffix}", SCHEMA) as file:
                for batch in batches(rows, args.meters, args.by_time):
                    file.write_batch(batch)
        for case in args.cases * args.repeats:
            for name, cost in load(args.server, case, Path(folder), rows).items():
                costs.setdefault(name, []).append(cost)
    medians = {
        name: Cost(*map(statistics.median, zip(*runs, strict=True))) for name, runs in costs.items()
    }
    print(f"{rows:,} rows of {args.meters:,} meters")
    for name, cost in medians.items():
        copy = medians.get("copy")
        ratio = f"{copy.seconds / cost.seconds:.2f} of the speed of copy" if copy else ""
        each = " ".join(f"{one.seconds:.1f}" for one in costs[name])
        print(
            f"{name:10} {cost.seconds:6.1f} s ({each})  client {cost.cpu_seconds:5.1f} CPU s, "
            f"{cost.megabytes:4.0f} MB  {ratio}"
        )


if __name__ == "__main__":
    main()
