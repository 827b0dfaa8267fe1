"""The import and the export channel of one connection, which power passes one way at a time."""

from collections.abc import Mapping, Sequence

import numpy as np

from loadrepair.series import Floats, Series

# A channel rests in at least this share of its slots, and flows in at least this share.
LEAST_SHARE = 0.03
# Two channels are a pair if one of them flows in this share of the slots, and if their overlap is
# at most MOST_OVERLAP. The overlap is the sum of min(a, b) over the smaller channel's energy.
EITHER_FLOWS, MOST_OVERLAP = 0.95, 0.1
# Below this overlap, a reading on one channel means that the other one rested.
EXCLUSIVE_OVERLAP = 0.02
# A pair is recognised from at least this many days of common readings.
FEWEST_DAYS = 2
# Outside a batch, a partner is sought among this many ids on either side, and by CHANNEL_WORDS.
NEIGHBOURS = 2
# Words that tell the two channels' ids apart.
CHANNEL_WORDS = (
    ("import", "export"),
    ("imp", "exp"),
    ("delivered", "received"),
    ("consumption", "generation"),
    ("consumption", "production"),
    ("e1", "b1"),
    ("1.8.0", "2.8.0"),
    ("1.29.0", "2.29.0"),
)


def may_be_channel(series: Series) -> bool:
    zeros, known = np.count_nonzero(series.values == 0), np.count_nonzero(~np.isnan(series.values))
    return bool(known and LEAST_SHARE <= zeros / known <= 1 - LEAST_SHARE)


def mirrored_ids(meter_id: str) -> list[str]:
    """The ids that the other channel would have by the common ways of naming them."""
    swaps = [(a, b) for pair in CHANNEL_WORDS for a, b in (pair, pair[::-1])]
    spellings = [(style(a), style(b)) for a, b in swaps for style in (str, str.upper, str.title)]
    return sorted({meter_id.replace(a, b) for a, b in spellings if a in meter_id})


def find_partner(
    own: Series, candidates: Sequence[Series], declared: Mapping[str, str]
) -> Series | None:
    """The declared other channel, or else the candidate that complements `own` best."""
    others = [s for s in candidates if s.meter_id != own.meter_id and _lines_up(own, s)]
    if own.meter_id in declared:
        return next((s for s in others if s.meter_id == declared[own.meter_id]), None)
    scored = [(overlap(own, s), s) for s in others if s.meter_id not in declared]
    least, best = min(scored, key=lambda pair: pair[0], default=(np.inf, None))
    return best if least <= MOST_OVERLAP else None


def overlap(own: Series, other: Series, either_flows: float = EITHER_FLOWS) -> float:
    """How much the two flow at once; infinite if they are unlike one connection's channels."""
    a, b = abs(own.values), abs(aligned(other, own))
    total = a + b
    both = ~np.isnan(total)
    count = np.count_nonzero(both)
    if count < FEWEST_DAYS * own.per_day or np.count_nonzero(total > 0) / count < either_flows:
        return np.inf
    a, b = a[both], b[both]
    smaller = min(a.sum(), b.sum())
    return float(np.minimum(a, b).sum() / smaller) if smaller else np.inf


def aligned(other: Series, grid: Series) -> Floats:
    """The other series' values in the slots of `grid`."""
    first = other.index(grid.start)
    return other.window(first, first + len(grid)).values


def net_out(own: Floats, other: Floats, settled: Floats) -> Floats:
    """One channel's estimates, after the other's are taken off them.

    `other` holds the other channel's fresh estimates, and `settled` its values that will not
    change. Both are NaN where there is none.
    """
    left = np.maximum(abs(own) - np.nan_to_num(abs(other)), 0)
    return np.where(abs(settled) > 0, 0, np.sign(own) * left) + 0.0


def _lines_up(one: Series, other: Series) -> bool:
    return one.step == other.step and (one.start - other.start) % one.step == 0
