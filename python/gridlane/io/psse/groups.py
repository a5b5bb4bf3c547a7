"""Which things are joined, directly or through others."""

from collections.abc import Iterable

import numpy as np

from gridlane._base.types import Ints


def leaders(count: int, pairs: Iterable[Iterable[int]]) -> Ints:
    """For each of `count` things, the first of those that the pairs join it to."""
    leader = list(range(count))

    def find(item: int) -> int:
        while leader[item] != item:
            leader[item] = leader[leader[item]]
            item = leader[item]
        return item

    for pair in pairs:
        first, second = sorted(map(find, pair))
        leader[second] = first
    return np.array(list(map(find, range(count))), np.int64)
