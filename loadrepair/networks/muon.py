"""Muon: momentum whose matrices are made orthogonal. It needs far fewer steps than Adam.

torch's own takes no convolution kernels, and works in bf16, which most CPUs only emulate.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

# A quintic that drives every singular value towards one (Jordan et al. 2024).
QUINTIC = (3.4445, -4.7750, 2.0315)
MOMENTUM = 0.9
SQUARES_MOMENTUM = 0.99


class Muon:
    """Steps have a root mean square near the rate. Vectors and thin matrices take Adam's.

    `parameters` may be groups with rates of their own, as for torch's optimisers. It is not one of
    those, because making the first of them imports the compiler, which takes seconds.
    """

    def __init__(self, parameters: Iterable[Any], rate: float, weight_decay: float = 0.0) -> None:
        given = list(parameters)
        groups = given if isinstance(given[0], dict) else [{"params": given}]
        self.param_groups: list[dict[str, Any]] = [
            {"lr": group.get("lr", rate), "params": list(group["params"])} for group in groups
        ]
        self._weight_decay = weight_decay
        self._state: dict[Tensor, dict[str, Any]] = {
            parameter: {} for group in self.param_groups for parameter in group["params"]
        }

    def zero_grad(self) -> None:
        for parameter in self._state:
            parameter.grad = None

    def step(self) -> None:
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    if parameter.ndim > 1:
                        parameter.data.mul_(1 - group["lr"] * self._weight_decay)
                    direction = self._direction(parameter.grad, self._state[parameter])
                    parameter.data.sub_(direction, alpha=group["lr"])

    @staticmethod
    def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
        if not state:
            state.update(mean=torch.zeros_like(gradient), squares=torch.zeros_like(gradient), n=0)
        mean = state["mean"].lerp_(gradient, 1 - MOMENTUM)
        if gradient.ndim > 1 and min(len(gradient), gradient[0].numel()) > 1:
            return _orthogonal(gradient.lerp(mean, MOMENTUM).flatten(1)).reshape(gradient.shape)
        state["n"] += 1
        squares = state["squares"].lerp_(gradient.square(), 1 - SQUARES_MOMENTUM)
        return mean / (squares / (1 - SQUARES_MOMENTUM ** state["n"])).sqrt_().add_(1e-10)


def _orthogonal(matrix: Tensor) -> Tensor:
    if len(matrix) > matrix.shape[1]:
        return _orthogonal(matrix.T).T
    a, b, c = QUINTIC
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = matrix.addmm(gram.addmm(gram, gram, beta=b, alpha=c), matrix, beta=a)
    return matrix * (0.3 * matrix.shape[1] ** 0.5)
