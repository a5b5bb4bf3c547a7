"""Data envelopment analysis: how well each unit turns inputs into outputs, against the best of the others."""

from gridlane.planning.dea.result import EfficiencyScores
from gridlane.planning.dea.study import dea

__all__ = ["EfficiencyScores", "dea"]
