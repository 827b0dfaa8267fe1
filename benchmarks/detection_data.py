"""What the detection benchmarks share: their arguments, real meters and Markdown tables."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from loadrepair.grid import infer_step
from loadrepair.series import Series


def arguments(description: str | None, plots: bool = False) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="folder of Parquet files: meter_id, ts, value")
    if plots:
        parser.add_argument("--plot", type=Path, help="write a figure to this PNG file")
    return parser.parse_args()


def read_set(folder: Path, name: str, last_days: int | None = None) -> list[Series]:
    """Every meter of a file. Detection uses no local time, so the zone is left as UTC."""
    path = folder / f"{name}.parquet"
    if not path.is_file():
        raise SystemExit(f"{path} does not exist. Give the folder that holds the data sets.")
    fleet = []
    for meter_id, rows in pd.read_parquet(path).sort_values("ts").groupby("meter_id"):
        stamps = rows.ts.dt.as_unit("s").astype("int64").to_numpy()
        if step := infer_step(stamps):
            values = np.full((stamps[-1] - stamps[0]) // step + 1, np.nan)
            values[(stamps - stamps[0]) // step] = rows.value
            series = Series(str(meter_id), int(stamps[0]), step, "UTC", values)
            first = max(len(series) - last_days * series.per_day, 0) if last_days else 0
            fleet.append(series.window(first, len(series)))
    return fleet


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()
