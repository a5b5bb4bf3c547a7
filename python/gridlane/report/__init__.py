"""Every study that applies to a network, on one self-contained page."""

from gridlane.report.result import Report
from gridlane.report.studies import study

__all__ = ["Report", "study"]
