"""The dispatch that also keeps the limits after outages."""
