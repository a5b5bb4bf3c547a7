"""Planning of feeders: trunks between substations, and laterals to every load."""

from gridlane.planning.area import Area
from gridlane.planning.plan import FeederPlan
from gridlane.planning.reading import load_area
from gridlane.planning.study import plan_feeders
from gridlane.planning.transfer import MinimumLossFlow, TransferStatus, minimum_loss_flow

__all__ = [
    "Area",
    "FeederPlan",
    "MinimumLossFlow",
    "TransferStatus",
    "load_area",
    "minimum_loss_flow",
    "plan_feeders",
]
