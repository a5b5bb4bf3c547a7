"""Lists of outages, from the ways in which users give them to the form that the core takes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gridlane._arguments import rows, selection, unrolled
from gridlane._labels import Labels, is_pandas
from gridlane._types import Ints
from gridlane.errors import InputError
from gridlane.network import Network
from gridlane.quantities import branch_name, generator_name

Elements: TypeAlias = Iterable[int | Iterable[int]]
"""One outage per entry: a row, or several rows that are lost together. Or a mask: one outage per True."""


class Outage(NamedTuple):
    """Branches and generators that are lost together, by their 0-based rows."""

    branches: tuple[int, ...] = ()
    generators: tuple[int, ...] = ()

    def describe(self, net: Network) -> str:
        """'branch 7 (8-5) + generator 2 (bus 10)'."""
        parts = [branch_name(net, row) for row in self.branches]
        parts += [generator_name(net, row) for row in self.generators]
        return " + ".join(parts) or "no outage"


@dataclass(frozen=True, eq=False)
class OutageList:
    """Outage r is `elements[start[r] : start[r + 1]]`, where generator g is written -1 - g."""

    start: Ints
    elements: Ints

    def __len__(self) -> int:
        return len(self.start) - 1

    def __getitem__(self, row: int) -> Outage:
        row = range(len(self))[row]
        return _decoded(self.elements[self.start[row] : self.start[row + 1]].tolist())

    def __iter__(self) -> Iterator[Outage]:
        elements = self.elements.tolist()
        return (_decoded(elements[first:last]) for first, last in pairwise(self.start.tolist()))

    def split(self, size: int) -> list[OutageList]:
        """Consecutive lists of `size` outages; at least one, even if it is empty."""
        starts = (self.start[first : first + size + 1] for first in range(0, max(len(self), 1), size))
        return [OutageList(start - start[0], self.elements[start[0] : start[-1]]) for start in starts]


def _decoded(elements: list[int]) -> Outage:
    return Outage(tuple(e for e in elements if e >= 0), tuple(-1 - e for e in elements if e < 0))


def _group(element: str, entry: Any, total: int) -> list[Any]:
    """The rows of one outage, which may be given as a mask."""
    if not isinstance(entry, Iterable) or isinstance(entry, str):
        return [entry]
    masked, entry = selection(entry, Labels(element, range(total)))
    return list(entry if masked is None else masked)


def _groups(element: str, given: Any, total: int) -> tuple[Ints, Ints]:
    """The size of each outage, and all their rows."""
    if is_pandas(given, "DataFrame"):
        is_mask = all(dtype.kind == "b" for dtype in given.dtypes)
        given = [row for _, row in given.iterrows()] if is_mask else given.to_numpy()
    if isinstance(given, np.ndarray) and given.ndim == 2 and given.dtype != np.bool_:
        return np.full(len(given), given.shape[1]), rows(element, given.ravel(), total)
    if not isinstance(given, Mapping):
        given = unrolled(given)
    nested = (
        isinstance(given, list) or np.ndim(given) == 2 or getattr(given, "dtype", None) == np.dtype(object)
    )
    if nested and np.iterable(given) and any(isinstance(entry, Iterable) for entry in given):
        groups = [_group(element, entry, total) for entry in given]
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
        if isinstance(branches, np.ndarray) and branches.ndim == 1 and branches.dtype != object:
            found = rows("branch", branches, len(net.branch))
            return OutageList(np.arange(len(found) + 1), found)
    parts = [(np.zeros(1, np.int64), np.zeros(0, np.int64))]
    if branches is not None:
        parts.append(_groups("branch", branches, len(net.branch)))
    if generators is not None:
        sizes, found = _groups("generator", generators, len(net.gen))
        parts.append((sizes, -1 - found))
    for outage in () if outages is None else outages:
        if not isinstance(outage, Outage):
            raise InputError(f"outages must hold gridlane.Outage(branches, generators), not {outage!r}")
        lost = (
            rows("branch", outage.branches, len(net.branch)),
            -1 - rows("generator", outage.generators, len(net.gen)),
        )
        parts.append((np.array([len(lost[0]) + len(lost[1])]), np.concatenate(lost)))
    sizes, elements = (np.concatenate(column) for column in zip(*parts, strict=True))
    return OutageList(sizes.cumsum(), elements)
