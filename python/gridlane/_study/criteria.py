"""The limits that a network must keep, and the one rule by which every study judges them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from gridlane._base.arguments import choice, floats, positive
from gridlane._base.errors import InputError
from gridlane._base.labels import aligned
from gridlane._base.types import Bools, Floats, Ints
from gridlane._study.access import engine_of, labels_of, rows_of
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.network.equipment import directory_of
from gridlane.network.equipment import real_buses as real_buses
from gridlane.network.identifiers import has_names, listing
from gridlane.network.names import branch_name, bus_name, generator_name

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

ALLOWANCE = 1e-6
"""In p.u. of voltage, or as a share of a rating: a set-point that equals its limit breaks nothing."""
POWER_ALLOWANCE_PU = 10 * ALLOWANCE
"""For a generator's output, which carries the mismatch of every bus."""
WORSE_PU, WORSE_LOADING = 0.001, 0.01
"""A limit that is broken already is clearly worse once the value has moved so much further."""

_RATINGS = {"A": col.RATE_A, "B": col.RATE_B, "C": col.RATE_C}


def breaks(values: Any, low: Any = -np.inf, high: Any = np.inf, allowance: Any = ALLOWANCE) -> Bools:
    """Which values are outside their limits. NaN, as a value or as a limit, breaks nothing."""
    return np.asarray((values < low - allowance) | (values > high + allowance))


def upper_edge(before: Any, limit: Any, worse: float, min_change: float = 0.0) -> Floats:
    """Past this, a value breaks its limit, or is clearly worse than `before`, where that broke it."""
    room = np.where(breaks(before, high=limit), worse, ALLOWANCE).clip(min=min_change)
    return np.asarray(np.fmax(limit, before + room))


class Breach(NamedTuple):
    """The elements that break one kind of limit, the worst first."""

    rows: Ints
    values: Floats
    limits: Floats


def breach(values: Floats, low: Any = -np.inf, high: Any = np.inf, allowance: Any = ALLOWANCE) -> Breach:
    """`values` may have a row per scenario, or the two rows of a band: each element's worst counts."""
    if values.ndim > 1:
        least, most = (pick.reduce(values, axis=0, initial=np.nan) for pick in (np.fmin, np.fmax))
        values = np.where(low - least > most - high, least, most)
    limits = np.where(values < low, low, high)
    rows = np.flatnonzero(breaks(values, low, high, allowance))
    rows = rows[np.argsort(-abs(values[rows] - limits[rows]), kind="stable")]
    return Breach(rows, values[rows], limits[rows])


class _Words(NamedTuple):
    element: str
    one: str
    many: str
    figure: str


_WORDS = {
    "overload": _Words("branch", "above its rating", "above their ratings", "{:.1%}"),
    "undervoltage": _Words("bus", "below its limit", "below their limits", "{:.4f} p.u."),
    "overvoltage": _Words("bus", "above its limit", "above their limits", "{:.4f} p.u."),
    "active limit": _Words("generator", "outside its range", "outside their ranges", "{:,.5g} MW"),
    "reactive limit": _Words("generator", "outside its range", "outside their ranges", "{:,.5g} MVAr"),
    "interface": _Words("interface", "above its rating", "above their ratings", "{:,.5g} MW"),
}


@dataclass(frozen=True, eq=False)
class BrokenLimits:
    """True if any limit is broken."""

    kinds: dict[str, Breach]
    """Those that occur, of "overload", "undervoltage", "overvoltage", "active limit" and "reactive limit"."""
    name: Callable[[str, int], str]
    """What to call the "bus", "branch" or "generator" in a row."""
    bus_word: str = "bus"
    """A three-phase feeder counts nodes."""

    def __post_init__(self) -> None:
        vars(self)["kinds"] = {kind: found for kind, found in self.kinds.items() if len(found.rows)}

    def __bool__(self) -> bool:
        return bool(self.kinds)

    def sentences(self) -> list[str]:
        """'overload: 2 branches are above their ratings; the worst is branch 3 (2-4), at 163.0%'."""
        return [f"{kind}: {self._count(kind)}{self.worst(kind)}" for kind in self.kinds]

    def worst(self, kind: str) -> str:
        """'bus 8, at 1.0900 p.u. against 1.06'."""
        words, (row, value, limit) = _WORDS[kind], (column[0] for column in self.kinds[kind])
        found = f"{self.name(words.element, int(row))}, at {words.figure.format(value)}"
        if kind == "overload":
            return found if limit == 1 else f"{found} against {limit:.0%}"
        return f"{found} against {limit:,.5g}"

    def lines(self) -> list[str]:
        """For a result's `__str__`."""
        return [f"  {sentence}" for sentence in self.sentences()]

    def summary(self) -> dict[str, Any]:
        """For a result's `summary()`."""
        return {"broken_limits": self.sentences()}

    def _count(self, kind: str) -> str:
        words, count = _WORDS[kind], len(self.kinds[kind].rows)
        noun = self.bus_word if words.element == "bus" else words.element
        if count == 1:
            return f"1 {noun} is {words.one}: "
        return (
            f"{count:,} {noun}{'es' if noun.endswith(('s', 'ch')) else 's'} are {words.many}; the worst is "
        )


def element_name(net: Network, element: str, row: int) -> str:
    return {"bus": bus_name, "branch": branch_name, "generator": generator_name}[element](net, row)


class Interface(NamedTuple):
    """A sum of the MW that enter some branches, which may pass its rating in neither direction."""

    name: str
    branches: tuple[int, ...]
    """0-based rows."""
    at_to_end: tuple[bool, ...]
    """Per branch: the MW enter at its to bus, not at its from bus."""
    ratings_mw: tuple[float, ...] = ()
    """A, then perhaps B and C. With none, it has the sum of its branches' ratings."""


class Edges(NamedTuple):
    """How far each value may go from a base case. They have the base case's shape."""

    vm_min_pu: Floats
    vm_max_pu: Floats
    loading: Floats


@dataclass(frozen=True, eq=False)
class Limits:
    """One network's limits as arrays. They are infinite where there is none, or nothing is monitored."""

    network: Network
    buses: Bools
    """Those that are monitored."""
    vm_min_pu: Floats
    vm_max_pu: Floats
    rating_mva: Floats
    """Per branch. Loadings are shares of it."""
    max_loading: float = 1.0
    max_drop_pu: Floats | float = np.inf
    max_rise_pu: Floats | float = np.inf
    min_change_pu: float = 0.0
    min_change_loading: float = 0.0
    interfaces: tuple[Interface, ...] = ()
    interface_mw: tuple[float, ...] = ()
    """The rating of each."""

    @property
    def gen_p_mw(self) -> Floats:
        """(2, generators): the lower and the upper limit."""
        return _range(self.network.gen[:, col.PMIN], self.network.gen[:, col.PMAX])

    def broken(
        self,
        *,
        vm_pu: Floats | None = None,
        loading: Floats | None = None,
        gen_p_mw: Floats | None = None,
        gen_q_mvar: Floats | None = None,
    ) -> BrokenLimits:
        """Judge what is given. Each may have a row per scenario, or the two rows of a band."""
        net, kinds = self.network, {}
        if loading is not None:
            kinds["overload"] = breach(
                loading, high=np.where(self.rating_mva < np.inf, self.max_loading, np.inf)
            )
        if vm_pu is not None:
            kinds["undervoltage"] = breach(vm_pu, low=self.vm_min_pu)
            kinds["overvoltage"] = breach(vm_pu, high=self.vm_max_pu)
        for kind, output, (low, high) in (
            ("active limit", gen_p_mw, self.gen_p_mw),
            ("reactive limit", gen_q_mvar, _range(net.gen[:, col.QMIN], net.gen[:, col.QMAX])),
        ):
            if output is not None:
                running = engine_of(net).running_units()
                kinds[kind] = breach(
                    np.where(running, output, np.nan), low, high, POWER_ALLOWANCE_PU * net.base_mva
                )
        return BrokenLimits(kinds, partial(element_name, net))

    def edges(self, vm_pu: Floats, loading: Floats) -> Edges:
        """Past these, a change from this base case breaks a limit or clearly worsens one."""
        return Edges(
            np.fmax(
                -upper_edge(-vm_pu, -self.vm_min_pu, WORSE_PU, self.min_change_pu),
                vm_pu - self._at_least(self.max_drop_pu),
            ),
            np.fmin(
                upper_edge(vm_pu, self.vm_max_pu, WORSE_PU, self.min_change_pu),
                vm_pu + self._at_least(self.max_rise_pu),
            ),
            upper_edge(loading, self.max_loading, WORSE_LOADING, self.min_change_loading),
        )

    def _at_least(self, deviation: Floats | float) -> Floats:
        return np.asarray(np.maximum(deviation, self.min_change_pu))


def _range(low: Floats, high: Floats) -> Floats:
    return np.sort([np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)], axis=0)


@dataclass(frozen=True, eq=False)
class Criteria:
    """What a network must keep after an outage, and which of its elements are monitored.

    The intact network keeps RATE_A, VMIN and VMAX at the monitored elements.

    Args:
        rating: "A", "B" or "C". Where that rating is 0, RATE_A holds.
        max_loading: the share of that rating that a branch may carry.
        vm_min_pu, vm_max_pu: a number, or one per bus. None is the file's: with rating B or C, its
            emergency limits if it has them.
        max_drop_pu, max_rise_pu: how far a voltage may move from the base case; a number, or one per bus.
        buses, branches: what is monitored, as a mask, bus numbers or branch rows, or names. None is all.
        min_change_pu, min_change_loading: an outage breaks a limit only if it moves the value by so much.
            For a generator or an interface, the second is a share of its rating.
        interfaces: as `load_criteria` reads them.
    """

    rating: Literal["A", "B", "C"] = "A"
    max_loading: float = 1.0
    vm_min_pu: ArrayLike | None = None
    vm_max_pu: ArrayLike | None = None
    max_drop_pu: ArrayLike | None = None
    max_rise_pu: ArrayLike | None = None
    buses: ArrayLike | None = None
    branches: ArrayLike | None = None
    min_change_pu: float = 0.0
    min_change_loading: float = 0.0
    _: KW_ONLY
    interfaces: tuple[Interface, ...] = ()

    def __post_init__(self) -> None:
        rating = self.rating.upper() if isinstance(self.rating, str) else self.rating
        vars(self).update(
            rating=choice("rating", rating, tuple(_RATINGS)),
            max_loading=positive("max_loading", self.max_loading),
        )
        for name in ("min_change_pu", "min_change_loading"):
            vars(self)[name] = positive(name, getattr(self, name), or_zero=True)
        for name in ("buses", "branches"):
            if hasattr(given := getattr(self, name), "__next__"):  # it is read once for each study
                vars(self)[name] = list(given)

    def intact(self, net: Network) -> Limits:
        """The limits with no outage."""
        return self._limits(net, "A", None, None)

    def after_outage(self, net: Network) -> Limits:
        limits = self._limits(net, self.rating, self.vm_min_pu, self.vm_max_pu)
        drop, rise = (_deviation(net, name, getattr(self, name)) for name in ("max_drop_pu", "max_rise_pu"))
        return replace(
            limits,
            max_loading=self.max_loading,
            max_drop_pu=np.where(limits.buses, drop, np.inf),
            max_rise_pu=np.where(limits.buses, rise, np.inf),
            min_change_pu=self.min_change_pu,
            min_change_loading=self.min_change_loading,
        )

    def describe(self, net: Network) -> str:
        """'RATE_B; the file's voltage limits; drops of at most 0.05 p.u.; 120 of 2,000 buses'."""
        limits = self.after_outage(net)
        share = "" if self.max_loading == 1 else f"{100 * self.max_loading:g}% of "
        parts = [f"{share}RATE_{self.rating}"]
        if self.vm_min_pu is None and self.vm_max_pu is None:
            parts.append(f"the file's {'emergency ' * _has_emergency_limits(net, self.rating)}voltage limits")
        for words, given, values in (
            ("voltages of at least", self.vm_min_pu, limits.vm_min_pu),
            ("voltages of at most", self.vm_max_pu, limits.vm_max_pu),
            ("drops of at most", self.max_drop_pu, np.asarray(limits.max_drop_pu)),
            ("rises of at most", self.max_rise_pu, np.asarray(limits.max_rise_pu)),
        ):
            if given is not None and len(used := values[np.isfinite(values)]):
                span = " to ".join(dict.fromkeys(f"{value:g}" for value in (used.min(), used.max())))
                parts.append(f"{words} {span} p.u.")
        if self.buses is not None:
            parts.append(f"{limits.buses.sum():,} of {real_buses(net).sum():,} buses")
        if self.branches is not None:
            parts.append(f"{self._monitored_branches(net).sum():,} of {len(net.branch):,} branches")
        if self.interfaces:
            parts.append(f"{len(self.interfaces)} interface{'s' * (len(self.interfaces) > 1)}")
        least = [f"{self.min_change_pu:g} p.u."] * (self.min_change_pu > 0)
        least += [f"{100 * self.min_change_loading:g}% of a rating"] * (self.min_change_loading > 0)
        return "; ".join(parts + [f"only changes of at least {' or '.join(least)}"] * bool(least))

    def _limits(self, net: Network, rating: str, vm_min_pu: Any, vm_max_pu: Any) -> Limits:
        buses = real_buses(net)
        if self.buses is not None:
            buses &= _mask(len(net.bus), "buses", partial(_bus_rows, net, self.buses))
        low, high = _voltage_limits(net, rating, vm_min_pu, vm_max_pu, buses)
        mva = net.branch[:, _RATINGS[rating]]
        mva = np.where(mva > 0, mva, net.branch[:, col.RATE_A])
        mva = np.where(mva > 0, mva, np.inf)
        return Limits(
            net,
            buses,
            low,
            high,
            np.where(self._monitored_branches(net), mva, np.inf),
            interfaces=self.interfaces,
            interface_mw=tuple(_interface_mw(net, interface, rating, mva) for interface in self.interfaces),
        )

    def _monitored_branches(self, net: Network) -> Bools:
        if self.branches is None:
            return np.ones(len(net.branch), np.bool_)
        return _mask(len(net.branch), "branches", partial(rows_of, net, "branch", self.branches))


_DEFAULT = Criteria()


def given_criteria(criteria: object) -> Criteria:
    """A study's `criteria=`, where None is the default."""
    if criteria is not None and not isinstance(criteria, Criteria):
        raise InputError(f"criteria must be a gridlane.Criteria, as load_criteria returns, not {criteria!r}")
    return criteria or _DEFAULT


def network_limits(
    net: Network, vm_min_pu: Any = None, vm_max_pu: Any = None, max_loading: float = 1.0
) -> Limits:
    """For a study without outages: the network's own limits, but for those that its user gives."""
    return replace(_DEFAULT._limits(net, "A", vm_min_pu, vm_max_pu), max_loading=max_loading)


def _mask(size: int, name: str, rows: Callable[[], Ints]) -> Bools:
    mask = np.zeros(size, np.bool_)
    try:
        mask[rows()] = True
    except InputError as error:
        raise InputError(f"the monitored {name}: {error}") from None
    return mask


def _bus_rows(net: Network, given: Any) -> Ints:
    if has_names(given):
        given = [directory_of(net).bus(item) if isinstance(item, str) else item for item in listing(given)]
    return net.bus_rows(given)


def _per_bus(net: Network, name: str, given: Any, otherwise: Floats) -> Floats:
    """A bus that labels leave out keeps `otherwise`, as all do with None."""
    if given is None:
        return otherwise
    values = floats(name, aligned(name, given, labels_of(net, "bus"), fill=otherwise))
    if values.shape not in ((), (len(net.bus),)) or np.isnan(values).any():
        raise InputError(f"{name} must be one number, or one for each of {len(net.bus)} buses, without NaN")
    return np.broadcast_to(values, len(net.bus))


def _has_emergency_limits(net: Network, rating: str) -> bool:
    return rating != "A" and net.emergency_vm_limits is not None


def _voltage_limits(
    net: Network, rating: str, vm_min_pu: Any, vm_max_pu: Any, buses: Bools
) -> tuple[Floats, Floats]:
    own = net.bus[:, [col.VMIN, col.VMAX]]
    if rating != "A" and (emergency := net.emergency_vm_limits) is not None:
        own = np.where(emergency > 0, emergency, own)
    own = np.where(own > 0, own, [-np.inf, np.inf])
    low = np.where(buses, _per_bus(net, "vm_min_pu", vm_min_pu, own[:, 0]), -np.inf)
    high = np.where(buses, _per_bus(net, "vm_max_pu", vm_max_pu, own[:, 1]), np.inf)
    crossed = (low > high) & (net.bus[:, col.BUS_TYPE] != col.ISOLATED)
    if (vm_min_pu is not None or vm_max_pu is not None) and crossed.any():
        row = crossed.argmax()
        raise InputError(
            f"bus {net.bus_ids[row]}: no voltage lies between its limits, {low[row]:g} and "
            f"{high[row]:g} p.u.; see vm_min_pu and vm_max_pu"
        )
    return low, high


def _deviation(net: Network, name: str, given: Any) -> Floats:
    values = _per_bus(net, name, given, np.full(len(net.bus), np.inf))
    if (values < 0).any():
        raise InputError(f"{name} is a distance from the base case's voltage, and must not be negative")
    return values


def _interface_mw(net: Network, interface: Interface, rating: str, branch_mva: Floats) -> float:
    rows = rows_of(net, "branch", interface.branches)
    given = dict(zip(_RATINGS, interface.ratings_mw, strict=False))
    return given.get(rating) or given.get("A") or float(branch_mva[rows][net.branch_in_service[rows]].sum())
