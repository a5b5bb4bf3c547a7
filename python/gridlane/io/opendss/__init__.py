"""OpenDSS scripts, read through the OpenDSS engine of dss-python."""

from gridlane.io.opendss.feeder import load_feeder

__all__ = ["load_feeder"]
