"""The network and the layout of its tables."""

from gridlane.network.model import Network

__all__ = ["Network"]
