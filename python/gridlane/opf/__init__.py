"""Optimal power flow: by an interior-point method, by cone programming, or in the DC model."""

from gridlane.opf.batch import optimal_power_flow_batch
from gridlane.opf.batch_result import OpfBatch
from gridlane.opf.generators import add_generators
from gridlane.opf.problem.limits import Violation
from gridlane.opf.problem.outcome import OpfStatus
from gridlane.opf.result import OpfResult
from gridlane.opf.secure.result import Security
from gridlane.opf.study import optimal_power_flow

__all__ = [
    "OpfBatch",
    "OpfResult",
    "OpfStatus",
    "Security",
    "Violation",
    "add_generators",
    "optimal_power_flow",
    "optimal_power_flow_batch",
]
