"""The error of untrained forecasts by history, horizon and time of issue, and their speed.

python -m benchmarks.forecast_auto DATA_FOLDER
"""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.console import arguments, print_table
from benchmarks.datasets import DataSet, catalogue, is_usable, read_set
from loadrepair.clock import local_day, midnight
from loadrepair.forecast import HISTORY_DAYS, MAX_DAYS, MAX_HISTORY_DAYS, Job, forecast
from loadrepair.forecast.naive import NAIVE
from loadrepair.series import Series
from loadrepair.synthetic import generate_fleet

ISSUES, MOST_METERS, BATCH = 250, 25, 128


@dataclass(frozen=True)
class Case:
    history_days: float = HISTORY_DAYS
    days: int = 1
    hour: int = 0
    silent_days: int = 0


CASES = {
    "6 hours of history": Case(0.25),
    "3 days of history": Case(3),
    "14 days of history": Case(14),
    "28 days of history": Case(28),
    f"{HISTORY_DAYS} days of history": Case(),
    f"{MAX_HISTORY_DAYS} days of history": Case(MAX_HISTORY_DAYS),
    "Tomorrow, issued at noon": Case(days=2, hour=12),
    "Day 3": Case(days=3),
    f"Day {MAX_DAYS}": Case(days=MAX_DAYS),
    "Silent for 10 days": Case(silent_days=10),
}


def draw_days(folder: Path, name: str, spec: DataSet) -> list[tuple[Series, int]]:
    """Pairs of a meter and a day to forecast, drawn from the last fifth of its readings."""
    rng, fleet = np.random.default_rng(0), []
    for whole in read_set(folder, name, timezone=spec.timezone):
        stop = len(whole)
        if spec.until:
            stop = min(stop, whole.index(int(pd.Timestamp(spec.until, tz="UTC").timestamp())))
        series = whole.window(max(stop - spec.days * whole.per_day, 0), stop)
        if is_usable(series.values, series.per_day):
            fleet.append(series)
    pairs = [
        (series, day)
        for series in fleet[:MOST_METERS]
        for end in [local_day(series.end, series.timezone)]
        for day in range(end - len(series) // series.per_day // 5, end)
    ]
    return sorted((pairs[i] for i in rng.permutation(len(pairs))[:ISSUES]), key=lambda p: p[1])


def score(pairs: list[tuple[Series, int]], case: Case, method: str) -> tuple[float, float]:
    """The mean RMSE, in units of each meter's standard deviation, and the bands' coverage."""
    jobs, rows = [], []
    for series, day in pairs:
        issued_at = midnight(day + 1 - case.days, series.timezone) + 3600 * case.hour
        stop = series.index(issued_at) - case.silent_days * series.per_day
        history = series.window(max(stop - int(case.history_days * series.per_day), 0), stop)
        jobs.append(Job(history, issued_at, case.days, method))
    for (series, day), result in zip(pairs, forecast(jobs), strict=True):
        first, end = (series.index(midnight(d, series.timezone)) for d in (day, day + 1))
        truth = series.values[first:end]
        if len(result.value) and not np.isnan(truth).any():
            value, lower, upper = (
                each[-len(truth) :] for each in (result.value, result.lower, result.upper)
            )
            squared = np.mean((value - truth) ** 2) / np.nanvar(series.values)
            rows.append((series.meter_id, squared, np.mean((lower <= truth) & (truth <= upper))))
    table = pd.DataFrame(rows, columns=["meter", "squared", "covered"])
    return np.sqrt(table.groupby("meter").squared.mean()).mean(), table.covered.mean()


def cell(pairs: list[tuple[Series, int]], case: Case) -> str:
    error, coverage = score(pairs, case, "auto")
    best_naive = min(score(pairs, case, name)[0] for name in NAIVE)
    return f"{error / best_naive:.2f} ({coverage:.0%})"


def milliseconds(history_days: int, days: int, batch: int = BATCH) -> str:
    """CPU time per generated quarter-hourly meter. The best of three runs has warm caches."""
    jobs = [Job(series, series.end, days) for series in generate_fleet(BATCH, history_days)]
    timings = []
    for _ in range(3):
        began = time.process_time()
        for first in range(0, len(jobs), batch):
            forecast(jobs[first : first + batch])
        timings.append(time.process_time() - began)
    return f"{1000 * min(timings) / len(jobs):.1f}"


def main() -> None:
    folder = arguments(__doc__).data
    specs = catalogue(folder)
    columns = []
    for name, spec in specs.items():
        pairs = draw_days(folder, name, spec)
        columns.append([cell(pairs, case) for case in CASES.values()])
    print("Error relative to the best naive forecast from the same readings (band coverage)\n")
    print_table(["Case", *specs], zip(CASES, *columns, strict=True))
    horizons = (1, 2, MAX_DAYS)
    print("CPU milliseconds per meter\n")
    print_table(
        ["History, days", *(f"{days} ahead" for days in horizons), "2 ahead, one by one"],
        (
            [history, *(milliseconds(history, d) for d in horizons), milliseconds(history, 2, 1)]
            for history in (28, HISTORY_DAYS, MAX_HISTORY_DAYS)
        ),
    )


if __name__ == "__main__":
    main()
