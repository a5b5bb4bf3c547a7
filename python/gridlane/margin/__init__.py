"""The margin to voltage collapse, by continuation power flow."""

from gridlane.margin.curve import Curve, CurveEnd
from gridlane.margin.outages import OutageMargins, outage_margins
from gridlane.margin.tracing import continuation

__all__ = ["Curve", "CurveEnd", "OutageMargins", "continuation", "outage_margins"]
