"""What follows from voltages, whether of one scenario or of many."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridlane._base.memory import require_memory
from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane._study.access import engine_of
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.network.names import branch_label

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import NDArray


FLOW_FIELDS = "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading"
FIELDS = {
    "bus": ("vm_pu", "va_deg", "vm_kv"),
    "branch": (*FLOW_FIELDS, "i_from_ka", "i_to_ka"),
}
"""The arrays of `VoltageQuantities` by their element, which are the columns of every study's tables."""


class Summaries(NamedTuple):
    """Per scenario, as the core gives them. Buses and branches are rows, -1 where there is none."""

    loss_mw: Floats
    min_vm_pu: Floats
    max_vm_pu: Floats
    max_loading: Floats
    min_vm_row: Ints
    max_vm_row: Ints
    worst_branch: Ints

    def columns(self, net: Network) -> dict[str, object]:
        return {
            "min_vm_pu": self.min_vm_pu,
            "min_vm_bus": optional_integers(bus_numbers(net, self.min_vm_row)),
            "max_vm_pu": self.max_vm_pu,
            "max_vm_bus": optional_integers(bus_numbers(net, self.max_vm_row)),
            "max_loading": self.max_loading,
            "worst_branch": optional_integers(self.worst_branch),
            "loss_mw": self.loss_mw,
        }

    def names(self, net: Network) -> dict[str, object]:
        """The names that go with `columns`, where the network has them."""
        names = name_column(net, "min_vm_bus_name", self.min_vm_row)
        names |= name_column(net, "max_vm_bus_name", self.max_vm_row)
        if any(net.branch_names) or any(net.circuit_ids):
            names["worst_branch_name"], circuits = branch_columns(net, self.worst_branch)
            names |= {f"worst_branch_{key}": column for key, column in circuits.items()}
        return names


def bus_numbers(net: Network, rows: Ints) -> Ints:
    """The user's numbers for these rows; -1 stays -1."""
    return np.where(rows >= 0, net.bus_ids[rows], -1)


def optional_integers(numbers: Ints) -> object:
    """A table's column in which -1 shows as missing."""
    import pandas as pd

    return pd.arrays.IntegerArray(numbers, numbers < 0)


def ratings_mva(net: Network) -> Floats:
    """RATE_A, with NaN where there is none."""
    rating = net.branch[:, col.RATE_A]
    return np.where((rating > 0) & (rating < np.inf), rating, np.nan)


def loading(net: Network, into_from: Complexes, into_to: Complexes, vm_pu: Floats) -> Floats:
    """Against RATE_A, at the heavier end. A rating that is a current allows more at a higher voltage."""
    ends = [np.abs(into_from), np.abs(into_to)]
    if net.current_ratings is not None:
        for end, rows in zip(ends, (net.from_bus_rows, net.to_bus_rows), strict=True):
            np.divide(end, vm_pu[..., rows], out=end, where=(net.current_ratings != 0) & (end > 0))
        ends[1] /= np.where(net.current_ratings > 0, net.current_ratings, 1)  # the to end's rating may differ
    return np.maximum(*ends) / ratings_mva(net)


def _identity(
    names: Sequence[str], origins: Sequence[str], **identifiers: Sequence[str]
) -> dict[str, object]:
    """The columns by which users know a branch or a generator, where the network has them."""
    columns: dict[str, object] = {
        key: texts for key, texts in {**identifiers, "name": names}.items() if any(texts)
    }
    if any(origins):
        tables, _, indices = zip(*(origin.partition(" ") for origin in origins), strict=True)
        numbers = np.array([int(index) if index.isdecimal() else -1 for index in indices])
        columns |= {"element": tables, "element_index": optional_integers(numbers)}
    return columns


def branch_table(net: Network, **columns: object) -> pd.DataFrame:
    import pandas as pd

    ends = {"from_bus": net.bus_ids[net.from_bus_rows], "to_bus": net.bus_ids[net.to_bus_rows]}
    names = _identity(net.branch_names, net.branch_origins, circuit=net.circuit_ids)
    if any(net.bus_names):
        names |= {"from_name": bus_names(net, net.from_bus_rows), "to_name": bus_names(net, net.to_bus_rows)}
    return pd.DataFrame(ends | {"in_service": net.branch_in_service} | columns | names).rename_axis("branch")


def gen_table(net: Network, **columns: object) -> pd.DataFrame:
    import pandas as pd

    names = _identity(net.gen_names, net.gen_origins, unit=net.unit_ids)
    names |= name_column(net, "bus_name", net.gen_bus_rows)
    return pd.DataFrame({"bus": net.bus_ids[net.gen_bus_rows]} | columns | names).rename_axis("generator")


def bus_table(net: Network, **columns: object) -> pd.DataFrame:
    import pandas as pd

    names: dict[str, object] = {"name": net.bus_names} if any(net.bus_names) else {}
    return pd.DataFrame(names | columns, index=pd.Index(net.bus_ids, name="bus"))


def bus_names(net: Network, rows: Ints) -> NDArray[np.object_]:
    """The names of the buses in these rows; "" for -1, and where there is none."""
    return np.array([*net.bus_names, ""], object)[rows]


def name_column(net: Network, heading: str, bus_rows: Ints) -> dict[str, object]:
    """A table's column of these buses' names, or no column if the network has none."""
    return {heading: bus_names(net, bus_rows)} if any(net.bus_names) else {}


def kilovolts(net: Network, vm_pu: Floats) -> Floats:
    """Line to line; NaN at a bus without a base voltage."""
    return vm_pu * np.where(net.base_kv > 0, net.base_kv, np.nan)


def branch_columns(net: Network, rows: Ints) -> tuple[NDArray[np.object_], dict[str, object]]:
    """For a table: these branches' labels, and a column of circuits if there are any. -1 gives blanks."""
    distinct, places = np.unique(rows, return_inverse=True)
    labels = np.array([branch_label(net, row) if row >= 0 else "" for row in distinct], object)[places]
    return labels, {"circuit": np.array([*net.circuit_ids, ""], object)[rows]} if any(net.circuit_ids) else {}


class VoltageQuantities:
    """Magnitudes, angles and branch flows. The last axis runs over buses or branches."""

    network: Network
    _settings: Floats | None
    """Of the devices, if any may have moved."""

    def _voltages(self) -> Complexes:
        raise NotImplementedError

    def _require_memory(self, what: str, row_bytes: int) -> None:
        if (voltage := self._voltages()).ndim > 1:
            rows = voltage.size // voltage.shape[-1]
            require_memory(
                f"keeping {what} of {rows:,} scenarios",
                rows * row_bytes,
                "solve fewer rows at a time, or give the inputs as Dask arrays",
            )

    @cached_property
    def vm_pu(self) -> Floats:
        self._require_memory("the magnitudes", 8 * len(self.network.bus))
        return np.abs(self._voltages())

    @cached_property
    def va_deg(self) -> Floats:
        self._require_memory("the angles", 8 * len(self.network.bus))
        return np.angle(self._voltages(), deg=True)

    @property
    def vm_kv(self) -> Floats:
        """Line to line. NaN at a bus without a base voltage, as are the currents there."""
        return kilovolts(self.network, self.vm_pu)

    @property
    def i_from_ka(self) -> Floats:
        return np.abs(self._flows[0]) / (np.sqrt(3) * self.vm_kv[..., self.network.from_bus_rows])

    @property
    def i_to_ka(self) -> Floats:
        return np.abs(self._flows[1]) / (np.sqrt(3) * self.vm_kv[..., self.network.to_bus_rows])

    @cached_property
    def _flows(self) -> tuple[Complexes, Complexes]:
        voltage = self._voltages()
        self._require_memory("the flows", 32 * len(self.network.branch))
        rows = voltage.reshape(-1, voltage.shape[-1])
        settings = self._settings
        flows = engine_of(self.network).branch_flows(
            rows, None if settings is None else settings.reshape(len(rows), settings.shape[-1])
        )
        shape = *voltage.shape[:-1], len(self.network.branch)
        ends = flows.into_from.reshape(shape), flows.into_to.reshape(shape)
        # The engine gives a flow for every branch that some case may close.
        if not (closed := self._closed_branches()).all():
            for end in ends:
                np.copyto(end, 0, where=~closed)
        return ends

    def _closed_branches(self) -> Bools:
        """It broadcasts to the flows' shape."""
        return self.network.branch_in_service

    @property
    def p_from_mw(self) -> Floats:
        """Into the branch at its from end. Zero on an open branch, NaN on a dead one."""
        return self._flows[0].real

    @property
    def q_from_mvar(self) -> Floats:
        return self._flows[0].imag

    @property
    def p_to_mw(self) -> Floats:
        return self._flows[1].real

    @property
    def q_to_mvar(self) -> Floats:
        return self._flows[1].imag

    @cached_property
    def loading(self) -> Floats:
        """The flow at the heavier end over RATE_A: 1 is full. NaN where there is no rating."""
        return loading(self.network, *self._flows, self.vm_pu)


@dataclass(frozen=True, eq=False)
class State(VoltageQuantities):
    """The quantities at any voltages, such as those of a dispatch, or of a point on a curve."""

    network: Network
    voltage: Complexes
    _settings: Floats | None = None
    flows_mva: tuple[Complexes, Complexes] | None = None
    """Into the branches at their from and to ends, from a model whose flows do not follow from `voltage`."""

    def _voltages(self) -> Complexes:
        return self.voltage

    @cached_property
    def _flows(self) -> tuple[Complexes, Complexes]:
        return self.flows_mva or super()._flows


def bus_fields(state: VoltageQuantities) -> dict[str, Floats]:
    """For `bus_table`."""
    return {name: getattr(state, name) for name in FIELDS["bus"]}


def branch_fields(state: VoltageQuantities) -> dict[str, Floats]:
    """For `branch_table`."""
    columns = {name: getattr(state, name) for name in FIELDS["branch"]}
    return columns | {"loss_mw": state.p_from_mw + state.p_to_mw}


def dimensions(net: Network, name: str, shape: tuple[int, ...], outages: bool) -> tuple[str, ...]:
    """What the axes of a batch's field run over, after its rows; with `outages`, first over those."""
    first = ("outage",) if outages and shape else ()
    if len(shape) == len(first):
        return first
    on_branch = name in (*FIELDS["branch"], "tap_ratio", "shift_deg") or shape[-1] != len(net.bus)
    return *first, "generator" if name.startswith("gen_") else "branch" if on_branch else "bus"
