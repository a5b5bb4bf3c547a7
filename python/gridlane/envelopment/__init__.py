"""Data envelopment analysis: how well each unit turns inputs into outputs, against the best of the others."""

from gridlane.envelopment.result import EfficiencyScores
from gridlane.envelopment.study import dea

__all__ = ["EfficiencyScores", "dea"]
