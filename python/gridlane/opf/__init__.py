"""Optimal power flow by cone programming, checked by an AC power flow."""

from gridlane.opf.generators import add_generators
from gridlane.opf.limits import Violation
from gridlane.opf.result import OpfResult
from gridlane.opf.status import OpfStatus
from gridlane.opf.study import optimal_power_flow

__all__ = ["OpfResult", "OpfStatus", "Violation", "add_generators", "optimal_power_flow"]
