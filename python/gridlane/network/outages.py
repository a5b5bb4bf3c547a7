"""Lists of outages, from the ways in which users give them to the form that the core takes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gridlane._base.arguments import floats, rows, selection, unrolled
from gridlane._base.errors import InputError
from gridlane._base.labels import Labels, is_pandas
from gridlane._base.types import Floats, Ints
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.network.equipment import branch_labels, element_label
from gridlane.network.identifiers import has_names, listing
from gridlane.network.names import branch_name, bus_name, generator_name

Elements: TypeAlias = Iterable[int | str | Iterable[int | str]]
"""One outage per entry: a row, a name or an identifier, or several that are lost together. Or a mask."""

_SPAN = 1 << 32
_BUS_LOSS, _CHANGE, _CLOSING, _FAULT = range(1, 5)  # what an element is, in units of _SPAN


class BusLoss(NamedTuple):
    """A load or a shunt that an outage takes from a bus."""

    bus: int
    """Its number."""
    load_p_share: float = 0.0
    """Of the bus's load, so that it holds in every scenario."""
    load_q_share: float = 0.0
    shunt_mw: float = 0.0
    """Of GS and BS."""
    shunt_mvar: float = 0.0
    switched_shunt: int = -1
    """The row of `switched_shunts` that no longer moves. Its present value belongs in `shunt_mvar`."""


class PowerChange(NamedTuple):
    """An outage makes a bus's load or generation `scale` times what it was, plus `added_mw`.

    A load keeps its power factor. The machines that go on running share a change by their MW.
    """

    bus: int
    """Its number."""
    of_generation: bool = False
    scale: float = 1.0
    added_mw: float = 0.0
    to_bus: int | None = None
    """It gets what the first bus loses."""

    def describe(self, net: Network) -> str:
        """'load at bus 3 up by 60 MW'."""
        what = f"{'generation' if self.of_generation else 'load'} at {_bus(net, self.bus)}"
        percent, mw = 100 * (self.scale - 1), self.added_mw
        if self.scale == 0 and self.to_bus is None:
            return f"{what} set to {mw:g} MW"
        amount = " and ".join(
            [f"{abs(percent):g}%"] * bool(percent) + [f"{abs(mw):g} MW"] * bool(mw or not percent)
        )
        if self.to_bus is not None:
            return f"{amount} of the {what} moved to {_bus(net, self.to_bus)}"
        return f"{what} {'down' if (percent or mw) < 0 else 'up'} by {amount}"


def _bus(net: Network, number: int) -> str:
    return bus_name(net, net.bus_rows(number)[0])


@dataclass(frozen=True, repr=False)
class Outage:
    """Branches and generators that are lost together, by their 0-based rows, names or identifiers."""

    branches: tuple[int, ...] = ()
    generators: tuple[int, ...] = ()
    name: str = field(default="", compare=False)
    at_buses: tuple[BusLoss, ...] = ()
    changes: tuple[PowerChange, ...] = ()
    """They act in this order."""
    closed: tuple[int, ...] = ()
    """Branches that close."""
    fault: str = ""
    """Why it cannot be applied as it was written. Studies leave such an outage unsolved, and not secure."""
    at: tuple[int, ...] = field(default=(), compare=False, repr=False)
    """The buses of its rows in the network that it was read for, so that another network can refuse it."""

    def __post_init__(self) -> None:
        vars(self).update(name=str(self.name), at_buses=tuple(self.at_buses), changes=tuple(self.changes))

    def __repr__(self) -> str:
        more = "".join(
            f", {item.name}={value!r}"
            for item in fields(self)[2:]
            if item.repr and (value := getattr(self, item.name))
        )
        return f"Outage(branches={self.branches!r}, generators={self.generators!r}{more})"

    def buses_in(self, net: Network) -> tuple[int, ...]:
        """The numbers of the buses at which this network has its rows."""
        branches, units = [*self.branches, *self.closed], list(self.generators)
        ends = net.from_bus_rows[branches], net.to_bus_rows[branches], net.gen_bus_rows[units]
        return tuple(net.bus_ids[np.concatenate(ends)].tolist())

    def describe(self, net: Network) -> str:
        """'branch 7 (8-5) + generator 2 (bus 10)', after its name if it has one."""
        return self._words(
            net, lambda rows: [branch_name(net, row) for row in rows], partial(generator_name, net)
        )

    def label(self, net: Network) -> str:
        """As `describe`, without rows: 'branch 8-5 + generator at bus 10'."""
        return self._words(net, partial(branch_labels, net), partial(element_label, net, "generator"))

    def _words(
        self, net: Network, of_branches: Callable[[Any], list[str]], of_generator: Callable[[int], str]
    ) -> str:
        def own_rows(element: str, given: Any) -> Any:
            return net._rows(element, given) if has_names(given) else given

        parts = of_branches(own_rows("branch", self.branches))
        parts += map(of_generator, own_rows("generator", self.generators))
        parts += dict.fromkeys(
            f"{'load' if loss.load_p_share or loss.load_q_share else 'shunt'} at {_bus(net, loss.bus)}"
            for loss in self.at_buses
        )
        parts += [change.describe(net) for change in self.changes]
        parts += [f"closing {name}" for name in of_branches(own_rows("branch", self.closed))]
        if self.fault and not parts:
            return self.name or "an outage without a name"
        elements = " + ".join(parts) or "no outage"
        return f"{self.name}: {elements}" if self.name else elements


@dataclass(frozen=True, eq=False)
class OutageList:
    """Outage r is `elements[start[r] : start[r + 1]]`.

    There branch k is written k, and generator g as -1 - g. Any other element is its kind times 2**32, plus
    its branch's row or its place in one of the tuples below. The core reads the same numbers.
    """

    start: Ints
    elements: Ints
    names: tuple[str, ...] = ()
    """One per outage, or none."""
    losses: tuple[BusLoss, ...] = ()
    changes: tuple[PowerChange, ...] = ()
    faults: tuple[str, ...] = ()
    bus_losses: Floats | None = None
    """`losses` as a table, with each bus's row put in front."""
    power_changes: Floats | None = None
    """`changes` as a table: the rows of both buses, and the other three fields."""
    netted_mw: Floats | None = None
    """Per bus: the load that a negative load at the same bus cancels in PD."""

    def __len__(self) -> int:
        return len(self.start) - 1

    def __getitem__(self, row: int) -> Outage:
        row = range(len(self))[row]
        return self._decoded(row, self.elements[self.start[row] : self.start[row + 1]].tolist())

    def __iter__(self) -> Iterator[Outage]:
        elements, spans = self.elements.tolist(), enumerate(pairwise(self.start.tolist()))
        return (self._decoded(row, elements[first:last]) for row, (first, last) in spans)

    def split(self, size: int) -> list[OutageList]:
        """Consecutive lists of `size` outages, without names; at least one, even if it is empty."""
        starts = (self.start[first : first + size + 1] for first in range(0, max(len(self), 1), size))
        return [replace(self, start=s - s[0], elements=self.elements[s[0] : s[-1]], names=()) for s in starts]

    def take(self, rows: Iterable[int]) -> OutageList:
        """These outages, in this order. Row -1 gives one that changes nothing."""
        rows = list(rows)
        parts = [
            self.elements[self.start[row] : self.start[row + 1]] if row >= 0 else self.elements[:0]
            for row in rows
        ]
        return replace(
            self,
            start=np.cumsum([0, *map(len, parts)], dtype=np.int64),
            elements=np.concatenate([self.elements[:0], *parts]),
            names=tuple(map((*self.names, "").__getitem__, rows)) if self.names else (),
        )

    def ready(self, net: Network) -> Network:
        """The network on whose engine these outages are solved, which can close the branches that they do."""
        if not np.count_nonzero(self.elements >= _CLOSING * _SPAN):
            return net
        closed = self.elements[self.elements // _SPAN == _CLOSING] % _SPAN
        branches, generators = net._spares or ((), ())  # what the rows of a batch switch on
        return net.with_spares(
            np.isin(np.arange(len(net.branch)), [*closed, *branches]),
            np.isin(np.arange(len(net.gen)), generators),
        )

    def _decoded(self, row: int, elements: list[int]) -> Outage:
        name = self.names[row] if self.names else ""
        branches = tuple(e for e in elements if 0 <= e < _SPAN)
        generators = tuple(-1 - e for e in elements if e < 0)
        if len(branches) + len(generators) == len(elements):
            return Outage(branches, generators, name)

        def of(kind: int) -> list[int]:
            return [e % _SPAN for e in elements if e // _SPAN == kind]

        return Outage(
            branches,
            generators,
            name,
            tuple(self.losses[k] for k in of(_BUS_LOSS)),
            tuple(self.changes[k] for k in of(_CHANGE)),
            tuple(of(_CLOSING)),
            "".join(self.faults[k] for k in of(_FAULT)),
        )


def every_branch(net: Network) -> list[tuple[int, ...]]:
    """The rows of each line and transformer in service. A transformer with three windings is one entry."""
    whole = {row: group for group in net.three_winding_rows.tolist() for row in group}
    closed = net.branch_in_service
    groups = (whole.get(row, [row]) for row in np.flatnonzero(closed).tolist())
    return list(dict.fromkeys(tuple(row for row in group if closed[row]) for group in groups))


def every_unit(net: Network) -> list[tuple[int, ...]]:
    """The rows of each generator in service. A DC line is one entry."""
    return list(dict.fromkeys(map(net._directory.with_ends, np.flatnonzero(net.gen_in_service).tolist())))


def _group(net: Network, element: str, entry: Any, total: int) -> list[Any]:
    """The rows of one outage, which may be given as a mask."""
    if has_names(entry):
        return net._rows(element, entry).tolist()
    if not isinstance(entry, Iterable) or isinstance(entry, str):
        return [entry]
    masked, entry = selection(entry, Labels(element, range(total)))
    return list(entry if masked is None else masked)


def _are_rows(given: Any, total: int) -> bool:
    """Whether all are short tuples of rows, as in N-2, where `_group` would cost more than the solves."""
    short = all(type(entry) is tuple and len(entry) < total for entry in given)
    return short and set(map(type, chain(*given))) <= {int, np.int64}


def _groups(net: Network, element: str, given: Any, total: int) -> tuple[Ints, Ints]:
    """The size of each outage, and all their rows."""
    if is_pandas(given, "DataFrame"):
        is_mask = all(dtype.kind == "b" for dtype in given.dtypes)
        given = [row for _, row in given.iterrows()] if is_mask else given.to_numpy()
    if has_names(given) or (isinstance(given, np.ndarray) and given.ndim == 2 and has_names(given.ravel())):
        given = listing(given)
    if isinstance(given, np.ndarray) and given.ndim == 2 and given.dtype != np.bool_:
        return np.full(len(given), given.shape[1]), rows(element, given.ravel(), total)
    if not isinstance(given, Mapping):
        given = unrolled(given)
    nested = (
        isinstance(given, list) or np.ndim(given) == 2 or getattr(given, "dtype", None) == np.dtype(object)
    )
    if nested and np.iterable(given) and any(isinstance(entry, Iterable) for entry in given):
        groups = given if _are_rows(given, total) else [_group(net, element, entry, total) for entry in given]
        return np.array([len(group) for group in groups]), rows(element, chain(*groups), total)
    found = rows(element, given, total)
    return np.ones(len(found), np.int64), found


def outage_list(
    net: Network, branches: Elements | None, generators: Elements | None, outages: Iterable[Outage] | None
) -> OutageList:
    """In the order of the arguments; `every_branch` if all three are None."""
    if isinstance(outages, OutageList) and branches is None and generators is None and _fits(outages, net):
        return _with_tables(outages, net)
    if generators is None and outages is None:
        if branches is None:
            branches = (
                every_branch(net) if len(net.three_winding_rows) else np.flatnonzero(net.branch_in_service)
            )
        if isinstance(branches, np.ndarray) and branches.ndim == 1 and branches.dtype.kind in "biuf":
            found = rows("branch", branches, len(net.branch))
            return OutageList(np.arange(len(found) + 1), found, netted_mw=_netted_mw(net))
    parts = [(np.zeros(1, np.int64), np.zeros(0, np.int64))]
    if branches is not None:
        parts.append(_groups(net, "branch", branches, len(net.branch)))
    if generators is not None:
        sizes, found = _groups(net, "generator", generators, len(net.gen))
        parts.append((sizes, -1 - found))
    names = [""] * sum(len(sizes) for sizes, _ in parts[1:])
    listed: dict[int, list[Any]] = {_BUS_LOSS: [], _CHANGE: [], _FAULT: []}
    for outage in () if outages is None else outages:
        if not isinstance(outage, Outage):
            raise InputError(f"outages must hold gridlane.Outage(branches, generators), not {outage!r}")
        own = [net._rows("branch", outage.branches), -1 - net._rows("generator", outage.generators)]
        if outage.closed != ():
            own.append(_CLOSING * _SPAN + net._rows("branch", outage.closed))
        if outage.at and outage.at != outage.buses_in(net):
            raise InputError(
                f"the outage {outage.name or outage!r} was read for a network with other rows; "
                f"read the list again for {net.name}"
            )
        fault = [str(outage.fault)] if outage.fault else []
        for kind, items in (_BUS_LOSS, outage.at_buses), (_CHANGE, outage.changes), (_FAULT, fault):
            if items:
                own.append(kind * _SPAN + len(listed[kind]) + np.arange(len(items)))
                listed[kind] += items
        parts.append((np.array([sum(map(len, own))]), np.concatenate(own)))
        names.append(outage.name)
    sizes, elements = (np.concatenate(column) for column in zip(*parts, strict=True))
    losses, changes, faults = map(tuple, listed.values())
    return _with_tables(
        OutageList(sizes.cumsum(), elements, tuple(names) if any(names) else (), losses, changes, faults), net
    )


def _fits(outages: OutageList, net: Network) -> bool:
    """Whether the network has every row that the list names."""
    elements = outages.elements
    branches = elements[np.isin(elements // _SPAN, (0, _CLOSING))] % _SPAN
    return bool(elements.min(initial=0) >= -len(net.gen) and branches.max(initial=-1) < len(net.branch))


def _with_tables(outages: OutageList, net: Network) -> OutageList:
    losses, changes = _bus_losses(net, outages.losses), _power_changes(net, outages.changes)
    return replace(outages, bus_losses=losses, power_changes=changes, netted_mw=_netted_mw(net))


def _table(name: str, kind: type, items: Sequence[Any], numbers: Callable[[Any], Any] = tuple) -> Floats:
    if (
        not all(isinstance(item, kind) for item in items)
        or not np.isfinite(table := floats(name, list(map(numbers, items)))).all()
    ):
        raise InputError(f"{name} must hold gridlane.outages.{kind.__name__} with finite numbers")
    return table


def _bus_losses(net: Network, losses: Sequence[BusLoss]) -> Floats | None:
    if not losses:
        return None
    table = _table("at_buses", BusLoss, losses)
    shunts = 0 if net.switched_shunts is None else len(net.switched_shunts)
    rows("switched shunt", table[table[:, -1] != -1, -1], shunts)
    return np.column_stack([net.bus_rows(table[:, 0]), table])


def _power_changes(net: Network, changes: Sequence[PowerChange]) -> Floats | None:
    if not changes:
        return None
    table = _table("changes", PowerChange, changes, lambda change: change[:-1])
    to_rows = [-1 if change.to_bus is None else net.bus_rows(change.to_bus)[0] for change in changes]
    return np.column_stack([net.bus_rows(table[:, 0]), to_rows, table[:, 1:]])


def _netted_mw(net: Network) -> Floats | None:
    if net.bus_devices is None:
        return None
    loads = net.bus_devices[
        (net.bus_devices[:, col.DEVICE_KIND] == col.LOAD) & (net.bus_devices[:, col.DEVICE_P] < 0)
    ]
    if not len(loads):
        return None
    against = np.bincount(net.bus_rows(loads[:, col.DEVICE_BUS]), -loads[:, col.DEVICE_P], len(net.bus))
    return against * abs(net.load_p_mw)
