"""Outages of branches and generators: in full AC, in DC, and as distribution factors."""

from gridlane.outages.analysis import contingency_analysis
from gridlane.outages.batch import contingency_batch
from gridlane.outages.batch_result import ContingencyBatch
from gridlane.outages.factors import lodf, ptdf
from gridlane.outages.lists import BusLoss, Outage
from gridlane.outages.reading import load_outages
from gridlane.outages.result import Contingencies

__all__ = [
    "BusLoss",
    "Contingencies",
    "ContingencyBatch",
    "Outage",
    "contingency_analysis",
    "contingency_batch",
    "load_outages",
    "lodf",
    "ptdf",
]
