"""The fleet, the scratch databases and the baselines that `benchmarks.fleet` measures with."""

import io
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import sqlalchemy
from psycopg.conninfo import make_conninfo

from loadrepair.series import DAY, Floats
from loadrepair.storage.binary import (
    COPY_HEADER,
    COPY_TRAILER,
    encode_seconds,
)
from loadrepair.storage.connection import Connection, connect
from loadrepair.storage.install import install
from loadrepair.synthetic import generate_fleet

STEP, PER_DAY, TIMEZONE = 900, 96, "Europe/Zurich"
# A local midnight in November 2018, the season of the Swiss readings.
LAST_DAY = 1_543_186_800

BARE = """
    CREATE TABLE bare (meter_id text, ts timestamptz, value float8, PRIMARY KEY (meter_id, ts));
    SELECT create_hypertable('bare', 'ts', chunk_time_interval => interval '30 days');
"""


def make_fleet(data: Path | None, meters: int, days: int) -> Floats:
    """Meters by days by slots, with two hours missing from a tenth of the day-blocks."""
    if data:
        table = pd.read_parquet(data / "swiss.parquet").pivot(
            index="meter_id", columns="ts", values="value"
        )
        homes = table.to_numpy()[:, : 49 * PER_DAY]
    else:
        homes = np.array([series.values for series in generate_fleet(400, 49, timezone=TIMEZONE)])
    # Longer histories repeat the seven weeks, so that all end on the same days.
    chosen_days = (np.arange(days) - days + 29) % 49
    values = homes.reshape(len(homes), 49, PER_DAY)[np.arange(meters) % len(homes)][:, chosen_days]
    rng = np.random.default_rng(0)
    # Drawn from the last day back, so that it is the same whatever the length of the history.
    flagged = (rng.random((days, meters)) < 0.1)[::-1].T
    for meter, day in zip(*np.nonzero(flagged), strict=True):
        first = rng.integers(1, PER_DAY - 9)
        values[meter, day, first : first + 8] = np.nan
    return values


def copy_payload(values: Floats, first_day: int) -> bytes:
    """Binary COPY input, meter by meter. `first_day` is the epoch second of the first slot."""
    flat = values.reshape(len(values), -1)
    meter, slot = np.nonzero(~np.isnan(flat))
    rows = np.empty(len(meter), ">i2,>i4,S8,>i4,>i8,>i4,>f8")
    names = np.array([meter_name(number) for number in range(len(values))], "S8")
    stamps = encode_seconds(first_day + slot * STEP)
    for field, column in zip(
        rows.dtype.names or (), (3, 8, names[meter], 8, stamps, 8, flat[meter, slot]), strict=True
    ):
        rows[field] = column
    return COPY_HEADER + rows.tobytes() + COPY_TRAILER


def meter_name(number: int) -> str:
    return f"m{number:07}"


def copy(connection: Connection, table: str, payload: bytes) -> None:
    statement = f"COPY {table} (meter_id, ts, value) FROM STDIN (FORMAT binary)"
    stream = io.BytesIO(payload)
    with connection.cursor().copy(statement.encode()) as target:
        while block := stream.read(1 << 17):
            target.write(block)


@contextmanager
def scratch_database(server_url: str, meters: int) -> Iterator[str]:
    name = f"loadrepair_benchmark_{uuid.uuid4().hex[:8]}"
    with connect(server_url) as admin:
        admin.execute(f"CREATE DATABASE {name}".encode())
        try:
            url = make_conninfo(server_url, dbname=name)
            if not install(url).hypertables:
                raise SystemExit("This benchmark needs TimescaleDB: see scripts/timescaledb.")
            with connect(url) as connection:
                connection.execute(BARE)
                connection.execute(
                    "INSERT INTO loadrepair.meters (meter_id, step, timezone) "
                    "SELECT unnest(%s::text[]), '15 minutes', %s",
                    [[meter_name(number) for number in range(meters)], TIMEZONE],
                )
                connection.execute(
                    "UPDATE loadrepair.schedules SET every = NULL WHERE task = 'train'"
                )
            yield url
        finally:
            admin.execute(f"DROP DATABASE {name} WITH (FORCE)".encode())


def pandas_script(url: str) -> None:
    """What a user would write instead: read all, interpolate, write the filled slots back."""
    engine = sqlalchemy.create_engine("postgresql+psycopg://", creator=lambda: connect(url))
    readings = pd.read_sql("SELECT meter_id, ts, value FROM bare", engine)
    wide = readings.pivot(index="ts", columns="meter_id", values="value").asfreq("15min")
    filled = wide.interpolate().where(wide.isna()).stack().dropna().rename("value")
    filled.reset_index().to_sql("filled", engine, index=False)
    engine.dispose()


def first_day(days: int) -> int:
    return LAST_DAY - (days - 1) * DAY
