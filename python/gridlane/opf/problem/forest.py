"""A spanning forest that hangs from the reference buses."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridlane._base.types import Floats, Ints


class Forest:
    """Sums along paths and over subtrees, in log(depth) array operations."""

    def __init__(self, buses: int, from_bus: Ints, to_bus: Ints, roots: Ints) -> None:
        # One more node, the ground, is the parent of every root and of itself.
        ends = np.r_[from_bus, np.full(len(roots), buses)], np.r_[to_bus, roots]
        graph = sparse.csr_matrix((np.ones(len(ends[0])), ends), shape=(buses + 1, buses + 1))
        self._parent = csgraph.breadth_first_order(graph, buses, directed=False)[1].astype(np.int64)
        self._parent[buses] = buses

        downwards = self._parent[to_bus] == from_bus
        linking = np.flatnonzero(downwards | (self._parent[from_bus] == to_bus))
        self._children, first = np.unique(np.where(downwards, to_bus, from_bus)[linking], return_index=True)
        self.branches = linking[first]
        self.direction = np.zeros(len(from_bus))
        """Per branch: 1 if it points away from its root, -1 if towards it, 0 if it closes a loop."""
        self.direction[self.branches] = np.where(downwards[self.branches], 1, -1)

    def _ancestors(self) -> Iterator[Ints]:
        """Each node's ancestor 1, 2, 4... generations up."""
        ancestor = self._parent
        while ancestor.min() < len(ancestor) - 1:
            yield ancestor
            ancestor = ancestor[ancestor]

    def subtree_sums(self, per_bus: Floats) -> Floats:
        total = np.append(per_bus, 0.0)
        for ancestor in self._ancestors():
            total += np.bincount(ancestor, total, len(total))
        return total[:-1]

    def flows(self, demand: Floats) -> Floats:
        """What each branch carries from its from bus, if the roots supply `demand` through the forest."""
        carried = np.zeros(len(self.direction))
        carried[self.branches] = self.subtree_sums(demand)[self._children]
        return carried * self.direction

    def potentials(self, drop: Floats, at_roots: Floats) -> Floats:
        """Bus values that fall by `drop` along each branch. `at_roots` must be 0 at other buses."""
        total = np.append(at_roots, 0.0)
        total[self._children] = -(self.direction * drop)[self.branches]
        for ancestor in self._ancestors():
            total += total[ancestor]
        return total[:-1]
