"""PSS/E's files of networks: RAW, versions 23 to 36, and RAWX."""

from gridlane.io.psse.network import read_raw, read_rawx

__all__ = ["read_raw", "read_rawx"]
