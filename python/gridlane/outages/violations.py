"""The core's records of violations, in words and names."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._types import Floats
from gridlane.limits import Breach, BrokenLimits
from gridlane.network import Network
from gridlane.outages.lists import OutageList
from gridlane.quantities import branch_name, bus_name, bus_names

if TYPE_CHECKING:
    from numpy.typing import NDArray

KINDS = np.array(["overload", "undervoltage", "overvoltage"], dtype=object)
OVERLOAD = 0


def _added_severity(found: NDArray[np.void]) -> Floats:
    """The share of its excess that an old violation did not have in the base case; all of a new one's."""
    share = (found["value"] - found["base_value"]) / (found["value"] - found["limit"])
    return found["severity"] * np.where(found["is_new"], 1, share)


def worst_violation(found: NDArray[np.void]) -> Any:
    return found[_added_severity(found).argmax()] if len(found) else None


def violation_words(net: Network, violation: Any) -> str:
    """'353% on branch 1 (1-5), an overload that was 102% before'."""
    kind, element, value, before = (
        KINDS[violation["kind"]],
        *violation[["element", "value", "base_value"]].item(),
    )
    if kind == "overload":
        words = f"{value:.0%} on {branch_name(net, element)}, an overload"
        return words if violation["is_new"] else f"{words} that was {before:.0%} before"
    words = f"{value:.3f} p.u. at {bus_name(net, element)}, an {kind}"
    return words if violation["is_new"] else f"{words} that was {before:.3f} before"


def outage_sentences(net: Network, outages: OutageList, violations: NDArray[np.void]) -> list[str]:
    """The worst violation of each kind, and its outage."""
    found = violations[violations["scenario"] >= 0]
    worst = (worst_violation(found[found["kind"] == code]) for code in range(len(KINDS)))
    return [
        f"{violation_words(net, one)}, after the loss of {outages[one['scenario']].describe(net)}"
        for one in worst
        if one is not None
    ]


def base_limits(net: Network, violations: NDArray[np.void]) -> BrokenLimits:
    found = violations[violations["scenario"] < 0]
    found = found[np.argsort(-found["severity"], kind="stable")]
    kinds = {kind: found[found["kind"] == code] for code, kind in enumerate(KINDS)}
    return BrokenLimits(
        net, {kind: Breach(of["element"], of["value"], of["limit"]) for kind, of in kinds.items() if len(of)}
    )


def element_names(net: Network, found: NDArray[np.void]) -> dict[str, object]:
    """A table's column with the name of each violation's bus or branch, if the network has any names."""
    if not any(net.bus_names or ()) and not any(net.branch_names):
        return {}
    on_branch = found["kind"] == OVERLOAD
    names = bus_names(net, np.where(on_branch, -1, found["element"]))
    rows = found["element"][on_branch]
    own = np.array(net.branch_names, object)[rows]
    ends = bus_names(net, net.from_bus_rows[rows]), bus_names(net, net.to_bus_rows[rows])
    names[on_branch] = np.where(
        (own == "") & (ends[0] != "") & (ends[1] != ""), ends[0] + " - " + ends[1], own
    )
    return {"name": names}
