"""A feeder's limits, judged by the rule that all studies share."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gridlane._base.arguments import floats, positive
from gridlane._base.errors import InputError
from gridlane._base.labels import Labels, aligned
from gridlane._base.types import Floats
from gridlane._study.criteria import BrokenLimits, breach
from gridlane.feeder.demand import lower_labels
from gridlane.network.feeder import Feeder


class FeederLimits(NamedTuple):
    feeder: Feeder
    vm_min_pu: Floats
    """By node, like `vm_max_pu`; infinite for a node that is no live phase."""
    vm_max_pu: Floats
    max_loading: float

    def broken(self, lowest_pu: Floats, highest_pu: Floats, loading: Floats | None = None) -> BrokenLimits:
        """From each node's lowest and highest voltage, and each branch's highest loading."""
        kinds = {
            "undervoltage": breach(lowest_pu, low=self.vm_min_pu),
            "overvoltage": breach(highest_pu, high=self.vm_max_pu),
        }
        if loading is not None:
            kinds["overload"] = breach(loading, high=self.max_loading)
        return BrokenLimits(kinds, partial(element_name, self.feeder), bus_word="node")


def feeder_limits(
    feeder: Feeder, vm_min_pu: Any = None, vm_max_pu: Any = None, max_loading: float = 1.0
) -> FeederLimits:
    """The script's, but for those that are given."""
    low = np.where(feeder.is_phase, _per_node(feeder, "vm_min_pu", vm_min_pu), -np.inf)
    high = np.where(feeder.is_phase, _per_node(feeder, "vm_max_pu", vm_max_pu), np.inf)
    if (crossed := low > high).any():
        raise InputError(f"vm_min_pu is above vm_max_pu at node {feeder.node_names[crossed.argmax()]}")
    unrated = isinstance(max_loading, float) and max_loading == np.inf
    return FeederLimits(feeder, low, high, np.inf if unrated else positive("max_loading", max_loading))


def element_name(feeder: Feeder, element: str, row: int) -> str:
    return feeder.branch_names[row] if element == "branch" else f"node {feeder.node_names[row]}"


def _per_node(feeder: Feeder, name: str, given: Any) -> Any:
    own, nodes = getattr(feeder, name), len(feeder.node_bus)
    if given is None:
        return own
    values = floats(name, aligned(name, lower_labels(given), Labels("node", feeder.node_names), fill=own))
    if values.shape not in ((), (nodes,)) or np.isnan(values).any():
        raise InputError(f"{name} must be one number, or one for each of {nodes} nodes, without NaN")
    return values
