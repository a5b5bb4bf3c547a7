"""How much generation each bus can take before the first limit."""

from gridlane.hosting.result import HostingCapacity
from gridlane.hosting.study import hosting_capacity

__all__ = ["HostingCapacity", "hosting_capacity"]
