"""Working out a meter's grid of slots from its stamps."""

import numpy as np

from loadrepair.series import STEPS, Ints


def infer_step(stamps: Ints) -> int | None:
    """The usual distance of ascending, distinct stamps in seconds; None if it is no valid step."""
    distances, counts = np.unique(np.diff(stamps), return_counts=True)
    valid = np.isin(distances, STEPS)
    if not valid.any():
        return None
    step = int(distances[valid][counts[valid].argmax()])
    # Where many readings are missing, a multiple of the step can be the commonest distance.
    finer = valid & (step % distances == 0) & (counts >= 0.25 * counts[valid].max())
    for candidate in (*distances[finer], step):
        if counts[distances % candidate == 0].sum() >= 0.8 * counts.sum():
            return int(candidate)
    return step if counts[distances % step == 0].sum() >= 0.5 * counts.sum() else None


def infer_offset(stamps: Ints, step: int) -> int:
    """Seconds by which most stamps lie after a whole multiple of `step` since the epoch."""
    return int(np.bincount(stamps % step, minlength=1).argmax())
