"""The core's records of violations, in words and tables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gridlane._base.types import Floats, Ints
from gridlane._study.criteria import Breach, BrokenLimits, element_name
from gridlane._study.quantities import branch_columns, optional_integers
from gridlane.network import Network
from gridlane.network.equipment import element_label
from gridlane.network.outages import OutageList
from gridlane.outages.limits import CoreCriteria

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import NDArray

KINDS = np.array(
    ["overload", "undervoltage", "overvoltage", "drop", "rise", "active limit", "interface"], object
)
OVERLOAD, UNDERVOLTAGE, OVERVOLTAGE, DROP, RISE, ACTIVE_LIMIT, INTERFACE = range(len(KINDS))
ELEMENTS = np.array(["branch", *["bus"] * 4, "generator", "interface"], object)
"""Per kind: whose row a record's `element` is."""


def worst_violation(found: NDArray[np.void]) -> Any:
    """The one that adds most: all of a new one's severity, and what an old one's has grown by."""
    share = (found["value"] - found["base_value"]) / (found["value"] - found["limit"])
    return found[(found["severity"] * np.where(found["is_new"], 1, share)).argmax()] if len(found) else None


class Judged(NamedTuple):
    """A network and its criteria, which give records their names."""

    net: Network
    criteria: CoreCriteria
    with_rows: bool = False
    """Names hold the rows of branches and generators, by which a program finds them."""

    def name(self, element: str, row: int) -> str:
        if element == "interface":
            return f"interface {self.criteria.interfaces[row].name!r}"
        return (element_name if self.with_rows else element_label)(self.net, element, row)

    def words(self, violation: Any, *, with_before: bool = True) -> str:
        """'353% on branch 1 (1-5), an overload that was 102% before'."""
        kind, value, limit = violation["kind"], violation["value"], violation["limit"]
        name = self.name(ELEMENTS[kind], violation["element"])
        if kind in (DROP, RISE):
            return f"a {KINDS[kind]} of {abs(value):.3f} p.u. at {name}, against {abs(limit):g}"
        if kind == OVERLOAD:
            words, before = f"{value:.0%} on {name}, an overload", " that was {:.0%} before"
        elif kind in (UNDERVOLTAGE, OVERVOLTAGE):
            words, before = f"{value:.3f} p.u. at {name}, an {KINDS[kind]}", " that was {:.3f} before"
        else:
            side = "above its PMAX" if value > limit else "below its PMIN"
            side = side if kind == ACTIVE_LIMIT else "beyond its rating"
            shown = abs(limit) if kind == INTERFACE else limit
            words = f"{name} {abs(value - limit):,.4g} MW {side} of {shown:,.6g}"
            before = ", at {:,.6g} MW before"
        return (
            words + before.format(violation["base_value"])
            if with_before and not violation["is_new"]
            else words
        )

    def outage_sentences(self, outages: OutageList, records: NDArray[np.void]) -> list[str]:
        """The worst violation of each kind, and its outage."""
        found = records[records["scenario"] >= 0]
        worst = (worst_violation(found[found["kind"] == code]) for code in range(len(KINDS)))
        return [
            f"{self.words(one)}, after the loss of {outages[one['scenario']].describe(self.net)}"
            for one in worst
            if one is not None
        ]

    def base_limits(self, records: NDArray[np.void]) -> BrokenLimits:
        found = records[records["scenario"] < 0]
        found = found[np.argsort(-found["severity"], kind="stable")]
        kinds = {kind: found[found["kind"] == code] for code, kind in enumerate(KINDS)}
        breaches = {kind: Breach(of["element"], of["value"], of["limit"]) for kind, of in kinds.items()}
        return BrokenLimits(breaches, self.name)

    def numbers(self, kinds: NDArray[Any], rows: Ints) -> Ints:
        """What tables call `element`: a bus's number, and otherwise the row."""
        numbers, at_bus = rows.copy(), ELEMENTS[kinds] == "bus"
        numbers[at_bus] = self.net.bus_ids[rows[at_bus]]
        return numbers

    def places(self, kinds: NDArray[Any], rows: Ints) -> dict[str, Any]:
        """`base_kv` and `area`. A branch has those of its end of higher voltage, and an interface none."""
        net, element = self.net, ELEMENTS[kinds]
        kv = np.where(net.base_kv > 0, net.base_kv, np.nan)
        rank = np.nan_to_num(kv)
        if net.auxiliary_buses is not None:
            rank[net.auxiliary_buses != 0] = -1
        higher_end = np.where(
            rank[net.to_bus_rows] > rank[net.from_bus_rows], net.to_bus_rows, net.from_bus_rows
        )
        buses = np.where(element == "bus", rows, -1)
        for name, own in ("branch", higher_end), ("generator", net.gen_bus_rows):
            buses[element == name] = own[rows[element == name]]
        return {
            "base_kv": np.append(kv, np.nan)[buses],
            "area": optional_integers(np.append(net.areas, -1).astype(np.int64)[buses]),
        }

    def table(self, found: NDArray[np.void], *, intact: bool = False) -> pd.DataFrame:
        import pandas as pd

        kinds, rows = found["kind"], found["element"]
        on_branch = kinds == OVERLOAD
        ratings: Floats = self.criteria.intact_mva if intact else self.criteria.rating_mva
        rating = np.append(ratings, np.nan)[np.where(on_branch, rows, -1)]
        return pd.DataFrame(
            {
                "kind": KINDS[kinds],
                "element": self.numbers(kinds, rows),
                **{name: found[name] for name in ("value", "limit", "severity")},
                **({} if intact else {"base_value": found["base_value"], "new": found["is_new"]}),
                **self._names(kinds, rows),
                **self.places(kinds, rows),
                "flow_mva": found["value"] * rating,
                "rating_mva": rating,
            }
        )

    def _names(self, kinds: NDArray[Any], rows: Ints) -> dict[str, object]:
        """Each element's name, and a branch's circuit, if the network has any."""
        net, element = self.net, ELEMENTS[kinds]
        names, circuits = branch_columns(net, np.where(element == "branch", rows, -1))
        if not (
            any(net.bus_names) or any(net.branch_names) or any(net.gen_names) or self.criteria.interfaces
        ):
            return circuits
        of_units = [
            name or net.bus_names[bus] for name, bus in zip(net.gen_names, net.gen_bus_rows, strict=True)
        ]
        for name, own in (
            ("bus", net.bus_names),
            ("generator", of_units),
            ("interface", [interface.name for interface in self.criteria.interfaces]),
        ):
            names[element == name] = np.array(own, object)[rows[element == name]]
        return {"name": names, **circuits}
