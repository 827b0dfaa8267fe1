"""Find and repair faults in meter readings, and forecast load.

The functions load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from loadrepair.errors import InputError, LoadRepairError, ModelError, ServiceError

if TYPE_CHECKING:
    from loadrepair.api import forecast_frame, repair_frame, run, trigger_repair

__all__ = [
    "InputError",
    "LoadRepairError",
    "ModelError",
    "ServiceError",
    "forecast_frame",
    "repair_frame",
    "run",
    "trigger_repair",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("loadrepair.api"), name)
