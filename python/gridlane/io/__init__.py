"""Reading and writing networks. Tables of other data go through `gridlane.io.tables`."""

from gridlane.io.networks import load, save

__all__ = ["load", "save"]
