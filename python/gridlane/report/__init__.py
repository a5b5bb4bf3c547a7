"""Every study that suits a network, on one self-contained page."""

from gridlane.report.result import Report
from gridlane.report.studies import DEFAULT_CRITERIA, study

__all__ = ["DEFAULT_CRITERIA", "Report", "study"]
