"""Estimates for missing readings, with 90% bands. Array code: it knows no database."""

from loadrepair.repair.filling import METHODS, fill
from loadrepair.repair.job import Fill, Job, Score

__all__ = ["METHODS", "Fill", "Job", "Score", "fill"]
