"""Load that no source reaches, which every study leaves out and must therefore name."""

from typing import Any, NamedTuple, Self

from gridlane._base.errors import listed
from gridlane._base.types import Floats, Ints
from gridlane._study.access import engine_of
from gridlane.network import Network


class Unserved(NamedTuple):
    buses: Ints
    load_mw: float
    """Gross: a negative load cancels none of it."""

    @classmethod
    def of(cls, net: Network, load_p_mw: Floats | None = None) -> Self:
        """With the network's own loads, or these."""
        loads = net.load_p_mw if load_p_mw is None else load_p_mw
        lost = (engine_of(net).islands() < 0) & (loads > 0)
        return cls(net.bus_ids[lost], float(loads[lost].sum()))

    def lines(self) -> list[str]:
        """For a result's `__str__`."""
        words = f"  {self.load_mw:,.6g} MW of load has no supply and is left out, at bus {listed(self.buses)}"
        return [words] if len(self.buses) else []

    def summary(self) -> dict[str, Any]:
        return {"unserved_load_mw": self.load_mw}
