"""A whole file in memory, one set of arrays per meter."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from loadrepair.files.options import ReadOptions
from loadrepair.grid import infer_step
from loadrepair.series import Floats, Ints, Mask


@dataclass(eq=False)
class MeterReadings:
    meter_id: str
    step: int | None  # None for a lone reading.
    timezone: str
    unit: str
    stamps: Ints  # Interval starts in epoch seconds, ascending and distinct.
    values: Floats
    estimated: Mask
    register_stamps: Ints
    register_values: Floats


@dataclass
class Summary:
    meters: int

    def __str__(self) -> str:
        return f"{self.meters} meters"


def read_meters(path: str | Path, options: ReadOptions) -> tuple[list[MeterReadings], Summary]:
    read = pyarrow.parquet.read_table if str(path).endswith(".parquet") else pyarrow.csv.read_csv
    meters = meters_from_table(read(path), options)
    return meters, Summary(len(meters))


def meters_from_table(table: pa.Table, options: ReadOptions) -> list[MeterReadings]:
    frame = table.to_pandas().dropna().sort_values("ts")
    frame["ts"] = pd.to_datetime(frame.ts, utc=True).dt.as_unit("s").astype("int64")
    return [
        MeterReadings(
            str(name),
            infer_step(rows.ts.to_numpy()),
            options.timezone or "UTC",
            options.unit or "",
            rows.ts.to_numpy(),
            rows.value.to_numpy(np.float64),
            np.zeros(len(rows), np.bool_),
            np.zeros(0, np.int64),
            np.zeros(0),
        )
        for name, rows in frame.groupby(frame.meter_id.astype(str))
    ]
