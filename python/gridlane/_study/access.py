"""What the studies may use of a network's and a solution's insides."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias, cast

from gridlane import _core
from gridlane._base.labels import Labels
from gridlane._base.types import Complexes, Floats, Ints
from gridlane._study.options import SolveOptions
from gridlane.network import Network
from gridlane.network.equipment import directory_of

Element: TypeAlias = Literal["bus", "generator", "branch"]


def engine_of(net: Network) -> _core.Engine:
    """Its ordering, admittances and islands. A solve takes `SolveOptions.engine` instead."""
    return net._engine


def labels_of(net: Network, element: Element) -> Labels:
    if element == "bus":
        return net._bus_labels
    own = (
        net._gen_labels
        if element == "generator"
        else Labels(element, range(len(net.branch)), net.branch_names)
    )
    return replace(own, identify=partial(_identified_row, net, element))


def _identified_row(net: Network, element: str, text: str) -> int:
    return directory_of(net).identified_row(element, text)


def rows_of(net: Network, element: Element, given: Any) -> Ints:
    """From bus numbers, from the rows or names of branches or generators, or from a mask."""
    return net.bus_rows(given) if element == "bus" else net._rows(element, given)


def voltages_of(result: Any) -> Complexes:
    """Those of a `VoltageQuantities`, which refuses if it has not kept them."""
    return cast(Complexes, result._voltages())


def settings_of(result: Any) -> Floats | None:
    """Those of a `DeviceSettings`, as the core takes them; None if no device could move."""
    return cast(Floats | None, result._settings)


class SolvedPoint(NamedTuple):
    """Where a power flow ended, solved or not. The core rebuilds its equations from this."""

    engine: _core.Engine
    voltage: Complexes
    controls: bytes
    options: SolveOptions
