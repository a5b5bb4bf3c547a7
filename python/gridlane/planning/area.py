"""The area to be served: its nodes, the corridors where lines may be built, and the conductors on offer."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from scipy import sparse

from gridlane._base.arguments import positive
from gridlane._base.errors import InputError, listed
from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane.planning.maps import Map, Sites, layout

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Node: TypeAlias = int | str


@dataclass(frozen=True, eq=False, repr=False)
class Area:
    """A planning area, as `load_area` makes and checks it. Arrays are read-only, in the tables' order."""

    name: str
    voltage_kv: float
    power_factor: float

    nodes: tuple[Node, ...]
    is_substation: Bools
    min_peak_kva: Floats
    max_peak_kva: Floats
    coordinates: Floats | None
    """(nodes, 2), for maps only."""

    corridor_ends: Ints
    """(corridors, 2): rows of `nodes`."""
    length_km: Floats

    conductors: tuple[str, ...]
    impedance_ohm_per_km: Complexes
    ampacity_a: Floats
    cost_per_km: Floats

    capacity_kva: Floats | None = None
    """Per node: what a substation can supply. NaN where that has no limit."""

    @property
    def substations(self) -> tuple[Node, ...]:
        return node_names(self, np.flatnonzero(self.is_substation))

    @property
    def peak_mw(self) -> float:
        return float(self.max_peak_kva.sum()) * self.power_factor / 1000

    def capacities(self, *, max_drop_pu: float = 0.05) -> pd.DataFrame:
        """The reach current and the capacity of every corridor with every conductor."""
        import pandas as pd

        ends = [node_names(self, end) * len(self.conductors) for end in self.corridor_ends.T]
        return pd.DataFrame(
            {
                "from_node": ends[0],
                "to_node": ends[1],
                "conductor": np.repeat(self.conductors, len(self.length_km)),
                "reach_current_a": reach_current_a(self, max_drop_pu).ravel(),
                "capacity_mw": capacity_mw(self, max_drop_pu).ravel(),
            }
        )

    def plot(self, ax: Axes | None = None) -> Figure:
        """A map of the nodes and corridors."""
        return Map(sites(self), ax, self.name).finish()

    def __repr__(self) -> str:
        return (
            f"<Area {self.name}: {len(self.nodes):,} nodes, {len(self.substations)} substations, "
            f"{len(self.length_km):,} corridors, {len(self.conductors)} conductors, "
            f"{self.peak_mw:,.4g} MW at {self.voltage_kv:g} kV>"
        )


def require_area(area: object) -> None:
    if not isinstance(area, Area):
        raise InputError(f"the area must come from load_area, but is a {type(area).__name__}")


def sites(area: Area) -> Sites:
    points = layout(graph(area)) if area.coordinates is None else area.coordinates
    return Sites(area.nodes, area.is_substation, points, area.corridor_ends)


def node_names(area: Area, rows: Ints) -> tuple[Node, ...]:
    return tuple(area.nodes[row] for row in rows)


def chain(nodes: tuple[Node, ...]) -> str:
    """'51-1-9', or 'North > Mill' where names are text and may hold hyphens."""
    return ("-" if all(isinstance(node, int) for node in nodes) else " > ").join(map(str, nodes))


def row_of(kind: str, name: object, names: tuple[Node, ...]) -> int:
    spelt = [str(known) for known in names]
    if str(name) not in spelt:
        raise InputError(f"there is no {kind} {name!r}; the area has {listed(names, 8)}")
    return spelt.index(str(name))


def reactive_ratio(area: Area) -> float:
    """tan(theta)"""
    return math.tan(math.acos(area.power_factor))


def reach_current_a(area: Area, max_drop_pu: float) -> Floats:
    """(conductors, corridors): I = dV / (sqrt(3) (R cos(theta) + X sin(theta)) l)."""
    if positive("max_drop_pu", max_drop_pu) >= 1:
        raise InputError(f"max_drop_pu must be below 1 (5 % is 0.05), not {max_drop_pu!r}")
    z = area.impedance_ohm_per_km
    drop_ohm = np.outer((z.real + z.imag * reactive_ratio(area)) * area.power_factor, area.length_km)
    return float(max_drop_pu) * area.voltage_kv * 1000 / (math.sqrt(3) * drop_ohm)


def capacity_mw(area: Area, max_drop_pu: float) -> Floats:
    """(conductors, corridors): the power at the reach current, or at the ampacity where that is lower."""
    current_a = np.minimum(reach_current_a(area, max_drop_pu), area.ampacity_a[:, None])
    return math.sqrt(3) * current_a * area.voltage_kv * area.power_factor / 1000


def loss_kw_per_mw2(area: Area, conductor: int) -> Floats:
    """(corridors,): R l / (V cos(theta))^2."""
    resistance_ohm = area.impedance_ohm_per_km[conductor].real * area.length_km
    return 1000 * resistance_ohm / (area.voltage_kv * area.power_factor) ** 2


def graph(area: Area, usable: Bools | slice = slice(None)) -> sparse.csr_array:
    """The lengths of the usable corridors, in both directions."""
    ends = area.corridor_ends[usable].astype(np.int32)
    one_way = sparse.csr_array((area.length_km[usable], tuple(ends.T)), shape=(len(area.nodes),) * 2)
    return sparse.csr_array(one_way + one_way.T)
