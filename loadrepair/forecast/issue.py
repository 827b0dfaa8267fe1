"""Issue forecasts: from a meter's readings to values and bands for the slots ahead."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from loadrepair.clock import local_day, midnight
from loadrepair.errors import ModelError
from loadrepair.forecast.bands import band
from loadrepair.forecast.blend import blend
from loadrepair.forecast.gaps import fill_gaps
from loadrepair.forecast.jobs import MAX_HISTORY_DAYS, TRAINED, Forecast, Job
from loadrepair.forecast.naive import NAIVE, naive
from loadrepair.forecast.regression import Regression
from loadrepair.forecast.table import (
    LONGEST_TESTED_LEAD,
    Grid,
    Table,
    positions,
    tabulate,
    tested_lead,
)
from loadrepair.forecast.trained import predict
from loadrepair.model import Model
from loadrepair.series import Floats

# How many past days a method is tested on. A network costs more, so `auto` tries it on fewer.
BACKTEST_DAYS = 28
NETWORK_BACKTEST_DAYS = 14


def forecast(jobs: Sequence[Job]) -> list[Forecast]:
    """One forecast per job. It depends on that job alone, not on the rest of the batch."""
    return [_issue(job) for job in jobs]


def _issue(job: Job) -> Forecast:
    series, zone = job.series, job.series.timezone
    stop = midnight(local_day(job.issued_at, zone) + job.days, zone)
    ahead = series.window(series.index(job.issued_at), series.index(stop))
    past = series.values[: max((job.issued_at - series.start) // series.step, 0)]
    table = tabulate(series.with_values(past), MAX_HISTORY_DAYS)
    if table is None or not len(ahead):
        method = "regression" if job.method == "auto" else job.method
        value, lower, upper = np.zeros((3, 0))
        return Forecast(job.issued_at, ahead.start, series.step, value, lower, upper, method)

    # Within an hour that repeats, the clock can stand behind the last reading.
    row, column = np.divmod(np.maximum(positions(ahead) - table.end, 0), table.width)
    forecaster = _Forecaster(job, table, last_lead=int(row.max()) + 1)
    first = int(row.min())
    days = np.stack([forecaster.day(lead + 1) for lead in range(first, row.max() + 1)], axis=1)
    value, lower, upper = _keep_sign(table.in_meter_units(days[:, row - first, column]), past)
    used = [model.model_id for kind, model in forecaster.models.items() if kind in forecaster.used]
    return Forecast(
        job.issued_at,
        ahead.start,
        series.step,
        value,
        lower,
        upper,
        "+".join(forecaster.used),
        used[0] if used else None,
        forecaster.warnings,
    )


def _keep_sign(values: Floats, past: Floats) -> Floats:
    """A meter that has stayed on one side of zero is forecast to stay there."""
    if not (past < 0).any():
        return np.maximum(values, 0)
    return values if (past > 0).any() else np.minimum(values, 0)


class _Forecaster:
    """Forecasts one meter a row at a time, and notes which methods that took."""

    def __init__(self, job: Job, table: Table, last_lead: int) -> None:
        self.table, self.method, self.device = table, job.method, job.models.device
        self.most_origins = BACKTEST_DAYS + min(last_lead, LONGEST_TESTED_LEAD)
        self.filled = fill_gaps(table)
        self.used: list[str] = []
        self.warnings: list[str] = []
        self.models: dict[str, Model] = {
            kind: model
            for kind in TRAINED
            if (model := job.models.by_kind.get(kind))
            and model.step == job.series.step
            and (kind == job.method or (job.method == "auto" and model.wins))
        }
        if job.method in TRAINED and not self.models:
            self._fall_back(
                f"There is no {job.method} model for a step of {job.series.step} seconds. "
                "Train one with `loadrepair train`."
            )

    @cached_property
    def regression(self) -> Regression:
        return Regression(self.table, self.filled, self.most_origins)

    def day(self, lead: int) -> Grid:
        """The value, lower bound and upper bound of each column, `lead` rows ahead."""
        outcomes = self.table.outcomes(lead)[-BACKTEST_DAYS - tested_lead(lead) :]
        forecasts, names = self._rolling(lead, outcomes)
        self.used += [name for name in names if name not in self.used]
        return np.stack([forecasts[-1], *band(self.table, forecasts, outcomes, tested_lead(lead))])

    def _rolling(self, lead: int, outcomes: Grid) -> tuple[Grid, list[str]]:
        origins = len(outcomes)
        if self.method in NAIVE:
            return naive(self.method, self.filled, lead, origins), [self.method]
        if self.method == "regression":
            return self.regression.forecast(lead)[-origins:], [self.method]
        networks = self._networks(lead, origins)
        if self.method in networks:
            return networks[self.method], [self.method]
        naives = {name: naive(name, self.filled, lead, origins) for name in NAIVE}
        return blend(self.regression.forecast(lead)[-origins:], networks, naives, outcomes)

    def _networks(self, lead: int, origins: int) -> dict[str, Grid]:
        if self.method == "auto":
            origins = NETWORK_BACKTEST_DAYS + tested_lead(lead)
        networks = {}
        for kind, model in list(self.models.items()):
            try:
                networks[kind] = predict(model, self.regression, lead, origins, self.device)
            except ModelError as error:
                del self.models[kind]
                self._fall_back(str(error))
        return networks

    def _fall_back(self, cause: str) -> None:
        self.method = "auto"
        self.warnings.append(f"{cause} The forecast was made without it.")
