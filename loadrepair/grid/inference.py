"""Inferring a meter's step and offset from its stamps, for files and the database alike."""

import numpy as np

from loadrepair.series import STEPS, Ints

# A reading that is stamped less than this many seconds from a slot's start belongs to that slot.
# The SQL function _jitter has the same value.
JITTER = 30
# The step of a meter that has only irregular, daily or monthly register reads.
PROFILE_STEP = 3600

# The following were chosen by hand. A step must divide at least half of the distances between
# stamps, and one that divides most of them is preferred to a commoner one that does not.
HALF, MOST = 0.5, 0.8
# A finer step is considered if it is at least this frequent, relative to the commonest distance.
FINER_SHARE = 0.25
# Stamps that typically miss the whole minute by more seconds than this are irregular.
TYPICAL_JITTER = 10


def infer_step(stamps: Ints) -> int | None:
    """The step in seconds that ascending, distinct stamps show, or None if they show none.

    It is the commonest distance between stamps that is a valid step. Where many readings are
    missing, the commonest distance can be a multiple of the step, so a finer one that explains
    most distances is preferred. Stamps may be a few seconds off.
    """
    return _step_explaining(np.unique(without_jitter(stamps)), HALF)


def infer_offset(stamps: Ints, step: int) -> int:
    """Seconds by which most stamps lie after a whole multiple of `step` since the epoch."""
    counts = np.bincount(stamps % step, minlength=1)
    if counts.max() < MOST * len(stamps):
        counts = np.bincount(without_jitter(stamps) % step, minlength=1)
    return int(counts.argmax())


def without_jitter(stamps: Ints) -> Ints:
    """The stamps rounded to the minute if they scatter a few seconds around it, else unchanged."""
    seconds = stamps % 60
    if not seconds.any():
        return stamps
    counts = np.bincount(seconds)
    is_steady = counts.max() >= MOST * len(stamps)
    if not is_steady:
        is_near = np.median(np.minimum(seconds, 60 - seconds)) <= TYPICAL_JITTER
        # Stamps of a step such as 90 seconds are exact without being on the minute.
        exact = _step_explaining(np.unique(stamps), MOST)
        if not is_near or (exact is not None and exact % 60):
            return stamps
    usual = int(counts.argmax()) if is_steady else 0
    return (stamps - usual + 30) // 60 * 60 + usual


def snap(stamps: Ints, step: int, offset: int, jitter: int = JITTER) -> Ints:
    """Move each stamp that is less than `jitter` from a slot's start onto it.

    Where several stamps are near one slot, only the nearest moves, so an exact one keeps its slot.
    The arguments may be in any one unit of time.
    """
    # Whole division is several times faster than a remainder.
    error = stamps - offset - (stamps - offset + step // 2) // step * step
    if not error.any():
        return stamps
    near = np.flatnonzero(np.abs(error) < jitter)
    near = near[np.argsort(np.abs(error[near]), kind="stable")]
    _, nearest = np.unique(stamps[near] - error[near], return_index=True)
    return np.where(np.isin(stamps, stamps[near[nearest]]), stamps - error, stamps)


def _step_explaining(stamps: Ints, least_share: float) -> int | None:
    distances, counts = np.unique(np.diff(stamps), return_counts=True)
    valid = np.isin(distances, STEPS)
    if not valid.any():
        return None
    commonest = int(distances[valid][counts[valid].argmax()])

    def share(step: int) -> float:
        return float(counts[distances % step == 0].sum() / counts.sum())

    finer = valid & (commonest % distances == 0) & (counts >= FINER_SHARE * counts[valid].max())
    for step in distances[finer].tolist():
        if share(step) >= MOST:
            return int(step)
    return commonest if share(commonest) >= least_share else None
