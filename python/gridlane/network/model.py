"""The immutable network."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from gridlane._base.arguments import rows
from gridlane._base.errors import InputError
from gridlane._base.labels import aligned
from gridlane._base.types import Ints
from gridlane._base.unmodelled import Ignore, ignoring
from gridlane.network import columns as col
from gridlane.network import conversion, editing
from gridlane.network.data import NetworkData
from gridlane.network.identifiers import Directory, has_names, is_name, listing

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
        cls,
        mpc: Mapping[str, Any],
        *,
        name: str = "network",
        dclines: Literal["ignore", "inject"] | None = None,
        ignore: Ignore = (),
    ) -> Network:
        """From a MATPOWER or PYPOWER case: `baseMVA`, `bus`, `gen`, `branch` and optionally `gencost`.

        DC lines become two generators each, with their scheduled power and voltages, if the case switches
        them on or `dclines` is "inject". Otherwise they are ignored, with a warning.
        """
        with ignoring(ignore):
            return conversion.apply_dclines(cls(**conversion.network_arguments(mpc, name)), dclines)

    @classmethod
    def from_pandapower(cls, net: Any, *, ignore: Ignore = ()) -> Network:
        """From a pandapower network. Bus numbers are its bus indices."""
        from gridlane.network.pandapower import network_arguments

        with ignoring(ignore):
            return cls(**network_arguments(net))

    @classmethod
    def from_pypowsybl(cls, network: Any, *, ignore: Ignore = ()) -> Network:
        """From a pypowsybl network, with OpenLoadFlow's defaults. The names are its identifiers."""
        from gridlane.network.powsybl import network_arguments

        with ignoring(ignore):
            return cls(**network_arguments(network))

    @classmethod
    def from_pypsa(cls, network: Any, snapshot: int = 0, *, ignore: Ignore = ()) -> Network:
        """From a PyPSA network, at the snapshot in this position. Buses count from 1, with their names."""
        from gridlane.network.pypsa import network_arguments

        with ignoring(ignore):
            return cls(**network_arguments(network, snapshot))

    def to_matpower(self) -> dict[str, Any]:
        """A case with writable copies of the tables, from which `from_matpower` makes this network again."""
        return conversion.matpower_case(self)

    def without(self, *, branches: ArrayLike = (), generators: ArrayLike = ()) -> Network:
        """A network with these out of service: rows, names, identifiers such as "1-2:A", or a mask."""
        branch, gen = self.branch.copy(), self.gen.copy()
        branch[self._rows("branch", branches), col.BR_STATUS] = 0
        gen[self._rows("generator", generators), col.GEN_STATUS] = 0
        return self.replace(branch=branch, gen=gen)

    @cached_property
    def _directory(self) -> Directory:
        return Directory(self)

    def _rows(self, element: str, given: Any) -> Ints:
        """Of "branch" or "generator", as `without` takes them."""
        if isinstance(given, Iterator):
            given = list(given)
        if has_names(given):
            given = [row for item in listing(given) for row in self._named(element, item)]
        return rows(element, given, len(self.branch if element == "branch" else self.gen))

    def _named(self, element: str, item: Any) -> tuple[Any, ...]:
        return self._directory.rows(element, item) if is_name(item) else (item,)

    def with_buses(
        self,
        buses: ArrayLike,
        *,
        base_kv: ArrayLike | None = None,
        names: str | Iterable[str] | None = None,
        like: ArrayLike | None = None,
        load_p_mw: ArrayLike = 0.0,
        load_q_mvar: ArrayLike = 0.0,
    ) -> Network:
        """A network with more buses, which have these numbers. Each value is one, or one per bus.

        `like` is an existing bus. It gives the area, zone, owner and voltage limits, and `base_kv` if that is
        left out.
        """
        values = {"base_kv": base_kv, "load_p_mw": load_p_mw, "load_q_mvar": load_q_mvar}
        return editing.add_buses(self, buses, names, like, values)

    def with_branches(
        self,
        from_buses: ArrayLike,
        to_buses: ArrayLike,
        *,
        x_pu: ArrayLike,
        r_pu: ArrayLike = 0.0,
        b_pu: ArrayLike = 0.0,
        rating_mva: ArrayLike = 0.0,
        tap_ratio: ArrayLike = 0.0,
        shift_deg: ArrayLike = 0.0,
        circuit: str | int | Iterable[str | int | None] | None = None,
        names: str | Iterable[str] | None = None,
    ) -> Network:
        """A network with more lines or transformers. Each value is one, or one per branch.

        Impedances are on the system's base. A rating of 0 is no limit. A `tap_ratio` other than 0 makes a
        transformer, tapped at the from bus. Without a `circuit`, a branch takes the next free number.
        """
        values = {"r_pu": r_pu, "x_pu": x_pu, "b_pu": b_pu, "rating_mva": rating_mva}
        values |= {"tap_ratio": tap_ratio, "shift_deg": shift_deg}
        return editing.add_branches(self, (from_buses, to_buses), circuit, names, values)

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
        vm_pu: ArrayLike | None = None,
    ) -> Network:
        """A network with one more generator row per entry of `buses`.

        Each value is one number, or one per generator; a Series goes by bus number, or by the index of
        `buses` if that is a Series too. A limit that is left out equals the output, and an
        output beyond a given limit is moved to it.

        With `vm_pu` a unit holds its bus at that voltage, together with the units that hold it already, and a
        reactive limit that is left out is none. Without it, no bus starts to hold its voltage.
        """
        active, reactive = (p_mw, p_min_mw, p_max_mw), (q_mvar, q_min_mvar, q_max_mvar)
        return editing.add_generators(self, buses, active, reactive, cost_per_mwh, vm_pu)

    def with_distributed_slack(self, weights: ArrayLike | None = None) -> Network:
        """A network whose generators share each island's imbalance.

        Without `weights` they go by the source's own, or else by scheduled MW.
        """
        if weights is None:
            weights = editing.usual_slack_weights(self)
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
