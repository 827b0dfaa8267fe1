"""What a network is asked to repair in one meter, and that meter's scale."""

import numpy as np

from loadrepair.series import Floats, Mask, Series

# A hidden reading can lie any distance from the others, but its square must fit in a float32.
FURTHEST = 1e6


class Scale:
    """To standard deviations about the mean, without overflow. Needs one reading."""

    def __init__(self, values: Floats) -> None:
        readings = values[~np.isnan(values)]
        self.low, self.high = float(readings.min()), float(readings.max())
        self._size = max(-self.low, self.high) or 1.0
        readings /= self._size
        self._mean, self._deviation = float(readings.mean()), float(readings.std()) or 1.0
        self.deviation = self._deviation * self._size

    def standard(self, values: Floats) -> Floats:
        return ((values / self._size - self._mean) / self._deviation).clip(-FURTHEST, FURTHEST)


class Task:
    """`start` is the untrained estimate of every slot. The answer is one value per wanted slot."""

    def __init__(self, series: Series, start: Floats, wanted: Mask) -> None:
        self.series, self.start, self.wanted = series, start, wanted
        self.scale = Scale(series.values)
