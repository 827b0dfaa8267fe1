"""Which models a meter's forecast uses, and with what share.

For `auto`, training decides this on the holdout and records it in the model's `scores`, so a
forecast does not have to backtest the network again.
"""

from loadrepair.errors import ModelError
from loadrepair.forecast.jobs import TRAINED, Job
from loadrepair.forecast.regression import Regression
from loadrepair.forecast.responses import EFFECT
from loadrepair.forecast.table import Grid, tested_lead
from loadrepair.forecast.trained import predict
from loadrepair.model import Model
from loadrepair.series import Series

# `auto` backtests a model of format 1 on these few days, as a network costs more than the rest.
NETWORK_BACKTEST_DAYS = 14


class ModelsInUse:
    """The models that serve one job. One that fails is dropped, with a warning."""

    def __init__(self, job: Job, history: Series, leads: range) -> None:
        self._is_auto, self._device, self._leads = job.method == "auto", job.models.device, leads
        self.by_kind: dict[str, Model] = {
            kind: model
            for kind in TRAINED
            if (model := job.models.by_kind.get(kind))
            and model.step == job.series.step
            and (kind == job.method or (self._is_auto and model.wins))
            and (kind == job.method or recorded_share(model, history) != 0)
        }
        self.shares = {kind: recorded_share(model, history) for kind, model in self.by_kind.items()}
        self.warnings: list[str] = []
        self._ahead: dict[str, Grid] = {}
        if job.method in TRAINED and not self.by_kind:
            self._warn(
                f"There is no {job.method} model for a step of {job.series.step} seconds. "
                "Train one with `loadrepair train`."
            )

    def forecasts(self, regression: Regression, lead: int, origins: int) -> dict[str, Grid]:
        """Each model's forecasts from the last `origins` rows, or from as few as `auto` needs."""
        forecasts = {}
        for kind, model in list(self.by_kind.items()):
            try:
                forecasts[kind] = self._forecast(model, regression, lead, origins)
            except ModelError as error:
                del self.by_kind[kind]
                self._warn(str(error))
        return forecasts

    def id_among(self, methods: list[str]) -> int | None:
        """The id of the first model that is one of these methods."""
        return next((m.model_id for kind, m in self.by_kind.items() if kind in methods), None)

    def _forecast(self, model: Model, regression: Regression, lead: int, origins: int) -> Grid:
        if self._is_auto and self.shares[model.kind] is not None:
            # Training has set its share, so it needs no backtest, and one call serves all leads.
            if model.kind not in self._ahead:
                self._ahead[model.kind] = predict(model, regression, self._leads, 1, self._device)
            return self._ahead[model.kind][self._leads.index(lead)]
        if self._is_auto:
            origins = NETWORK_BACKTEST_DAYS + tested_lead(lead)
        return predict(model, regression, [lead], origins, self._device)[0]

    def _warn(self, cause: str) -> None:
        self.warnings.append(f"{cause} The forecast was made without it.")


def recorded_share(model: Model, history: Series) -> float | None:
    """The model's share of the meter's forecast. A model of format 1 has no record of it.

    A meter that training never saw gets the fleet's share. A model that was scored only with
    weather gets none while the weather is missing.
    """
    scores = model.scores
    if "except_meters" not in scores:
        return None
    untested = EFFECT not in history.covariates and scores["with_weather"] == scores["meters"]
    return 0.0 if untested or history.meter_id in scores["except_meters"] else scores["weight"]
