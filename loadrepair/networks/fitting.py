"""The one training loop: a schedule that ends with the time budget."""

import math
import time
from collections.abc import Callable

import torch

from loadrepair.model import Training
from loadrepair.networks.devices import mixed_precision
from loadrepair.networks.muon import Muon

WARM_UP = 0.03


class Budget:
    """The clock of one training run. Its stages each end at a share of the whole."""

    def __init__(self, training: Training) -> None:
        self.training = training
        self._began = time.monotonic()
        self._reported = 0.0

    @property
    def spent(self) -> float:
        return (time.monotonic() - self._began) / max(60 * self.training.minutes, 1e-9)

    def report(self, share: float) -> None:
        """Tell the user of progress, which never runs backwards or past the end."""
        self._reported = min(max(self._reported, share), 1.0)
        self.training.progress(self._reported)


def cosine(done: float) -> float:
    return 0.01 + 0.99 * math.cos(done * math.pi / 2) ** 2


def fit(
    network: torch.nn.Module,
    loss: Callable[[], torch.Tensor],
    budget: Budget,
    until: float = 0.9,
    rate: float = 2e-3,
    weight_decay: float = 0.01,
    optimiser: torch.optim.Optimizer | Muon | None = None,
    decay: Callable[[float], float] = cosine,
    enough: float = math.inf,
    gentle_steps: int = 1,
) -> int:
    """Minimise `loss`, which draws its own batch, until that share of the budget is spent.

    Takes at least one step and returns how many it took. An `optimiser` brings its own rates and
    weight decay. `decay` maps the share of the steps done to a factor on the rates. After
    `enough` steps it ends early. The rates reach their peak no sooner than `gentle_steps`.
    """
    parameters = [p for p in network.parameters() if p.requires_grad]
    optimiser = optimiser or torch.optim.AdamW(parameters, rate, weight_decay=weight_decay)
    rates = [group["lr"] for group in optimiser.param_groups]
    began, limit = budget.spent, budget.training.max_steps
    steps, done = 0, 0.0
    network.train()
    while True:
        ramp = min(1.0, 0.1 + done / WARM_UP, (steps + 1) / gentle_steps)
        for group, peak in zip(optimiser.param_groups, rates, strict=True):
            group["lr"] = peak * ramp * decay(done)
        with mixed_precision(parameters[0].device):
            value = loss()
        optimiser.zero_grad()
        value.backward()
        # One wild batch must not ruin the weights.
        if torch.nn.utils.clip_grad_norm_(parameters, 1.0).isfinite():
            optimiser.step()
        steps += 1
        timed = (budget.spent - began) / max(until - began, 1e-9)
        done = max(steps / limit if limit else timed, steps / enough)
        budget.report(min(began + (until - began) * done, until))
        if done >= 1 or timed >= 1:
            network.eval()
            return steps
