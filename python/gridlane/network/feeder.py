"""`Feeder`: an unbalanced distribution network."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from gridlane import _core
from gridlane._base.types import Bools, Floats, Ints
from gridlane.network.circuit import Circuit
from gridlane.network.shapes import Year


@dataclass(frozen=True, eq=False, repr=False)
class Feeder:
    """A network with a node for each conductor of each bus, as `load_feeder` reads it.

    It is immutable, pickles, and is safe to share between threads. Names are in lower case.
    """

    name: str
    bus_names: tuple[str, ...]
    bus_xy: Floats
    """(buses, 2); NaN where the script gives no coordinates."""
    bus_distance: Floats
    """Along the lines from the nearest source, in `distance_unit`."""
    distance_unit: str
    node_bus: Ints
    node_conductor: Ints
    node_base_kv: Floats
    """From line to neutral."""
    vm_min_pu: float
    """The script's normal limits, with `vm_max_pu`."""
    vm_max_pu: float

    branch_names: tuple[str, ...]
    """Lines and transformers, with their class: "line.650632"."""
    branch_buses: Ints
    """(branches, 2): the rows of the buses at the first two terminals."""
    branch_rating_a: Floats
    """Infinite where there is none."""

    load_names: tuple[str, ...]
    load_p_mw: Floats
    load_q_mvar: Floats
    gen_names: tuple[str, ...]
    """Generators, then PV systems."""
    gen_p_mw: Floats
    """For an inverter with curves, the power that it has available."""
    gen_q_mvar: Floats
    gen_mvar_per_mw: Floats
    """NaN for a unit whose reactive power does not follow its active power."""

    regulator_names: tuple[str, ...]
    capacitor_names: tuple[str, ...]
    capacitor_on: Bools

    circuit: Circuit
    year: Year

    def __post_init__(self) -> None:
        for field in fields(self):
            if not field.name.endswith("_names"):
                _freeze(getattr(self, field.name))

    def __reduce__(self) -> tuple[Any, ...]:
        return Feeder, tuple(getattr(self, field.name) for field in fields(self))

    def __repr__(self) -> str:
        return f"Feeder {self.name}: {', '.join(self.sizes())}"

    def sizes(self) -> list[str]:
        """Such as '130 buses' and '7 regulators'."""
        counts = {
            ("bus", "buses"): len(self.bus_names),
            ("node", "nodes"): len(self.node_bus),
            ("load", "loads"): len(self.load_names),
            ("generator", "generators"): len(self.gen_names),
            ("regulator", "regulators"): len(self.regulator_names),
            ("capacitor", "capacitors"): len(self.capacitor_names),
        }
        return [f"{count:,} {words[count > 1]}" for words, count in counts.items() if count]

    @cached_property
    def node_names(self) -> tuple[str, ...]:
        """Bus and conductor: "675.1"."""
        pairs = zip(self.node_bus.tolist(), self.node_conductor.tolist(), strict=True)
        return tuple(f"{self.bus_names[bus]}.{conductor}" for bus, conductor in pairs)

    @cached_property
    def is_phase(self) -> Bools:
        """By node: conductors 1 to 3 that are live. Only their voltages are judged."""
        mask = np.zeros(len(self.node_bus), bool)
        mask[self.circuit.phase_nodes] = True
        _freeze(mask)
        return mask

    @property
    def unserved_load_mw(self) -> float:
        """Of the loads that no source reaches."""
        legs = self.circuit.legs
        served = np.bincount(legs.unit, legs.share, self.circuit.units)[: self.circuit.loads]
        return float(self.load_p_mw.clip(0) @ (1 - served).round(12))

    @property
    def tap_ratio(self) -> Floats:
        """By regulator."""
        return np.array([regulator.tap for regulator in self.circuit.regulators])

    @cached_property
    def engine(self) -> _core.feeder.Engine:
        """The core's form of the circuit, for the studies."""
        return _core.feeder.Engine(self.circuit)


def _freeze(value: Any) -> None:
    if isinstance(value, np.ndarray):
        value.setflags(write=False)
    elif isinstance(value, tuple):
        for item in value:
            _freeze(item)
