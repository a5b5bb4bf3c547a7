"""Power flow: one scenario, many scenarios, and the DC approximation."""

from gridlane.flow.batch import Batch
from gridlane.flow.dc import DcPowerFlow, dc_power_flow
from gridlane.flow.diagnosis import Diagnosis
from gridlane.flow.gradient import Gradient
from gridlane.flow.many import power_flow_batch
from gridlane.flow.matrices import LabelledMatrix, admittance_matrix
from gridlane.flow.single import PowerFlow, power_flow

__all__ = [
    "Batch",
    "DcPowerFlow",
    "Diagnosis",
    "Gradient",
    "LabelledMatrix",
    "PowerFlow",
    "admittance_matrix",
    "dc_power_flow",
    "power_flow",
    "power_flow_batch",
]
