"""A stationary Gaussian process fitted to a frame: its gap values and its backtest errors."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, rfft

from loadrepair.repair.frame import Frame
from loadrepair.repair.smoother.whitener import Waves, Whitener, fit_whiteners
from loadrepair.series import Floats, Ints

# Frames of one shape are transformed together, which takes under half the time. A stack of up to
# this many cells still fits in the processor's cache.
STACK_CELLS = 60_000


class Start(NamedTuple):
    """A rough value for every cell of a frame. Giving a `whitener` saves fitting a new one."""

    frame: Frame
    values: Floats
    whitener: Whitener | None = None


@dataclass(eq=False)
class Process:
    """A Gaussian process. `filled` is its start with the likeliest values in the unknown cells."""

    frame: Frame
    whitener: Whitener
    filled: Floats
    waves: Waves
    innovations: Floats
    gradient: Floats  # Of half the sum of squared innovations, by each cell.

    def errors(self, cells: Ints, open_ended: bool = False) -> Floats:
        """The estimate minus the value, had each row of consecutive `cells` been hidden alone.

        This has a closed form, so a backtest needs no second solve. Nothing is known after an
        open-ended row, whose errors are those of a forecast.
        """
        if open_ended:
            return -self.whitener.forecast_errors(self.innovations[cells])
        return -self.gradient[cells] @ self.whitener.covariance(cells.shape[1])

    def column_errors(self, cells: Ints) -> Floats:
        """The same for enclosed columns of cells, which may pass the ring's end."""
        return -self.whitener.covariance(cells.shape[-2]) @ self.gradient.take(cells, mode="wrap")


def fit_process(frame: Frame, values: Floats, whitener: Whitener | None = None) -> Process:
    return fit_processes([Start(frame, values, whitener)])[0]


def fit_processes(starts: Sequence[Start]) -> list[Process]:
    """The process of each start, in the same order."""
    alike = defaultdict(list)
    for number, (frame, _, whitener) in enumerate(starts):
        alike[len(frame), frame.per_day, whitener is None].append(number)
    processes: dict[int, Process] = {}
    for (size, *_), numbers in alike.items():
        at_once = max(STACK_CELLS // size, 1)
        for stack in (numbers[at : at + at_once] for at in range(0, len(numbers), at_once)):
            processes.update(zip(stack, _fit_stack([starts[n] for n in stack]), strict=True))
    return [processes[number] for number in range(len(starts))]


def _fit_stack(starts: Sequence[Start]) -> list[Process]:
    frames, filled = [start.frame for start in starts], np.array([start.values for start in starts])
    waves, size = _centred(filled), filled.shape[1]
    whiteners = [s.whitener for s in starts if s.whitener] or fit_whiteners(frames, waves)
    response = np.array([whitener.response for whitener in whiteners])
    active = np.array([frame.active for frame in frames])
    innovations = irfft(waves * response, size) * active
    for frame, whitener, values, own in zip(frames, whiteners, filled, innovations, strict=True):
        if len(frame.unknown):
            values[frame.unknown] -= whitener.excess(own)
    if any(len(frame.unknown) for frame in frames):
        waves = _centred(filled)
        innovations = irfft(waves * response, size) * active
    gradient = irfft(rfft(innovations) * response.conj(), size)
    rows = zip(frames, whiteners, filled, waves, innovations, gradient, strict=True)
    return [Process(*row) for row in rows]


def _centred(rows: Floats) -> Waves:
    waves = rfft(rows)
    waves[:, 0] = 0
    return waves
