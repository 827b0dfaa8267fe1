"""The best estimate that needs no training."""

from collections.abc import Sequence

from loadrepair.repair.smoother import smooth
from loadrepair.series import Floats, Series


def estimate(fleet: Sequence[Series]) -> list[Floats]:
    """Each series with every NaN slot filled."""
    return [smooth(series) for series in fleet]
