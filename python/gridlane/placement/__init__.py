"""Where to put distributed generation so that no bus stays under a voltage limit."""

from gridlane.placement.loop import place_generation
from gridlane.placement.result import Placement, PlacementEnd
from gridlane.placement.stages import Stage

__all__ = ["Placement", "PlacementEnd", "Stage", "place_generation"]
