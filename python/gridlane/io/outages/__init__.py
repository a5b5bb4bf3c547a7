"""Lists of outages, from `.con` files and from tables."""

from gridlane.io.outages.reading import load_outages

__all__ = ["load_outages"]
