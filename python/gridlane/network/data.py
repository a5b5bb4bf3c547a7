"""What a network holds, checked once and read-only."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from gridlane import _core
from gridlane._base.arguments import floats, positive, selection
from gridlane._base.errors import InputError, listed
from gridlane._base.labels import Labels
from gridlane._base.types import Bools, Floats, Ints
from gridlane._base.unmodelled import Ignore, ignoring
from gridlane.network import columns as col
from gridlane.network.controls import check_branch_controls, check_impedance_tables, check_switched_shunts
from gridlane.network.engine import make_engine, numbered_devices, switched_on
from gridlane.network.fields import FIELDS, Element, Field, Texts, cell_texts
from gridlane.network.following import with_followers
from gridlane.network.matching import match_rows, same_rows
from gridlane.network.source import SourceFile
from gridlane.network.validation import (
    BusLookup,
    check_values,
    check_voltage_control,
    cost_table,
    frozen,
    standard_table,
)

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_TABLES: tuple[Element, ...] = "bus", "gen", "branch"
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
    bus_names: tuple[str, ...] = ()
    """One per row, "" where the file has none."""
    branch_names: tuple[str, ...] = ()
    gen_names: tuple[str, ...] = ()
    circuit_ids: tuple[str, ...] = ()
    """One per branch: what tells it from others between the same buses, or ""."""
    unit_ids: tuple[str, ...] = ()
    """One per generator: what tells it from others at its bus, or ""."""
    branch_origins: tuple[str, ...] = ()
    """One per row: its table and index in pandapower ("line 7"), its device in RAW ("facts 0"), or ""."""
    gen_origins: tuple[str, ...] = ()
    line_groups: tuple[str, ...] = ()
    """One per branch: the identifier of the multi-section line that it is a part of, or ""."""
    bus_owners: Floats | None = None
    split_from: Floats | None = None
    """(buses,): where open switches have parted it from a bus, the number of that bus."""
    bus_devices: Floats | None = None
    """A row per load, as shares of PD and QD, and per shunt, as its part of GS and BS. For outage lists."""
    bus_device_ids: tuple[str, ...] = ()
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
    default_slack_weights: Floats | None = None
    """(generators,): the source's own weights, for `with_distributed_slack()`."""
    gen_roles: Floats | None = None
    """(generators,): 0; NEVER_SLACK, as a DC terminal; or FIXED_INJECTION, which holds no voltage either."""
    reactive_shares: Floats | None = None
    """(generators, 2): as `load_shares`, for QMAX and QMIN, or for a fixed QG. A STATCOM has (1, 0)."""
    current_ratings: Floats | None = None
    """(branches,): 1 where the rating is a current, given as MVA at 1 p.u."""
    tie_reactances: Floats | None = None
    """(branches,): with no resistance, and a reactance no larger than this, a branch is a closed switch."""
    branch_controls: Floats | None = None
    """(branches, 13): how taps and phase shifters move, if a study lets them. See docs/controls.md."""
    impedance_tables: Floats | None = None
    """(points, 4): how the impedance of such a branch changes as it moves."""
    switched_shunts: Floats | None = None
    """A row per shunt that a study may let switch. BS holds their present values."""
    default_q_limits: bool | Literal["all"] = False
    """What `q_limits=None` means, which is what the file's own tool does."""
    default_p_limits: bool = False
    """Likewise for `p_limits` under a shared slack, and for `taps`, `shunts` and `phase_shifters`."""
    default_taps: bool = False
    default_shunts: bool = False
    default_phase_shifters: bool = False
    emergency_vm_limits: Floats | None = None
    """(buses, 2): the lower and upper limit that go with ratings B and C. 0 leaves VMIN or VMAX."""
    fixed_load_shares: Floats | None = None
    """(buses, 2): the shares of PD and QD that do not grow when the load is scaled."""
    area_schedules: Floats | None = None
    """A row per area that the file describes: its number, and its scheduled export in MW."""
    area_names: tuple[str, ...] = ()
    """One per row of `area_schedules`."""
    title_lines: tuple[str, ...] = ()
    source_tool: str = ""
    """Whose rules apply: "psse", "pandapower", "pypowsybl" or "pypsa"; "" for MATPOWER's."""
    opf_vm_limits: Floats | None = None
    """(buses, 2): the lower and upper limit in an optimal power flow alone. 0 leaves VMIN or VMAX."""
    opf_ratings: Floats | None = None
    """(branches,): MVA allowed in an optimal power flow alone. 0 leaves RATE_A; UNLIMITED lifts it."""
    opf_refusals: tuple[str, ...] = ()
    """What of the source changes no power flow, but would change a dispatch: each as "kind: cause"."""
    extra_fields: Mapping[str, Any] = field(default_factory=dict)
    """The other fields of the case, such as `dcline` and `A`. They are saved again as they came."""
    source_file: SourceFile | None = None
    """Of a RAW file, whose records `save` writes back."""
    file_name: str = ""
    """Of the file that `load` read. The report prints it, with the warnings of that reading."""
    file_warnings: tuple[str, ...] = ()

    bus_ids: Ints = field(init=False)
    gen_bus_rows: Ints = field(init=False)
    from_bus_rows: Ints = field(init=False)
    to_bus_rows: Ints = field(init=False)
    _lookup: BusLookup = field(init=False)
    _spares: tuple[Ints, Ints] | None = field(init=False, default=None)
    """The branch rows and the generator rows that are off, but that the engine is ready to switch on."""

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
        for element in _TABLES:
            check_values(element, getattr(self, element))
        check_voltage_control(bus, gen, self.gen_bus_rows)
        self._check_fields(FIELDS)
        if (source := self.source_file) and any(
            len(source.former_rows(name)) != len(getattr(self, name)) for name in _TABLES
        ):
            raise InputError("source_file is of a network with other rows: use `replace`, or give None")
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
        if self.impedance_tables is not None:
            check_impedance_tables(self.impedance_tables)
        if self.branch_controls is not None:
            check_branch_controls(self.branch_controls, lookup, self.impedance_tables)
        if self.switched_shunts is not None:
            check_switched_shunts(self.switched_shunts, lookup)
        for name, texts in (("bus_devices", "bus_device_ids"), ("area_schedules", "area_names")):
            if (table := getattr(self, name)) is not None and len(table) != len(getattr(self, texts)):
                raise InputError(f"{texts} must hold one text for each of the {len(table)} rows of {name}")

    def _check_fields(self, which: Iterable[Field]) -> None:
        labels: dict[str | None, Any] = {
            None: None,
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
    def base_kv(self) -> Floats:
        return self.bus[:, col.BASE_KV]

    @cached_property
    def areas(self) -> Ints:
        """The number of each bus's area."""
        return frozen(np.nan_to_num(self.bus[:, col.BUS_AREA]).astype(np.int64))

    @cached_property
    def zones(self) -> Ints:
        return frozen(np.nan_to_num(self.bus[:, col.ZONE]).astype(np.int64))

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

    @cached_property
    def three_winding_rows(self) -> Ints:
        """(transformers, 3): the branch rows that meet at each star point, an auxiliary bus with three."""
        ends = np.column_stack([self.from_bus_rows, self.to_bus_rows]).ravel()
        is_star = np.bincount(ends, minlength=len(self.bus)) == 3
        is_star &= self.auxiliary_buses is not None and self.auxiliary_buses != 0
        at_star = np.flatnonzero(is_star[ends])
        return frozen(at_star[ends[at_star].argsort(kind="stable")].reshape(-1, 3) // 2)

    @cached_property
    def gen_dc_lines(self) -> Ints:
        """Per generator: 0, or a number from 1 that it shares with the other ends of its DC line."""
        return numbered_devices(self.gen_origins, col.DC_LINES)

    def replace(self, *, ignore: Ignore = (), **changes: Any) -> Self:
        """A network with other tables or fields: `net.replace(bus=edited)`.

        Where a table's rows are added, removed or reordered, the names, costs, controls and other fields of
        those rows move along, unless they are given too. If it is not certain which row is which, and that
        matters, the edit is refused.
        """
        tables = {name: standard_table(name, changes[name]) for name in _TABLES if name in changes}
        in_place = all(same_rows(name, getattr(self, name), new) for name, new in tables.items())
        if in_place and len(changes) == len(tables) and self.opf_vm_limits is self.opf_ratings is None:
            return self._with_values(tables)
        if unknown := changes.keys() - _ARGUMENTS:
            raise InputError(
                f"a network has no field {listed(sorted(unknown))}; it has {', '.join(_ARGUMENTS)}"
            )
        moves = {
            name: match
            for name, table in tables.items()
            if (match := match_rows(name, getattr(self, name), table))
        }
        changes.update(tables.items())
        for name, element, columns in _OVERRIDDEN:  # a limit that is edited is meant for every study
            limits = getattr(self, name)
            if limits is not None and element in tables and element not in moves and name not in changes:
                changes[name] = limits * (getattr(self, element)[:, columns] == tables[element][:, columns])
        if in_place:
            edited = type(self)(**(self._arguments() | changes))
            vars(edited)["_last_engine"] = self._last_engine
            return edited
        with ignoring(ignore):
            return type(self)(**with_followers(self, changes, moves))

    def _with_values(self, tables: dict[Element, Floats]) -> Self:
        """For tables with the same rows and buses, so that nothing else needs to be checked again."""
        edited = object.__new__(type(self))
        state = vars(edited)
        state.update(vars(self), _last_engine=self._last_engine, **tables)
        for name in state.keys() - _KEPT_BY_NEW_VALUES:
            del state[name]
        for element, table in tables.items():
            check_values(element, table)
        if "gen" in tables or edited.bus[:, col.BUS_TYPE].tobytes() != self.bus[:, col.BUS_TYPE].tobytes():
            check_voltage_control(edited.bus, edited.gen, self.gen_bus_rows)
        return edited

    def with_spares(self, branches: Bools, generators: Bools) -> Self:
        """The same network, for a study whose cases switch these on. The last such copy is kept for reuse."""
        spares = (
            np.flatnonzero(branches & (self.branch[:, col.BR_STATUS] <= 0)),
            np.flatnonzero(generators & (self.gen[:, col.GEN_STATUS] <= 0)),
        )
        if not any(map(len, spares)):
            return self
        if self._spares is not None:
            spares = np.union1d(spares[0], self._spares[0]), np.union1d(spares[1], self._spares[1])
        ready: Self | None = vars(self).get("_ready")
        if ready is None or not all(map(np.array_equal, ready._spares or (), spares)):
            self._with_values(switched_on(self, spares))  # refuses data that cannot run
            ready = self._with_values({})
            vars(ready)["_spares"], vars(self)["_ready"] = spares, ready
        return ready

    @cached_property
    def _bus_labels(self) -> Labels:
        added = None if self.auxiliary_buses is None else self.auxiliary_buses != 0
        return Labels("bus", self.bus_ids, self.bus_names, optional=added)

    @cached_property
    def _gen_labels(self) -> Labels:
        return Labels("generator", range(len(self.gen)), self.gen_names, self.bus_ids[self.gen_bus_rows])

    @cached_property
    def _engine(self) -> _core.Engine:
        """The ordering, admittances and islands, found at the first solve."""
        last = self._last_engine
        last[0] = engine = make_engine(self, shunts_as_sources=False, like=last[0])
        return engine

    @cached_property
    def _last_engine(self) -> list[_core.Engine | None]:
        """Shared with the copies that have the same rows, so that one ordering serves them all."""
        return [None]

    @cached_property
    def _switching_engine(self) -> _core.Engine:
        """For shunts that move. A continuous one holds its bus as a generator does, which takes no rounds."""
        if self.switched_shunts is None or not self.switched_shunts[:, col.CONTINUOUS].any():
            return self._engine
        return make_engine(self, shunts_as_sources=True, like=self._last_engine[0])

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _ARGUMENTS}

    def __getstate__(self) -> dict[str, Any]:
        state = {item.name: getattr(self, item.name) for item in fields(self)}
        return state | {"extra_fields": dict(self.extra_fields)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                frozen(value)
        vars(self).update(state, extra_fields=MappingProxyType(state["extra_fields"]))
        # A pickle of an earlier release lacks the newer fields, and has their names among its extra fields.
        newer = [item for item in FIELDS if state.get(item.name) is None]
        for item in newer:
            if isinstance(item, Texts):
                stored = self.extra_fields.get(item.key)
                vars(self)[item.name] = cell_texts(stored, len(getattr(self, item.element)))
        self._check_fields(newer)


_ARGUMENTS = tuple(item.name for item in fields(NetworkData) if item.init)
_KEPT_BY_NEW_VALUES = {item.name for item in fields(NetworkData)} - {"_spares"}
_KEPT_BY_NEW_VALUES |= {"_last_engine", "gen_dc_lines", "three_winding_rows"}
