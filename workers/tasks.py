"""The tasks. Each is safe to lose, and safe to deliver twice."""

from typing import Any

from celery import shared_task

from loadrepair.errors import LoadRepairError
from loadrepair.pipeline import draining, training, upkeep

from .app import REPAIR_TASK
from .process import session

# These are logged as one line, with no traceback.
EXPECTED = (LoadRepairError,)


@shared_task(name=REPAIR_TASK, ignore_result=False, throws=EXPECTED)
def repair(meter_ids: list[str] | None = None, timeout: float = 3600) -> dict[str, Any]:
    """Returns once all readings committed before it, of these meters or all, are processed."""
    return draining.repair_now(session(), meter_ids, timeout)


@shared_task(name="loadrepair.work", throws=EXPECTED)
def work(lane: str) -> None:
    draining.work_a_while(session(), lane)


@shared_task(name="loadrepair.upkeep", throws=EXPECTED)
def keep_up() -> None:
    upkeep.run_due(session().connection)


@shared_task(name="loadrepair.train", throws=EXPECTED)
def train() -> None:
    training.train_if_due(session())
