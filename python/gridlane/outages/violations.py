"""The core's records of violations, in words and names."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._types import Floats
from gridlane.limits import Breach, BrokenLimits, breach_words
from gridlane.network import Network
from gridlane.outages.lists import OutageList
from gridlane.quantities import bus_names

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
    """'overload of branch 1 (1-5), at 353.0%, from 102.0% before'."""
    kind, before = KINDS[violation["kind"]], violation["base_value"]
    words = breach_words(net, kind, violation["element"], violation["value"], violation["limit"])
    if not violation["is_new"]:
        words += f", from {before:.1%} before" if kind == "overload" else f", from {before:.4f} before"
    return f"{kind} of {words}"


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
