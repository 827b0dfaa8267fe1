"""Finds, for each meter of a batch, the few others whose innovations best explain its own."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from loadrepair.repair.smoother.calendar import daily_spread
from loadrepair.repair.smoother.seasonal import Draft
from loadrepair.series import DAY, Floats

# The constants below were chosen by hand during development on the public sets of docs/data.md.

MOST_PEERS = 8
# Innovations are compared slot by slot, and summed over blocks of these many hours.
BLOCK_HOURS = (1, 4, 16)
TILE_DAYS = 16
# A correlation counts by how far its chi-squared statistic exceeds this. Chance seldom does.
CHANCE = 15.0
LEAST_GAIN = 0.004  # About the share of variance explained, summed over the block sizes.
# One spike that two meters happen to share must not make them peers.
LARGEST_INNOVATION = 4.0


def choose_peers(drafts: Sequence[Draft]) -> list[list[int]]:
    """Return each meter's peers as positions in `drafts`, best first.

    Peers are picked by forward selection on the partial correlations of the innovations, so each
    adds something to those before it. The meters' slots must line up.
    """
    correlation, overlap, present = _compare(drafts)
    everyone = np.arange(len(drafts))
    # Forward selection for all meters at once. The axes are block size, meter and candidate.
    shared = correlation.copy()
    spare = np.ones_like(shared)
    present[everyone, everyone] = 0
    factors: list[Floats] = []
    peers: list[list[int]] = [[] for _ in drafts]
    for _ in range(MOST_PEERS):
        left = spare[:, everyone, everyone, None]
        explained = shared**2 / (np.maximum(spare, 0.01) * np.maximum(left, 0.01))
        gain = -np.log1p(-np.minimum(explained, 0.99)) - CHANCE / overlap
        gain = np.maximum(gain, 0).sum(0) * present
        best = gain.argmax(1)
        helped = gain[everyone, best] > LEAST_GAIN
        if not helped.any():
            break
        for meter in np.flatnonzero(helped):
            peers[meter].append(int(best[meter]))
        present[everyone, best] = 0
        present[~helped] = 0
        factor = correlation[:, best] - sum(f * f[:, everyone, best, None] for f in factors)
        factor /= np.sqrt(np.maximum(factor[:, everyone, best, None], 0.01))
        factors.append(factor)
        shared -= factor * factor[:, everyone, everyone, None]
        spare -= factor**2
    return peers


def _compare(drafts: Sequence[Draft]) -> tuple[Floats, Floats, Floats]:
    """Compare every pair of meters, and return three arrays.

    The first two give, for each block size and pair, the correlation and the number of blocks
    behind it. The third gives the share of one meter's wanted slots at which the other is measured.
    """
    step = drafts[0].frame.series.step
    tile = TILE_DAYS * DAY // step
    blocks = (1, *(_divisor(tile, hours * 3600 / step) for hours in BLOCK_HOURS))
    # Working through time in tiles keeps memory small when the meters cover different years.
    tiles = defaultdict(list)
    for meter, draft in enumerate(drafts):
        rows = _rows(draft)
        first = draft.frame.series.start // step
        for number in range(first // tile, (first + rows.shape[1] - 1) // tile + 1):
            at = number * tile - first
            tiles[number].append((meter, max(-at, 0), rows[:, max(at, 0) : at + tile]))

    products, energy, overlap = np.zeros((3, len(blocks), len(drafts), len(drafts)))
    present = np.zeros((len(drafts), len(drafts)))
    for parts in (parts for parts in tiles.values() if len(parts) > 1):
        # Only the blocks that hold readings are compared.
        whole = math.lcm(*blocks)
        low = min(at for _, at, _ in parts) // whole * whole
        high = -(-max(at + part.shape[1] for _, at, part in parts) // whole) * whole
        _, known, wanted = table = np.zeros((3, len(parts), high - low), np.float32)
        for row, (_, at, part) in enumerate(parts):
            table[:, row, at - low : at - low + part.shape[1]] = part
        pairs = np.ix_(*2 * [[meter for meter, _, _ in parts]])
        present[pairs] += wanted @ known.T
        for scale, block in enumerate(blocks):
            sums, covered = _block_means(table[:2], block)
            products[scale][pairs] += sums @ sums.T
            energy[scale][pairs] += sums**2 @ covered.T
            overlap[scale][pairs] += covered @ covered.T
    correlation = products / np.sqrt(energy * energy.transpose(0, 2, 1) + 1e-30)
    present /= np.maximum([[len(draft.frame.wanted)] for draft in drafts], 1)
    return correlation.clip(-1, 1), overlap + 1e-9, present


def _rows(draft: Draft) -> np.ndarray:
    """Return three rows by slot: the scaled innovation, and flags for measured and wanted."""
    frame = draft.frame
    rows = np.zeros((3, len(frame.series)), np.float32)
    rows[1] = frame.known[frame.cells]
    # Meters that are restless at the same hours would otherwise correlate by chance more often.
    days = frame.by_day(draft.process.innovations * frame.known)
    days /= np.sqrt(daily_spread(np.einsum("ds,ds->s", days, days)))
    innovations = days.ravel()[frame.cells]
    innovations /= math.sqrt(innovations @ innovations / len(innovations)) + 1e-30
    rows[0] = innovations.clip(-LARGEST_INNOVATION, LARGEST_INNOVATION)
    rows[2, frame.wanted] = 1
    return rows


def _block_means(rows: np.ndarray, block: int) -> np.ndarray:
    if block == 1:
        return rows
    return rows.reshape(*rows.shape[:-1], -1, block) @ np.full(block, 1 / block, rows.dtype)


def _divisor(number: int, near: float) -> int:
    return next(size for size in range(max(1, round(near)), number + 1) if number % size == 0)
