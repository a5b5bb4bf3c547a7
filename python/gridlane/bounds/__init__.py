"""Bounds on the bus voltages when generation or load misses its forecast."""

from gridlane.bounds.projection import Projection
from gridlane.bounds.result import VoltageBounds
from gridlane.bounds.sampling import Samples
from gridlane.bounds.study import voltage_bounds
from gridlane.bounds.uncertainty import Ellipsoid

__all__ = ["Ellipsoid", "Projection", "Samples", "VoltageBounds", "voltage_bounds"]
