"""Lists of outages, from the ways in which users give them to the form that the core takes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from gridlane._arguments import floats, rows, selection, unrolled
from gridlane._labels import Labels, is_pandas
from gridlane._types import Floats, Ints
from gridlane.errors import InputError
from gridlane.network import Network
from gridlane.network.identifiers import has_names, listing
from gridlane.quantities import branch_name, generator_name

Elements: TypeAlias = Iterable[int | str | Iterable[int | str]]
"""One outage per entry: a row, a name or an identifier, or several that are lost together. Or a mask."""

_FIRST_BUS_LOSS = 1 << 32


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


class _Rows(NamedTuple):
    branches: tuple[int, ...] = ()
    generators: tuple[int, ...] = ()


class Outage(_Rows):
    """Branches and generators that are lost together, by their 0-based rows. It unpacks into those two.

    Studies also take names and identifiers in place of the rows.
    """

    name: str = ""
    at_buses: tuple[BusLoss, ...] = ()

    def __new__(
        cls,
        branches: tuple[int, ...] = (),
        generators: tuple[int, ...] = (),
        name: str = "",
        at_buses: Iterable[BusLoss] = (),
    ) -> Self:
        outage = super().__new__(cls, branches, generators)
        vars(outage).update(name=str(name), at_buses=tuple(at_buses))
        return outage

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | changes)

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and self.at_buses == getattr(other, "at_buses", ())

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = _Rows.__hash__

    def __repr__(self) -> str:
        more = "".join(f", {name}={value!r}" for name, value in vars(self).items() if value)
        return f"Outage(branches={self.branches!r}, generators={self.generators!r}{more})"

    def describe(self, net: Network) -> str:
        """'branch 7 (8-5) + generator 2 (bus 10)', after its name if it has one."""
        branches, generators = self
        if has_names(branches) or has_names(generators):
            branches, generators = map(tuple, map(net._rows, ("branch", "generator"), self))
        parts = [branch_name(net, row) for row in branches]
        parts += [generator_name(net, row) for row in generators]
        parts += [
            f"{'load' if loss.load_p_share or loss.load_q_share else 'shunt'} at bus {loss.bus}"
            for loss in self.at_buses
        ]
        elements = " + ".join(parts) or "no outage"
        return f"{self.name}: {elements}" if self.name else elements


@dataclass(frozen=True, eq=False)
class OutageList:
    """Outage r is `elements[start[r] : start[r + 1]]`. There generator g is written -1 - g, and row k of
    `bus_losses` as 2**32 + k."""

    start: Ints
    elements: Ints
    names: tuple[str, ...] = ()
    """One per outage, or none."""
    bus_losses: Floats | None = None
    """Each row is a `BusLoss` with its bus's row put in front."""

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
        return [OutageList(s - s[0], self.elements[s[0] : s[-1]], (), self.bus_losses) for s in starts]

    def _decoded(self, row: int, elements: list[int]) -> Outage:
        at = [e - _FIRST_BUS_LOSS for e in elements if e >= _FIRST_BUS_LOSS]
        losses = self.bus_losses[at].tolist() if self.bus_losses is not None else []
        return Outage(
            tuple(e for e in elements if 0 <= e < _FIRST_BUS_LOSS),
            tuple(-1 - e for e in elements if e < 0),
            self.names[row] if self.names else "",
            (BusLoss(int(bus), p, q, g, b, int(shunt)) for _, bus, p, q, g, b, shunt in losses),
        )


def _group(net: Network, element: str, entry: Any, total: int) -> list[Any]:
    """The rows of one outage, which may be given as a mask."""
    if has_names(entry):
        return net._rows(element, entry).tolist()
    if not isinstance(entry, Iterable) or isinstance(entry, str):
        return [entry]
    masked, entry = selection(entry, Labels(element, range(total)))
    return list(entry if masked is None else masked)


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
        groups = [_group(net, element, entry, total) for entry in given]
        return np.array([len(group) for group in groups]), rows(element, chain(*groups), total)
    found = rows(element, given, total)
    return np.ones(len(found), np.int64), found


def outage_list(
    net: Network, branches: Elements | None, generators: Elements | None, outages: Iterable[Outage] | None
) -> OutageList:
    """In the order of the arguments; every branch in service if all three are None."""
    if generators is None and outages is None:
        if branches is None:
            branches = np.flatnonzero(net.branch_in_service)
        if isinstance(branches, np.ndarray) and branches.ndim == 1 and branches.dtype.kind in "biuf":
            found = rows("branch", branches, len(net.branch))
            return OutageList(np.arange(len(found) + 1), found)
    parts = [(np.zeros(1, np.int64), np.zeros(0, np.int64))]
    if branches is not None:
        parts.append(_groups(net, "branch", branches, len(net.branch)))
    if generators is not None:
        sizes, found = _groups(net, "generator", generators, len(net.gen))
        parts.append((sizes, -1 - found))
    names = [""] * sum(len(sizes) for sizes, _ in parts[1:])
    losses: list[BusLoss] = []
    for outage in () if outages is None else outages:
        if not isinstance(outage, Outage):
            raise InputError(f"outages must hold gridlane.Outage(branches, generators), not {outage!r}")
        lost = (
            net._rows("branch", outage.branches),
            -1 - net._rows("generator", outage.generators),
            _FIRST_BUS_LOSS + len(losses) + np.arange(len(outage.at_buses)),
        )
        parts.append((np.array([sum(map(len, lost))]), np.concatenate(lost)))
        names.append(outage.name)
        losses += outage.at_buses
    sizes, elements = (np.concatenate(column) for column in zip(*parts, strict=True))
    return OutageList(sizes.cumsum(), elements, tuple(names) if any(names) else (), _bus_losses(net, losses))


def _bus_losses(net: Network, losses: list[BusLoss]) -> Floats | None:
    if not losses:
        return None
    table = floats("at_buses", losses)
    shunts = 0 if net.switched_shunts is None else len(net.switched_shunts)
    if table.shape[1:] != (len(BusLoss._fields),) or not np.isfinite(table).all():
        raise InputError("at_buses must hold gridlane.outages.BusLoss with finite numbers")
    rows("switched shunt", table[table[:, -1] != -1, -1], shunts)
    return np.column_stack([net.bus_rows(table[:, 0]), table])
