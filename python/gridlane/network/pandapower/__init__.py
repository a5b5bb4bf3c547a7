"""From a pandapower network, through the per-unit case that its own `runpp` builds.

That keeps every element's model exactly pandapower's. Buses keep their indices as numbers, and the
buses that it adds (star points, the open ends of lines) follow them.
"""

from gridlane.network.pandapower.conversion import network_arguments
from gridlane.network.pandapower.json_files import from_json

__all__ = ["from_json", "network_arguments"]
