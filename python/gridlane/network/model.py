"""The immutable network."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from gridlane._arguments import rows
from gridlane._labels import aligned
from gridlane.errors import InputError
from gridlane.network import columns as col
from gridlane.network import conversion, editing
from gridlane.network.data import NetworkData

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False, repr=False)
class Network(NetworkData):
    """A balanced power network, held as read-only MATPOWER tables (see `gridlane.network.columns`).

    It is validated when made, safe to share between threads, and keeps the symbolic analysis of its
    first solve. Every edit returns a new network.
    """

    @classmethod
    def from_matpower(
        cls, mpc: Mapping[str, Any], *, name: str = "network", dclines: Literal["ignore", "inject"] = "ignore"
    ) -> Network:
        """From a MATPOWER or PYPOWER case: `baseMVA`, `bus`, `gen`, `branch` and optionally `gencost`.

        DC lines are ignored with a warning, or become two generators each, with their scheduled power
        and voltages.
        """
        return conversion.apply_dclines(cls(**conversion.network_arguments(mpc, name)), dclines)

    @classmethod
    def from_pandapower(cls, net: Any) -> Network:
        """From a pandapower network. Bus numbers are its bus indices."""
        from gridlane.network.pandapower import network_arguments

        return cls(**network_arguments(net))

    def to_matpower(self) -> dict[str, Any]:
        """A case with writable copies of the tables, from which `from_matpower` makes this network again."""
        return conversion.matpower_case(self)

    def without(self, *, branches: ArrayLike = (), generators: ArrayLike = ()) -> Network:
        """A network with these rows, or those of a mask, out of service."""
        branch, gen = self.branch.copy(), self.gen.copy()
        branch[rows("branch", branches, len(branch)), col.BR_STATUS] = 0
        gen[rows("generator", generators, len(gen)), col.GEN_STATUS] = 0
        return self.replace(branch=branch, gen=gen)

    def with_generators(
        self,
        buses: ArrayLike,
        *,
        p_mw: ArrayLike = 0.0,
        q_mvar: ArrayLike = 0.0,
        p_min_mw: ArrayLike | None = None,
        p_max_mw: ArrayLike | None = None,
        q_min_mvar: ArrayLike | None = None,
        q_max_mvar: ArrayLike | None = None,
        cost_per_mwh: ArrayLike = 0.0,
    ) -> Network:
        """A network with one more generator row per entry of `buses`. No bus starts to hold its voltage.

        Each value is one number, or one per generator; a Series goes by bus number, or by the index of
        `buses` if that is a Series too. A limit that is left out equals the output, and an
        output beyond a given limit is moved to it.
        """
        active, reactive = (p_mw, p_min_mw, p_max_mw), (q_mvar, q_min_mvar, q_max_mvar)
        return editing.add_generators(self, buses, active, reactive, cost_per_mwh)

    def with_distributed_slack(self, weights: ArrayLike | None = None) -> Network:
        """A network whose generators share each island's imbalance: by `weights`, or by scheduled MW."""
        if weights is None:
            able = self.gen_in_service & (True if self.gen_roles is None else self.gen_roles == 0)
            weights = np.where(able, self.gen_p_mw, 0).clip(min=0)
            if not weights.any():  # an external grid has no schedule
                weights = able * [origin.startswith("ext_grid") for origin in self.gen_origins]
        shared = self.replace(slack_weights=aligned("weights", weights, self._gen_labels, fill=0.0))
        if shared.slack_weights is None or not shared.slack_weights[self.gen_in_service].any():
            raise InputError("distributed slack needs a running generator with a positive weight")
        return shared

    def __repr__(self) -> str:
        return (
            f"<Network {self.name}: {len(self.bus):,} buses, {len(self.branch):,} branches, "
            f"{len(self.gen):,} generators, {self.load_p_mw.sum():,.6g} MW of load>"
        )


def require_network(net: object) -> None:
    if not isinstance(net, Network):
        raise InputError(
            f"a study needs a Network, not a {type(net).__name__}: see load and Network.from_matpower"
        )
