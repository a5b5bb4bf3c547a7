"""Outages in a stream that is a series of power flows, as the published method assumes."""
