"""Adding buses, branches and generators. Rows are appended, so that no row moves."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gridlane._base.arguments import floats, require_flat_buses, unrolled
from gridlane._base.errors import InputError
from gridlane._base.labels import Labels, aligned, is_pandas
from gridlane._base.types import Bools, Floats, Ints
from gridlane.network import columns as col
from gridlane.network.data import NetworkData
from gridlane.network.identifiers import bare_identifier, filled_identifiers, next_identifiers

AnyNetwork = TypeVar("AnyNetwork", bound=NetworkData)
OutputAndLimits = tuple[Any, Any, Any]

_OF_SIMILAR_BUS = [col.BUS_AREA, col.VM, col.VA, col.BASE_KV, col.ZONE, col.VMAX, col.VMIN]
_BRANCH_COLUMNS = {"r_pu": col.BR_R, "x_pu": col.BR_X, "b_pu": col.BR_B, "rating_mva": col.RATE_A}
_BRANCH_COLUMNS |= {"tap_ratio": col.TAP, "shift_deg": col.SHIFT}


class _NewRows(NamedTuple):
    labels: Labels
    buses: Any
    """As the user gave them."""

    def values(self, name: str, value: Any) -> Floats:
        """One per row. Columns of the table that `buses` is a column of go by that table's index."""
        labels, count = self.labels, len(self.labels)
        if is_pandas(value, "Series") and is_pandas(self.buses, "Series") and self.buses.dtype.kind != "b":
            if value.index.equals(self.buses.index):
                value = value.to_numpy()
            elif set(value.index) == set(self.buses.index) != set(self.buses):
                labels = Labels("entry of buses", self.buses.index.tolist())
        array = floats(name, aligned(name, value, labels))
        if array.shape not in ((), (1,), (count,)):
            raise InputError(
                f"{name} must be one number or {count}, one per new row, not of shape {array.shape}"
            )
        if np.isnan(array).any():
            raise InputError(f"{name} holds NaN")
        return np.broadcast_to(array, count)

    def texts(self, name: str, value: Any) -> list[str]:
        if value is None or isinstance(value, str) or not np.iterable(value):
            value = [value]
        texts = ["" if item is None else str(item).strip() for item in aligned(name, value, self.labels)]
        if len(texts) not in (1, len(self.labels)):
            raise InputError(f"{name} must be one text or {len(self.labels)}, not {len(texts)}")
        return texts * len(self.labels) if len(texts) == 1 else texts


def _bus_rows(net: NetworkData, name: str, buses: Any) -> Ints:
    rows = net.bus_rows(buses)
    require_flat_buses(name, rows)
    return rows


def _require_in_service(net: NetworkData, bus_rows: Ints) -> None:
    if (isolated := net.bus[bus_rows, col.BUS_TYPE] == col.ISOLATED).any():
        bus = net.bus_ids[bus_rows[isolated][0]]
        raise InputError(f"bus {bus} is of the isolated type (4): give it another type with `replace` first")


def _extended(values: Floats | None, count: int, added: Floats) -> Floats:
    """A field that has an entry for each of `count` rows, with those of the new rows."""
    return np.concatenate([np.zeros((count, *added.shape[1:])) if values is None else values, added])


def _circuits(net: NetworkData, added: Floats, given: list[str]) -> list[str]:
    """Those that are given, or else the next free numbers between their buses."""
    ends = np.vstack([net.branch, added])[:, : col.T_BUS + 1].astype(np.int64)
    places, old = list(map(tuple, np.sort(ends).tolist())), len(net.branch)
    circuits = filled_identifiers(places, [*filled_identifiers(places[:old], net.circuit_ids), *given])
    counts = Counter(zip(places, map(bare_identifier, circuits), strict=True))
    for place, circuit in zip(places[old:], circuits[old:], strict=True):
        if counts[place, bare_identifier(circuit)] > 1:
            raise InputError(
                f"there is a circuit {circuit!r} between buses {place[0]} and {place[1]} already"
            )
    return circuits[old:]


def _without_auxiliary_numbers(net: AnyNetwork, numbers: Floats) -> AnyNetwork:
    """Star points have numbers of the reader's choice, and give way to the user's."""
    if (
        net.auxiliary_buses is None
        or not (moved := np.isin(net.bus_ids, numbers) & (net.auxiliary_buses != 0)).any()
    ):
        return net
    bus, gen, branch = net.bus.copy(), net.gen.copy(), net.branch.copy()
    now = bus[:, col.BUS_I]
    now[moved] = max(now.max(), numbers.max()) + 1 + np.arange(moved.sum())
    gen[:, col.GEN_BUS] = now[net.gen_bus_rows]
    branch.T[[col.F_BUS, col.T_BUS]] = now[net.from_bus_rows], now[net.to_bus_rows]
    return net.replace(bus=bus, gen=gen, branch=branch)


def add_buses(net: AnyNetwork, buses: Any, names: Any, like: Any, values: dict[str, Any]) -> AnyNetwork:
    numbers = np.atleast_1d(floats("buses", unrolled(buses)))
    require_flat_buses("buses", numbers)
    net = _without_auxiliary_numbers(net, numbers)
    if (known := np.isin(numbers, net.bus_ids)).any():
        raise InputError(f"{net.name} has a bus {numbers[known][0]:.15g} already")
    new = _NewRows(Labels("bus", numbers.tolist()), buses)
    added = np.zeros((len(numbers), net.bus.shape[1]))
    added[:, _OF_SIMILAR_BUS] = 1, 1, 0, 0, 1, 1.1, 0.9
    fields: dict[str, Any] = {}
    if like is not None:
        rows = net.bus_rows(new.values("like", like))
        added[:, _OF_SIMILAR_BUS] = net.bus[rows][:, _OF_SIMILAR_BUS]
        for name in ("bus_owners", "emergency_vm_limits"):
            if (field := getattr(net, name)) is not None:
                fields[name] = np.concatenate([field, field[rows]])
    elif values["base_kv"] is None and net.base_kv.any():
        raise InputError("a new bus needs base_kv, or `like`, a bus at the same voltage")
    added[:, col.BUS_I], added[:, col.BUS_TYPE] = numbers, col.PQ
    for name, column in (("base_kv", col.BASE_KV), ("load_p_mw", col.PD), ("load_q_mvar", col.QD)):
        if values[name] is not None:
            added[:, column] = new.values(name, values[name])
    if not (np.isfinite(added[:, col.BASE_KV]) & (added[:, col.BASE_KV] >= 0)).all():
        raise InputError("base_kv must be finite, and not negative")
    bus_names = (*net.bus_names, *new.texts("names", names))
    return net.replace(bus=np.vstack([net.bus, added]), bus_names=bus_names, **fields)


def _rated_by_current(net: NetworkData, is_transformer: Bools) -> Floats:
    """New lines and transformers are rated as most of their kind are."""
    if net.current_ratings is None:
        return np.zeros(len(is_transformer))
    by_current = net.current_ratings != 0
    kinds = (net.branch[:, col.TAP] == 0, net.branch[:, col.TAP] != 0)
    usual = [by_current[kind].mean() >= 0.5 if kind.any() else True for kind in kinds]
    return np.where(is_transformer, usual[1], usual[0]).astype(float)


def add_branches(
    net: AnyNetwork, ends: tuple[Any, Any], circuit: Any, names: Any, values: dict[str, Any]
) -> AnyNetwork:
    first, last = _bus_rows(net, "from_buses", ends[0]), _bus_rows(net, "to_buses", ends[1])
    if len(first) != len(last) and 1 not in (len(first), len(last)):
        raise InputError(f"there are {len(first)} from_buses and {len(last)} to_buses")
    rows = np.column_stack(np.broadcast_arrays(first, last))
    _require_in_service(net, rows.ravel())
    if (loops := rows[:, 0] == rows[:, 1]).any():
        raise InputError(f"a branch cannot join bus {net.bus_ids[rows[loops][0, 0]]} to itself")
    index = (
        ends[0].index.tolist()
        if is_pandas(ends[0], "Series") and len(first) == len(rows)
        else range(len(rows))
    )
    new = _NewRows(Labels("new branch", index), None)
    added = np.zeros((len(rows), net.branch.shape[1]))
    added[:, [col.F_BUS, col.T_BUS]] = net.bus_ids[rows]
    added[:, [col.BR_STATUS, col.ANGMIN, col.ANGMAX]] = 1, -360, 360
    for name, value in values.items():
        added[:, _BRANCH_COLUMNS[name]] = column = new.values(name, value)
        if name in ("rating_mva", "tap_ratio") and (column < 0).any():
            raise InputError(f"{name} must be zero or more, not {column.min():g}")

    circuits = _circuits(net, added, new.texts("circuit", circuit))
    by_current = _rated_by_current(net, (added[:, col.TAP] != 0) | (added[:, col.SHIFT] != 0))
    return net.replace(
        branch=np.vstack([net.branch, added]),
        circuit_ids=(*net.circuit_ids, *circuits),
        branch_names=(*net.branch_names, *new.texts("names", names)),
        current_ratings=_extended(net.current_ratings, len(net.branch), by_current),
    )


def _output_and_limits(
    letter: str, unit: str, given: OutputAndLimits, new: _NewRows, bus_ids: Ints
) -> list[Floats]:
    names = f"{letter}_{unit}", f"{letter}_min_{unit}", f"{letter}_max_{unit}"
    output, low, high = (
        new.values(name, default if value is None else value)
        for name, value, default in zip(names, given, (0, -np.inf, np.inf), strict=True)
    )
    if (low > high).any():
        raise InputError(
            f"the new generator at bus {bus_ids[(low > high).argmax()]}: {names[1]} exceeds {names[2]}"
        )
    output = output.clip(low, high)
    return [output, output if given[1] is None else low, output if given[2] is None else high]


def _extended_costs(net: NetworkData, prices: Floats) -> Floats | None:
    """`gencost` with linear rows added. Rows past one per generator price reactive power."""
    if net.gencost is None and not prices.any():
        return None
    old = len(net.gen)
    costs = np.empty((0, 0)) if net.gencost is None else net.gencost
    costs = np.pad(costs, ((0, 0), (0, max(0, col.COST + 2 - costs.shape[1]))))

    def linear(slopes: Floats) -> Floats:
        table = np.zeros((len(slopes), costs.shape[1]))
        table[:, [col.COST_MODEL, col.NCOST]] = col.POLYNOMIAL, 2
        table[:, col.COST] = slopes
        return table

    active = [costs[:old], linear(np.zeros(max(0, old - len(costs)))), linear(prices)]
    return np.vstack([*active, costs[old:], linear(0 * prices)] if len(costs) > old else active)


def _require_own_voltage(net: NetworkData, bus_rows: Ints) -> None:
    """The units of a bus act as one plant, so a new one cannot hold another bus than they do."""
    _require_in_service(net, bus_rows)
    if net.regulation is None:
        return
    held, own = net.regulation[:, col.REGULATED_BUS], net.gen[:, col.GEN_BUS]
    if (
        remote := (held != 0) & (held != own) & net.gen_in_service & np.isin(net.gen_bus_rows, bus_rows)
    ).any():
        row = remote.argmax()
        raise InputError(
            f"the plant at bus {own[row]:.15g} holds bus {held[row]:.15g}, so a new unit there cannot hold "
            "its own: leave out vm_pu, and it joins that plant with its reactive limits"
        )


def add_generators(
    net: AnyNetwork,
    buses: Any,
    active: OutputAndLimits,
    reactive: OutputAndLimits,
    cost_per_mwh: Any,
    vm_pu: Any = None,
) -> AnyNetwork:
    bus_rows = _bus_rows(net, "buses", buses)
    count, bus_ids = len(bus_rows), net.bus_ids[bus_rows]
    new = _NewRows(net._bus_labels.at(bus_rows), buses)
    if vm_pu is not None:
        _require_own_voltage(net, bus_rows)
        output, low, high = reactive
        reactive = output, -np.inf if low is None else low, np.inf if high is None else high
    set_point = np.full(len(net.bus), np.nan)
    set_point[net.gen_bus_rows[net.gen_in_service]] = net.gen[net.gen_in_service, col.VG]

    added = np.zeros((count, net.gen.shape[1]))
    added[:, col.GEN_BUS] = bus_ids
    added.T[[col.PG, col.PMIN, col.PMAX]] = _output_and_limits("p", "mw", active, new, bus_ids)
    added.T[[col.QG, col.QMIN, col.QMAX]] = _output_and_limits("q", "mvar", reactive, new, bus_ids)
    added[:, col.VG] = np.nan_to_num(set_point[bus_rows], nan=1.0)
    added[:, [col.MBASE, col.GEN_STATUS]] = net.base_mva, 1

    # A PV or reference bus whose generators are all off acts as a PQ bus, and must stay one.
    bus = net.bus.copy()
    idle = np.isnan(set_point[bus_rows]) & (bus[bus_rows, col.BUS_TYPE] != col.ISOLATED)
    bus[bus_rows[idle], col.BUS_TYPE] = col.PQ

    roles = np.zeros(len(net.gen)) if net.gen_roles is None else net.gen_roles.copy()
    if vm_pu is not None:
        added[:, col.VG] = new.values("vm_pu", vm_pu)
        starts_holding = bus_rows[bus[bus_rows, col.BUS_TYPE] == col.PQ]
        bus[starts_holding, col.BUS_TYPE] = col.PV
        roles[np.isin(net.gen_bus_rows, starts_holding) & net.gen_in_service] = col.FIXED_INJECTION

    # Beside a unit that holds the voltage, one with no reactive range must not take over when that is lost.
    fixed = (bus[bus_rows, col.BUS_TYPE] != col.PQ) & (added[:, col.QMIN] == added[:, col.QMAX])
    units = [""] * count
    if any(net.unit_ids):
        machines = [
            -1 if origin else row for row, origin in zip(net.gen_bus_rows, net.gen_origins, strict=True)
        ]
        units = next_identifiers(bus_rows.tolist(), machines, net.unit_ids)
    return net.replace(
        unit_ids=(*net.unit_ids, *units),
        gen_roles=np.r_[roles, fixed * col.FIXED_INJECTION],
        bus=bus,
        gen=np.vstack([net.gen, added]),
        gencost=_extended_costs(net, new.values("cost_per_mwh", cost_per_mwh)),
    )


def usual_slack_weights(net: NetworkData) -> Floats:
    """The source's own weights, or else each machine's scheduled MW.

    A reference without a schedule is a substation. It counts with the load that the others leave to it, and
    no less than the largest of them; units with PMIN = PMAX then keep their output.
    """
    if net.default_slack_weights is not None:
        return net.default_slack_weights
    roles = np.zeros(len(net.gen)) if net.gen_roles is None else net.gen_roles
    has_range = net.gen[:, col.PMIN] != net.gen[:, col.PMAX]
    able = (roles == 0) | ((roles == col.NEVER_SLACK) & has_range & (net.gen_dc_lines == 0))
    able &= net.gen_in_service
    weights = np.where(able, net.gen_p_mw, 0).clip(min=0)
    scheduled = np.bincount(net.gen_bus_rows, weights, len(net.bus))[net.gen_bus_rows]
    substations = able & (net.bus[net.gen_bus_rows, col.BUS_TYPE] == col.REF) & (scheduled == 0)
    if (substations := substations & (net.gen[:, col.PMAX] > 0)).any():
        unscheduled = net.load_p_mw.sum() - net.gen_p_mw[net.gen_in_service].sum()
        weights = np.where(substations, max(abs(unscheduled), weights.max(), 1e-3), weights * has_range)
    return weights
