"""Studies of unbalanced feeders. `gridlane.power_flow` and its like hand a `Feeder` over to these."""

from gridlane.feeder.batch import FeederBatch, TimeSeries
from gridlane.feeder.bounds import FeederBounds
from gridlane.feeder.demand import shaped_powers
from gridlane.feeder.flow import FeederFlow
from gridlane.feeder.hosting import FeederHosting
from gridlane.feeder.many import time_series

__all__ = [
    "FeederBatch",
    "FeederBounds",
    "FeederFlow",
    "FeederHosting",
    "TimeSeries",
    "shaped_powers",
    "time_series",
]
