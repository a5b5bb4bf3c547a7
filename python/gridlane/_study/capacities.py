"""Hosting capacities, of a balanced network's buses or of a feeder's places."""

from typing import Any, NamedTuple, Self

import numpy as np

from gridlane._base.types import Floats, Ints

KINDS = ("none", "high voltage", "low voltage", "rating", "collapse", "not solved", "active limit")
"""The first five are in the order of the core's CapacityLimit."""
NONE, HIGH_VOLTAGE, LOW_VOLTAGE, RATING, COLLAPSE, NOT_SOLVED, ACTIVE_LIMIT = range(len(KINDS))


class Capacities(NamedTuple):
    """Per place asked: the least so far over the scenarios, and what sets it."""

    p_mw: Floats
    kind: Ints
    element: Ints
    scenario: Ints

    @classmethod
    def endless(cls, count: int) -> Self:
        return cls(np.full(count, np.inf), np.full(count, NONE), np.full(count, -1), np.full(count, -1))

    def set(self, places: Any, p_mw: Any, kind: Any, element: Any = -1, scenario: Any = -1) -> None:
        self.p_mw[places], self.kind[places] = p_mw, kind
        self.element[places], self.scenario[places] = element, scenario
