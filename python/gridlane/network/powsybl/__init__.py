"""From a pypowsybl network, with the element models and the default settings of its OpenLoadFlow."""

import warnings
from importlib.metadata import version
from typing import Any

import numpy as np

from gridlane._base.errors import InputError, listed
from gridlane._base.unmodelled import unmodelled
from gridlane.network import columns as col
from gridlane.network.building import BASE_MVA, connected_parts
from gridlane.network.powsybl.branches import branch_fields
from gridlane.network.powsybl.buses import Buses, add_loads, add_shunts
from gridlane.network.powsybl.units import generator_fields


def _arguments(network: Any) -> dict[str, Any]:
    if len(converters := network.get_dc_nodes()):
        unmodelled("dcgrids", f"the detailed DC grid (nodes {listed(converters.index)}) is not modelled")
    buses = Buses(network)
    branches = branch_fields(network, buses)
    add_loads(network, buses)
    shunts = add_shunts(network, buses)
    units = generator_fields(network, buses, lambda: connected_parts(len(buses.names), branches["branch"]))
    areas = network.get_areas().query("area_type == 'ControlArea'")
    members = network.get_areas_voltage_levels()
    numbers = dict(zip(areas.index, range(1, len(areas) + 1), strict=True))
    area_of = {level: numbers[area] for area, level in members.voltage_level_id.items() if area in numbers}
    bus = buses.table()
    bus[:, col.BUS_AREA] = [area_of.get(level, len(areas) + 1) for level in buses.levels]
    return {
        **{"name": network.name or network.id, "base_mva": BASE_MVA, "bus": bus, "bus_names": buses.names},
        **{"auxiliary_buses": np.arange(len(bus)) >= buses.own, "switched_shunts": shunts},
        "area_schedules": np.column_stack([[*numbers.values()], -areas.interchange_target.fillna(0)]),
        "area_names": tuple(areas.index),
        **{"source_tool": "pypowsybl", "default_q_limits": "all", "default_p_limits": True},
        **branches,
        **units,
    }


def network_arguments(network: Any) -> dict[str, Any]:
    if not hasattr(network, "get_2_windings_transformers"):
        raise InputError(f"from_pypowsybl takes a pypowsybl network, not a {type(network).__name__}")
    if tuple(map(int, version("pypowsybl").split(".")[:2])) < (1, 17):
        raise InputError("gridlane needs pypowsybl 1.17 or later: pip install --upgrade pypowsybl")
    was_per_unit, network.per_unit = network.per_unit, False  # some tables are in physical units regardless
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Column .* is deprecated", DeprecationWarning)
            return _arguments(network)
    finally:
        network.per_unit = was_per_unit
