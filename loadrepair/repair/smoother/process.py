"""A stationary Gaussian process fitted to a frame: its gap values and its backtest errors."""

from functools import cached_property

from scipy.fft import rfft

from loadrepair.repair.frame import Frame
from loadrepair.repair.smoother.whitener import Waves, Whitener
from loadrepair.series import Floats, Ints


class Process:
    """A Gaussian process fitted to `start`, which has a rough value in every cell.

    `filled` is `start` with the likeliest values in the unknown cells. Passing a `whitener` saves
    fitting a new one.
    """

    def __init__(self, frame: Frame, start: Floats, whitener: Whitener | None = None) -> None:
        self.frame = frame
        self.waves = _centred(start)
        self.whitener = whitener or Whitener(frame, self.waves)
        self.filled = start.copy()
        if len(frame.unknown):
            self.filled[frame.unknown] -= self.whitener.excess(
                self.whitener.innovations(self.waves)
            )
            self.waves = _centred(self.filled)

    @cached_property
    def innovations(self) -> Floats:
        return self.whitener.innovations(self.waves)

    def errors(self, cells: Ints, open_ended: bool = False) -> Floats:
        """The estimate minus the value, had each row of consecutive `cells` been hidden alone.

        This has a closed form, so a backtest needs no second solve. Nothing is known after an
        open-ended row, whose errors are those of a forecast.
        """
        if open_ended:
            return -self.whitener.forecast_errors(self.innovations[cells])
        return -self._gradient[cells] @ self.whitener.covariance(cells.shape[1])

    def column_errors(self, cells: Ints) -> Floats:
        """The same for enclosed columns of cells, which may pass the ring's end."""
        return -self.whitener.covariance(cells.shape[-2]) @ self._gradient.take(cells, mode="wrap")

    @cached_property
    def _gradient(self) -> Floats:
        return self.whitener.gradient(self.innovations)


def _centred(values: Floats) -> Waves:
    waves = rfft(values)
    waves[0] = 0
    return waves
