"""What a network holds, checked once and read-only."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gridlane import _core
from gridlane._arguments import floats, listed, positive, selection
from gridlane._labels import Labels
from gridlane._types import Bools, Floats, Ints
from gridlane.errors import InputError
from gridlane.network import columns as col
from gridlane.network.constraints import BY_VARIABLE, with_moved_columns
from gridlane.network.fields import FIELDS, Element, Numbers, Texts, cell_texts, former_rows
from gridlane.network.validation import BusLookup, check_values, cost_table, frozen, standard_table

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_OVERRIDDEN: tuple[tuple[str, Element, Any], ...] = (
    ("opf_vm_limits", "bus", [col.VMIN, col.VMAX]),
    ("opf_ratings", "branch", col.RATE_A),
)


@dataclass(frozen=True, eq=False, repr=False)
class NetworkData:
    """The base of `Network`, on which conversions and edits are written."""

    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats
    _: KW_ONLY
    gencost: Floats | None = None
    name: str = "network"
    bus_names: tuple[str, ...] | None = None
    """None if the file names no bus."""
    branch_names: tuple[str, ...] = ()
    """One per row, "" where the file has none."""
    gen_names: tuple[str, ...] = ()
    branch_origins: tuple[str, ...] = ()
    """One per row: the table and index that it has in pandapower, such as "line 7", or ""."""
    gen_origins: tuple[str, ...] = ()
    auxiliary_buses: Floats | None = None
    """(buses,): 1 at a bus that only the model has, such as a star point or the open end of a line."""
    load_shares: Floats | None = None
    """(buses, 4): the shares of PD and QD at 1 p.u. that are constant current, then constant admittance."""
    regulation: Floats | None = None
    """(generators, 2): the bus that each holds at VG (0: its own), and its weight among those that do."""
    branch_shunts: Floats | None = None
    """(branches, 4): G and B in p.u. at the from bus, then at the to bus. They open with the branch."""
    slack_weights: Floats | None = None
    """(generators,): each one's share in its island's imbalance. None leaves it all to the reference."""
    gen_roles: Floats | None = None
    """(generators,): 0; NEVER_SLACK, as a DC terminal; or FIXED_INJECTION, which holds no voltage either."""
    opf_vm_limits: Floats | None = None
    """(buses, 2): the lower and upper limit in an optimal power flow alone. 0 leaves VMIN or VMAX."""
    opf_ratings: Floats | None = None
    """(branches,): MVA allowed in an optimal power flow alone. 0 leaves RATE_A; UNLIMITED lifts it."""
    extra_fields: Mapping[str, Any] = field(default_factory=dict)
    """The other fields of the case, such as `dcline` and `A`. They are saved again as they came."""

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
            gencost=cost_table(self.gencost),
            extra_fields=MappingProxyType(dict(self.extra_fields)),
            bus_ids=frozen(bus[:, col.BUS_I].astype(np.int64)),
            gen_bus_rows=lookup.column("gen", gen, col.GEN_BUS),
            from_bus_rows=lookup.column("branch", branch, col.F_BUS),
            to_bus_rows=lookup.column("branch", branch, col.T_BUS),
            _lookup=lookup,
        )
        check_values(bus, gen, branch, self.gen_bus_rows)
        self._check_fields(FIELDS)
        if self.slack_weights is not None and self.slack_weights.min() < 0:
            raise InputError(f"generator {self.slack_weights.argmin()}: its slack weight is negative")
        if self.gen_roles is not None and not (known := np.isin(self.gen_roles, range(3))).all():
            raise InputError(f"generator {known.argmin()}: its role must be 0, 1 or 2")
        if self.regulation is not None:
            targets, weights = self.regulation.T
            unknown = lookup.find(targets)[1] & (targets != 0)
            if unknown.any():
                row = unknown.argmax()
                raise InputError(f"generator {row} regulates bus {targets[row]:.15g}, which does not exist")
            if weights.min() < 0:
                raise InputError(f"generator {weights.argmin()}: its reactive weight is negative")

    def _check_fields(self, which: Iterable[Numbers | Texts]) -> None:
        labels = {
            "bus": Labels("bus", self.bus_ids),
            "gen": Labels("generator", range(len(self.gen)), buses=self.bus_ids[self.gen_bus_rows]),
            "branch": Labels("branch", range(len(self.branch))),
        }
        for item in which:
            vars(self)[item.name] = item.checked(getattr(self, item.name), labels[item.element])

    def bus_rows(self, bus_ids: ArrayLike | Iterable[int]) -> Ints:
        """The rows of these bus numbers, or of a mask, in the bus table and so in every result."""
        masked, given = selection(bus_ids, self._bus_labels)
        if masked is not None:
            return masked
        numbers = np.atleast_1d(floats("bus numbers", given))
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

    def replace(self, **changes: Any) -> Self:
        """A network with other tables or fields: `net.replace(bus=edited)`.

        Where a table's rows are added, removed or reordered, the names and other fields that follow them
        move along, unless they are given too.
        """
        arguments = self._arguments()
        if unknown := changes.keys() - arguments.keys():
            raise InputError(
                f"a network has no field {listed(sorted(unknown))}; it has {', '.join(arguments)}"
            )
        moves: dict[str, Ints] = {}
        extras = dict(changes.get("extra_fields", self.extra_fields))
        constraints = [
            key for key in BY_VARIABLE if key in extras and extras[key] is self.extra_fields.get(key)
        ]
        element: Element
        for element in ("bus", "gen", "branch"):
            if element not in changes:
                continue
            changes[element] = table = standard_table(element, changes[element])
            ours = [item for item in FIELDS if item.element == element]
            used = [item for item in ours if item.stored(arguments[item.name]) is not None]
            arguments |= {item.name: None for item in ours if item not in used}
            if (used or constraints) and (
                moved := former_rows(element, arguments[element], table)
            ) is not None:
                moves[element] = moved
                arguments |= {item.name: item.taken(arguments[item.name], moved) for item in used}
        for name, element, columns in _OVERRIDDEN:  # a limit that is edited is meant for every study
            old, new = getattr(self, element), changes.get(element)
            if new is not None and element not in moves and arguments[name] is not None:
                kept = old[:, columns] == new[:, columns]
                arguments[name] = arguments[name] * kept
        for key in constraints if moves.keys() - {"branch"} else ():
            extras[key] = with_moved_columns(key, extras[key], len(self.bus), len(self.gen), moves)
        changes["extra_fields"] = extras
        return type(self)(**(arguments | changes))

    def _with_opf_limits(self) -> Self:
        """The network that an optimal power flow solves: its own limits stand in MATPOWER's columns."""
        if self.opf_vm_limits is None and self.opf_ratings is None:
            return self
        bus, branch = self.bus.copy(), self.branch.copy()
        if (limits := self.opf_vm_limits) is not None:
            bus[:, [col.VMIN, col.VMAX]] = np.where(limits != 0, limits, bus[:, [col.VMIN, col.VMAX]])
        if (ratings := self.opf_ratings) is not None:
            branch[:, col.RATE_A] = np.where(ratings != 0, ratings.clip(min=0), branch[:, col.RATE_A])
        return self.replace(bus=bus, branch=branch, opf_vm_limits=None, opf_ratings=None)

    @cached_property
    def _bus_labels(self) -> Labels:
        added = None if self.auxiliary_buses is None else self.auxiliary_buses != 0
        return Labels("bus", self.bus_ids, self.bus_names, optional=added)

    @cached_property
    def _gen_labels(self) -> Labels:
        return Labels("generator", range(len(self.gen)), self.gen_names, self.bus_ids[self.gen_bus_rows])

    @cached_property
    def _branch_labels(self) -> Labels:
        return Labels("branch", range(len(self.branch)), self.branch_names)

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
        # A pickle of an earlier release lacks the newer fields, and has their names among its extra fields.
        newer = [item for item in FIELDS if item.name not in state]
        for item in newer:
            if isinstance(item, Texts):
                stored = self.extra_fields.get(item.key)
                vars(self)[item.name] = cell_texts(stored, len(getattr(self, item.element)))
        self._check_fields(newer)
