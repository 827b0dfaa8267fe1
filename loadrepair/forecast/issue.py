"""Issue forecasts: from a meter's readings to values and bands for the slots ahead."""

from collections.abc import Sequence

import numpy as np

from loadrepair.clock import local_day, midnight
from loadrepair.forecast.jobs import MAX_HISTORY_DAYS, Forecast, Job
from loadrepair.forecast.naive import NAIVE, naive
from loadrepair.forecast.table import positions, tabulate


def forecast(jobs: Sequence[Job]) -> list[Forecast]:
    return [_issue(job) for job in jobs]


def _issue(job: Job) -> Forecast:
    series, zone = job.series, job.series.timezone
    stop = midnight(local_day(job.issued_at, zone) + job.days, zone)
    ahead = series.window(series.index(job.issued_at), series.index(stop))
    past = series.with_values(
        series.values[: max((job.issued_at - series.start) // series.step, 0)]
    )
    table = tabulate(past, MAX_HISTORY_DAYS)
    method = job.method if job.method in NAIVE else "mean_7_days"
    if table is None or not len(ahead):
        return Forecast(job.issued_at, ahead.start, series.step, *np.zeros((3, 0)), method)
    row, column = np.divmod(np.maximum(positions(ahead) - table.end, 0), table.width)
    filled = np.nan_to_num(table.values)
    rows = np.stack([naive(method, filled, lead + 1)[-1] for lead in range(row[0], row[-1] + 1)])
    value = rows[row - row[0], column]
    value, lower, upper = table.in_meter_units(np.stack([value, value - 1, value + 1]))
    return Forecast(job.issued_at, ahead.start, series.step, value, lower, upper, method)
