"""The immutable network."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from gridlane import _core
from gridlane._arguments import floats, listed, positive, rows, unrolled
from gridlane._types import Bools, Floats, Ints
from gridlane.errors import InputError
from gridlane.network import columns as col
from gridlane.network import conversion, editing
from gridlane.network.validation import BusLookup, added_table, check_values, frozen, matrix, standard_table

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A balanced power network, held as read-only MATPOWER tables (see `gridlane.network.columns`).

    It is validated when made, safe to share between threads, and keeps the symbolic analysis of its
    first solve. Every edit returns a new network.
    """

    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats
    _: KW_ONLY
    gencost: Floats | None = None
    name: str = "network"
    bus_names: tuple[str, ...] | None = None
    load_shares: Floats | None = None
    """(buses, 4): the shares of PD and QD at 1 p.u. that are constant current, then constant admittance."""
    regulation: Floats | None = None
    """(generators, 2): the bus that each holds at VG (0: its own), and its weight among those that do."""
    branch_shunts: Floats | None = None
    """(branches, 4): G and B in p.u. at the from bus, then at the to bus. They open with the branch."""
    slack_weights: Floats | None = None
    """(generators,): each one's share in its island's imbalance. None leaves it all to the reference."""
    extra_fields: Mapping[str, Any] = field(default_factory=dict)
    """Fields of the case that no study reads, such as `dcline`. They are saved again as they came."""

    bus_ids: Ints = field(init=False)
    gen_bus_rows: Ints = field(init=False)
    from_bus_rows: Ints = field(init=False)
    to_bus_rows: Ints = field(init=False)
    _lookup: BusLookup = field(init=False)

    def __post_init__(self) -> None:
        bus = standard_table("bus", self.bus)
        gen = standard_table("gen", self.gen)
        branch = standard_table("branch", self.branch)
        lookup = BusLookup(bus)
        vars(self).update(
            base_mva=positive("baseMVA", self.base_mva),
            bus=bus,
            gen=gen,
            branch=branch,
            gencost=None
            if self.gencost is None or len(self.gencost) == 0
            else matrix("gencost", self.gencost),
            bus_names=None if self.bus_names is None else tuple(map(str, self.bus_names)),
            load_shares=added_table("load_shares", self.load_shares, (len(bus), 4)),
            regulation=added_table("regulation", self.regulation, (len(gen), 2)),
            branch_shunts=added_table("branch_shunts", self.branch_shunts, (len(branch), 4)),
            slack_weights=added_table("slack_weights", self.slack_weights, (len(gen),)),
            extra_fields=MappingProxyType(dict(self.extra_fields)),
            bus_ids=frozen(bus[:, col.BUS_I].astype(np.int64)),
            gen_bus_rows=lookup.column("gen", gen, col.GEN_BUS),
            from_bus_rows=lookup.column("branch", branch, col.F_BUS),
            to_bus_rows=lookup.column("branch", branch, col.T_BUS),
            _lookup=lookup,
        )
        check_values(bus, gen, branch, self.gen_bus_rows)
        if self.bus_names is not None and len(self.bus_names) != len(bus):
            raise InputError(f"there are {len(self.bus_names)} bus names for {len(bus)} buses")
        if self.slack_weights is not None and self.slack_weights.min() < 0:
            raise InputError(f"generator {self.slack_weights.argmin()}: its slack weight is negative")
        if self.regulation is not None:
            targets, weights = self.regulation.T
            unknown = lookup.find(targets)[1] & (targets != 0)
            if unknown.any():
                row = unknown.argmax()
                raise InputError(f"generator {row} regulates bus {targets[row]:.15g}, which does not exist")
            if weights.min() < 0:
                raise InputError(f"generator {weights.argmin()}: its reactive weight is negative")

    @classmethod
    def from_matpower(
        cls, mpc: Mapping[str, Any], *, name: str = "network", dclines: Literal["ignore", "inject"] = "ignore"
    ) -> Network:
        """From a MATPOWER or PYPOWER case: `baseMVA`, `bus`, `gen`, `branch` and optionally `gencost`.

        DC lines are ignored with a warning, or become two generators each, at their scheduled power.
        """
        return conversion.apply_dclines(cls(name=name, **conversion.network_arguments(mpc)), dclines)

    @classmethod
    def from_pandapower(cls, net: Any) -> Network:
        """From a pandapower network. Bus numbers are its bus indices."""
        from gridlane.network.pandapower import network_arguments

        return cls(**network_arguments(net))

    def to_matpower(self) -> dict[str, Any]:
        """A case with writable copies of the tables, from which `from_matpower` makes this network again."""
        return conversion.matpower_case(self)

    def bus_rows(self, bus_ids: ArrayLike | Iterable[int]) -> Ints:
        """The rows of these bus numbers in the bus table, and so in every result."""
        numbers = np.atleast_1d(floats("bus numbers", unrolled(bus_ids)))
        found, unknown = self._lookup.find(numbers)
        if unknown.any():
            raise InputError(f"{self.name} has no bus {listed(f'{bus:.15g}' for bus in numbers[unknown])}")
        return found

    @property
    def load_p_mw(self) -> Floats:
        return self.bus[:, col.PD]

    @property
    def load_q_mvar(self) -> Floats:
        return self.bus[:, col.QD]

    @property
    def gen_p_mw(self) -> Floats:
        return self.gen[:, col.PG]

    @cached_property
    def gen_in_service(self) -> Bools:
        """Switched on, at a bus that is not of the isolated type."""
        usable = self.bus[:, col.BUS_TYPE] != col.ISOLATED
        return frozen((self.gen[:, col.GEN_STATUS] > 0) & usable[self.gen_bus_rows])

    @cached_property
    def branch_in_service(self) -> Bools:
        """Closed, between buses that are not of the isolated type."""
        usable = self.bus[:, col.BUS_TYPE] != col.ISOLATED
        closed = self.branch[:, col.BR_STATUS] > 0
        return frozen(closed & usable[self.from_bus_rows] & usable[self.to_bus_rows])

    def replace(self, **changes: Any) -> Network:
        """A network with other tables or fields: `net.replace(bus=edited)`."""
        arguments = self._arguments()
        if unknown := changes.keys() - arguments.keys():
            raise InputError(
                f"a network has no field {listed(sorted(unknown))}; it has {', '.join(arguments)}"
            )
        return Network(**(arguments | changes))

    def without(self, *, branches: ArrayLike = (), generators: ArrayLike = ()) -> Network:
        """A network with these rows out of service."""
        branch, gen = self.branch.copy(), self.gen.copy()
        branch[rows("branch", branches, len(branch)), col.BR_STATUS] = 0
        gen[rows("generator", generators, len(gen)), col.GEN_STATUS] = 0
        return self.replace(branch=branch, gen=gen)

    def with_generators(
        self,
        buses: ArrayLike,
        *,
        p_mw: ArrayLike = 0.0,
        q_mvar: ArrayLike = 0.0,
        p_min_mw: ArrayLike | None = None,
        p_max_mw: ArrayLike | None = None,
        q_min_mvar: ArrayLike | None = None,
        q_max_mvar: ArrayLike | None = None,
        cost_per_mwh: ArrayLike = 0.0,
    ) -> Network:
        """A network with one more generator row per entry of `buses`. No bus starts to hold its voltage.

        Each value is one number, or one per generator. A limit that is left out equals the output, and an
        output beyond a given limit is moved to it.
        """
        active, reactive = (p_mw, p_min_mw, p_max_mw), (q_mvar, q_min_mvar, q_max_mvar)
        return editing.add_generators(self, self.bus_rows(buses), active, reactive, cost_per_mwh)

    def with_distributed_slack(self, weights: ArrayLike | None = None) -> Network:
        """A network whose generators share each island's imbalance: by `weights`, or by scheduled MW."""
        if weights is None:
            weights = np.where(self.gen_in_service, self.gen_p_mw, 0).clip(min=0)
        shared = self.replace(slack_weights=weights)
        if shared.slack_weights is None or not shared.slack_weights[self.gen_in_service].any():
            raise InputError("distributed slack needs a running generator with a positive weight")
        return shared

    @cached_property
    def _engine(self) -> _core.Engine:
        """The ordering, admittances and islands, found at the first solve."""
        regulation = self.regulation
        if regulation is not None:
            targets, weights = regulation.T
            target_rows = np.where(targets == 0, self.gen_bus_rows, self._lookup.find(targets)[0])
            regulation = np.column_stack([target_rows, weights])
        return _core.Engine(
            *(self.base_mva, self.bus, self.gen, self.branch),
            *(self.gen_bus_rows, self.from_bus_rows, self.to_bus_rows),
            *(self.load_shares, regulation, self.branch_shunts),
            None if self.slack_weights is None else self.slack_weights[:, None],
        )

    def _arguments(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self) if item.init}

    def __getstate__(self) -> dict[str, Any]:
        state = {item.name: getattr(self, item.name) for item in fields(self)}
        return state | {"extra_fields": dict(self.extra_fields)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                frozen(value)
        vars(self).update(state, extra_fields=MappingProxyType(state["extra_fields"]))

    def __repr__(self) -> str:
        return (
            f"<Network {self.name}: {len(self.bus):,} buses, {len(self.branch):,} branches, "
            f"{len(self.gen):,} generators, {self.load_p_mw.sum():,.6g} MW of load>"
        )


def require_network(net: object) -> None:
    if not isinstance(net, Network):
        raise InputError(
            f"a study needs a Network, not a {type(net).__name__}: see load and Network.from_matpower"
        )
