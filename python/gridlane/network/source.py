"""The file that a network was read from, kept so that it can be written back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gridlane._base.types import Ints
from gridlane.network.fields import Element


class SourceFile(NamedTuple):
    text: str
    network: Any
    """The `Network` as it was read."""
    moved: Mapping[Element, Ints]

    def former_rows(self, element: Element) -> Ints:
        """For each present row of a table, its row in `network`, or -1."""
        return self.moved.get(element, np.arange(len(getattr(self.network, element))))

    def following(self, moves: Mapping[Element, Ints]) -> SourceFile:
        moved = {element: np.r_[self.former_rows(element), -1][rows] for element, rows in moves.items()}
        return self._replace(moved={**self.moved, **moved})
