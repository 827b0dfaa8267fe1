"""Turning the log's rows into batches of bounded size."""

from loadrepair.engine.case import LONGEST_LISTED_GAP
from loadrepair.engine.cleaning import BATCH_SLOTS, batch_size
from loadrepair.storage.queue import Change


def select_batch(
    job: str, candidates: dict[str, tuple[int, list[Change]]]
) -> dict[str, list[Change]]:
    if job == "forecast":
        return {meter_id: changes for meter_id, (_, changes) in candidates.items()}
    chosen = {m: _first_cluster(step, changes) for m, (step, changes) in candidates.items()}
    slots = [_span(changes) // candidates[m][0] + 1 for m, changes in chosen.items()]
    return dict(list(chosen.items())[: batch_size(slots)])


def _span(changes: list[Change]) -> int:
    return max(change.last for change in changes) - changes[0].first


def _first_cluster(step: int, changes: list[Change]) -> list[Change]:
    """The earliest changes that make one window. The rest wait for the next lease."""
    changes = sorted(changes, key=lambda change: change.first)
    end = changes[0].last
    for count, change in enumerate(changes[1:], 1):
        if (
            change.first - end > LONGEST_LISTED_GAP
            or change.last - changes[0].first > BATCH_SLOTS * step
        ):
            return changes[:count]
        end = max(end, change.last)
    return changes
