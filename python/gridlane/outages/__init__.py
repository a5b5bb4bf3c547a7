"""Outages of branches and generators: in full AC, in DC, and as distribution factors."""

from gridlane.network.outages import BusLoss, Outage, PowerChange
from gridlane.outages.analysis import contingency_analysis
from gridlane.outages.batch import contingency_batch
from gridlane.outages.batch_result import ContingencyBatch
from gridlane.outages.factors import lodf, ptdf
from gridlane.outages.result import Contingencies

__all__ = [
    "BusLoss",
    "Contingencies",
    "ContingencyBatch",
    "Outage",
    "PowerChange",
    "contingency_analysis",
    "contingency_batch",
    "lodf",
    "ptdf",
]
