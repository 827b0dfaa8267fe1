"""The HTML report."""

from loadrepair.report.page import write_report

__all__ = ["write_report"]
