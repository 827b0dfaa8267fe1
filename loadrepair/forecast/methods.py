"""Runs the method that a stack of jobs asks for, and returns their forecasts slot by slot."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loadrepair.forecast.bands import guessed_reach, quantiles
from loadrepair.forecast.blend import blend
from loadrepair.forecast.gaps import fill_gaps
from loadrepair.forecast.jobs import BACKTEST_DAYS
from loadrepair.forecast.naive import NAIVE, naive
from loadrepair.forecast.regression import Regression
from loadrepair.forecast.table import LONGEST_TESTED_LEAD, Grid, stacked, tested_lead
from loadrepair.forecast.tasks import Task
from loadrepair.forecast.usage import ModelsInUse
from loadrepair.series import Floats


@dataclass(eq=False)
class Prediction:
    """A method's forecast in the meter's unit. The last axis of each array is the slots ahead."""

    value: Floats
    quantiles: Floats  # By probability.
    errors: Floats  # By backtest day; NaN where that day was not scored.
    methods: list[str]
    model_id: int | None
    warnings: list[str]


def run_method(tasks: Sequence[Task]) -> list[Prediction]:
    """Forecast the slots ahead of the tasks of one stack."""
    first = tasks[0]
    leads = range(first.leads.min(), first.leads.max() + 1)
    forecaster = Forecaster(tasks, leads)
    days = np.concatenate([forecaster.day(lead) for lead in leads], axis=-1)
    slots = days.take(first.places - (leads[0] - 1) * first.table.width, axis=-1)
    predictions = []
    for task, own, used, models in zip(
        tasks, slots, forecaster.used, forecaster.models, strict=True
    ):
        values = task.table.in_meter_units(own[:-BACKTEST_DAYS])
        with np.errstate(over="ignore"):
            errors = own[-BACKTEST_DAYS:].astype(np.float64) * task.table.spread
            errors *= task.table.magnitude
        predictions.append(
            Prediction(values[0], values[1:], errors, used, models.id_among(used), models.warnings)
        )
    return predictions


class Forecaster:
    """Forecasts a stack of meters a row at a time, and notes which methods each one took."""

    def __init__(self, tasks: Sequence[Task], leads: range) -> None:
        self.tasks, self.leads = tasks, leads
        self.method, self.probabilities = tasks[0].job.method, tasks[0].probabilities
        self.table = stacked([task.table for task in tasks])
        self.filled = fill_gaps(self.table)
        self.guesses = np.array([guessed_reach(task.table) for task in tasks])
        self.models = [ModelsInUse(task.job, task.modelled, leads) for task in tasks]
        self.used: list[list[str]] = [[] for _ in tasks]

    @cached_property
    def regression(self) -> Regression:
        origins = BACKTEST_DAYS + min(self.leads[-1], LONGEST_TESTED_LEAD)
        return Regression(self.table, self.filled, origins)

    def day(self, lead: int) -> Grid:
        """The row that lies `lead` rows ahead: its value, its quantiles, and its backtest errors.

        Each meter has these in that order, with BACKTEST_DAYS rows of errors.
        """
        tested = tested_lead(lead)
        outcomes = self.table.outcomes(lead)[:, -BACKTEST_DAYS - tested :]
        forecasts, methods = self._rolling(lead, outcomes)
        for used, names in zip(self.used, methods, strict=True):
            used += [name for name in names if name not in used]
        bounds, errors = quantiles(forecasts, outcomes, tested, self.probabilities, self.guesses)
        errors = errors[:, :-tested]
        padded = np.full((len(errors), BACKTEST_DAYS, self.table.width), np.nan, np.float32)
        padded[:, BACKTEST_DAYS - errors.shape[1] :] = errors
        # Rolled so that the same row of successive leads holds the errors of successive days.
        return np.hstack([forecasts[:, -1:], bounds, np.roll(padded, -lead, axis=1)])

    def _rolling(self, lead: int, outcomes: Grid) -> tuple[Grid, list[list[str]]]:
        origins, as_asked = outcomes.shape[1], [[self.method] for _ in self.tasks]
        if self.method in NAIVE:
            return naive(self.method, self.filled, lead, origins), as_asked
        regression = self.regression.forecast(lead)[:, -origins:]
        if self.method == "regression":
            return regression, as_asked
        networks = [self._networks(meter, lead, origins) for meter in range(len(self.tasks))]
        # A network that is asked for by name stands alone, unless it failed.
        alone = [own.pop(self.method, None) for own in networks]
        naives = {name: naive(name, self.filled, lead, origins) for name in NAIVE}
        shares = [models.shares for models in self.models]
        forecasts, methods = blend(regression, networks, naives, outcomes, shares)
        for meter, network in enumerate(alone):
            if network is not None:
                forecasts[meter], methods[meter] = network, as_asked[meter]
        return forecasts, methods

    def _networks(self, meter: int, lead: int, origins: int) -> dict[str, Grid]:
        models = self.models[meter]
        if not models.by_kind:
            return {}
        regression = self.regression.of_meter(meter, self.tasks[meter].table, self.leads)
        return models.forecasts(regression, lead, origins)
