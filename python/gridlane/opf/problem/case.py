"""From a network and a study's arguments to a problem, with the fields that only MATPOWER's OPF reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridlane._base.arguments import choice, floats, positive
from gridlane._base.errors import InputError, listed, warn
from gridlane._base.types import Floats
from gridlane._base.unmodelled import unmodelled
from gridlane._study.access import engine_of
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.opf.problem.costs import check_cost_rows, has_costs, read_case_costs
from gridlane.opf.problem.dclines import loss_equations, running_lines, with_terminals
from gridlane.opf.problem.devices import MOVING_LIMITS, with_devices
from gridlane.opf.problem.grid import NO_DC_LINES, Constraints, Grid, Range, checked_range, energised_grid
from gridlane.opf.problem.objective import Objective, objective_weights

_NOT_MODELLED = {
    "reserves": "reserves",
    "softlims": "soft limits",
    "userfcn": "user functions",
    "user_constraints": "nonlinear constraints",
}
_MODELLED_EXTENSIONS = {"dcline", "iflims"}  # as `userfcn.status` names them
_NO_LIMIT = 1e10  # MATPOWER's solvers read this much as infinite


def _given(net: Network, field: str) -> bool:
    value = net.extra_fields.get(field)
    return value is not None and 0 not in (
        value.shape if hasattr(value, "shape") else [len(np.atleast_1d(value))]
    )


def _bounds(net: Network, element: str, names: tuple[str, str], count: int) -> Range:
    sides = []
    for name, none in zip(names, (-np.inf, np.inf), strict=True):
        side = floats(name, net.extra_fields[name]).ravel() if _given(net, name) else np.full(count, none)
        if len(side) != count:
            raise InputError(f"mpc.{name} has {len(side)} values, but mpc.A has {count} {element}s")
        sides.append(np.where(side * np.sign(none) >= _NO_LIMIT, none, side))
    return checked_range(element, np.arange(count), names, *sides)


def _matrix(net: Network, name: str) -> sparse.csr_array:
    value = net.extra_fields[name]
    entries = value if sparse.issparse(value) else np.atleast_2d(floats(f"mpc.{name}", value))
    if entries.ndim != 2 or entries.dtype.kind not in "fiub":
        raise InputError(f"mpc.{name} must be a matrix of real numbers")
    matrix = sparse.csr_array(entries, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise InputError(f"mpc.{name} holds a number that is not finite")
    return matrix


def _by_unknown(grid: Grid, net: Network, name: str) -> sparse.csr_array:
    """mpc.A or mpc.N with a column per unknown of the grid. Elements out of service count for nothing."""
    given, buses, gens = _matrix(net, name), len(net.bus), len(net.gen)
    columns = given.shape[1]
    ac = columns >= 2 * (buses + gens)
    own = columns - (1 + ac) * (buses + gens)
    # A matrix that has lost step with the tables must not pass for one with unknowns of its own.
    if own < 0 or (own > 0 and not ac and not any(_given(net, field) for field in ("z0", "zl", "zu"))):
        raise InputError(
            f"mpc.{name} has {columns} columns, but {buses} buses and {gens} generators need "
            f"{2 * (buses + gens)} (angles, magnitudes, P, Q) or {buses + gens} (angles, P)"
        )
    # For each unknown of the grid, its column in the matrix, or -1.
    bus, unit = grid.buses.rows, grid.generators.rows
    starts = (0, buses, 2 * buses, 2 * buses + gens) if ac else (0, None, buses, None)
    parts = [
        np.full(len(at), -1) if start is None else np.where(at < count, start + at, -1)
        for start, at, count in zip(starts, (bus, bus, unit, unit), (buses, buses, gens, gens), strict=True)
    ]
    source = np.concatenate([*parts, np.arange(columns - own, columns)])
    kept = np.flatnonzero(source >= 0)
    return given @ sparse.csr_array((np.ones(len(kept)), (source[kept], kept)), shape=(columns, len(source)))


def _with_linear_constraints(grid: Grid, net: Network) -> Grid:
    """l <= A x <= u."""
    matrix = _by_unknown(grid, net, "A")
    rows, own = matrix.shape[0], matrix.shape[1] - grid.unknowns
    if not (_given(net, "l") or _given(net, "u")):
        raise InputError("the case has linear constraints mpc.A, but neither mpc.l nor mpc.u")
    size = abs(matrix).max(axis=1).toarray().ravel()
    size[size == 0] = 1
    limits = Range(*np.divide(_bounds(net, "constraint", ("l", "u"), rows), size))
    scaled = sparse.csr_array(sparse.diags_array(1 / size) @ matrix)
    found = Constraints("constraint", np.arange(rows), ("l", "u"), scaled, np.zeros(rows), limits, "", size)
    return replace(grid, constraints=(found,), own_unknowns=_bounds(net, "further column", ("zl", "zu"), own))


def _with_generalised_costs(grid: Grid, net: Network) -> Grid:
    """MATPOWER's w'Hw / 2 + Cw'w, where w = m u^d and u = N x - r. Each term gets an unknown of its own."""
    matrix = _by_unknown(grid, net, "N")
    count, own = matrix.shape[0], len(grid.own_unknowns.low)

    def field(name: str, default: Floats) -> Floats:
        value = _matrix(net, name).toarray() if _given(net, name) else default
        if value.size != default.size:
            raise InputError(f"mpc.{name} must have shape {default.shape}, since mpc.N has {count} rows")
        return value.reshape(default.shape)

    if matrix.shape[1] > grid.unknowns:
        raise InputError("mpc.N has more columns than the case has unknowns")
    matrix.resize(count, grid.unknowns)
    linear, hessian = field("Cw", np.zeros(count)), field("H", np.zeros((count, count)))
    degree, shift, dead_zone, factor = field("fparm", np.tile([1.0, 0, 0, 1], (count, 1))).T
    squared = degree == 2
    if dead_zone.any() or not (squared | (degree == 1)).all() or hessian[squared].any():
        unmodelled("N", f"{net.name}: mpc.N has costs with a dead zone, or of a degree above 2")
        return grid
    hessian = np.outer(factor, factor) * (hessian + hessian.T) / 2 + np.diag(2 * linear * factor * squared)
    curvature, axes = np.linalg.eigh(hessian)
    curvature[np.abs(curvature) < 1e-12 * np.abs(curvature).max()] = 0
    terms = sparse.csr_array(sparse.csr_array(axes.T) @ matrix)
    size = abs(terms).max(axis=1).toarray().ravel()
    size[size == 0] = 1
    costs = np.zeros((own + count, 3))
    costs[own:, 1:] = np.column_stack([axes.T @ (linear * factor * ~squared) * size, curvature / 2 * size**2])

    def widened(matrix: Any, added: Any) -> sparse.csr_array:
        return sparse.csr_array(sparse.hstack([matrix, added]))

    zero, free = np.zeros(count), np.full(count, np.inf)
    rows = widened(sparse.diags_array(1 / size) @ terms, -sparse.eye_array(count))
    equations = Constraints(
        "cost term",
        np.arange(count),
        ("N", "N"),
        rows,
        -(axes.T @ shift) / size,
        Range(zero, zero),
        "",
        size,
        physical=True,
    )
    earlier = (
        replace(of, matrix=widened(of.matrix, sparse.csr_array((len(of.indices), count))))
        for of in grid.constraints
    )
    bounds = Range(*np.hstack([grid.own_unknowns, [-free, free]]))
    return replace(grid, constraints=(*earlier, equations), own_unknowns=bounds, own_costs=costs)


def _table(fields: Mapping[str, Any], name: str, columns: int) -> Floats:
    table = np.atleast_2d(floats(f"mpc.if.{name}", fields[name]))
    if table.size and (table.ndim != 2 or table.shape[1] < columns):
        raise InputError(f"mpc.if.{name} must have {columns} columns")
    return table[:, :columns].reshape(-1, columns)


def _interfaces(grid: Grid, fields: Any) -> Constraints:
    """Limits on sums of branch flows. As in MATPOWER, these are the flows of the DC model in every method."""
    if not isinstance(fields, Mapping) or not {"map", "lims"} <= fields.keys():
        raise InputError("mpc.if must be a struct with the tables map and lims")
    (owner, signed), (numbers, low, high) = _table(fields, "map", 2).T, _table(fields, "lims", 3).T
    net, b = grid.net, grid.branches
    if (unknown := ~np.isin(np.abs(signed), np.arange(1, len(net.branch) + 1))).any():
        raise InputError(
            f"mpc.if.map names branch {signed[unknown][0]:g}; they count from 1 to {len(net.branch)}"
        )
    if (empty := ~np.isin(numbers, owner) | ~np.isfinite(numbers)).any():
        raise InputError(f"mpc.if.lims limits interface {numbers[empty][0]:g}, which mpc.if.map lacks")
    interface, entry = np.nonzero(numbers[:, None] == owner)
    places = interface, np.abs(signed[entry]).astype(int) - 1
    members = sparse.csr_array((np.sign(signed[entry]), places), shape=(len(numbers), len(net.branch)))
    by_across = members[:, b.rows] @ sparse.diags_array(1 / b.dc_reactance)
    indices, names = numbers.astype(np.int64), ("lower limit", "upper limit")
    limits = Range(*np.divide(checked_range("interface", indices, names, low, high), net.base_mva))
    matrix, scale = (
        sparse.csr_array(by_across @ b.across_matrix(grid.unknowns)),
        np.full(len(numbers), net.base_mva),
    )
    return Constraints("interface", indices, names, matrix, -(by_across @ b.shift), limits, "MW", scale)


def _with_units_as_sources(net: Network) -> Network:
    """Bus types do not matter to a dispatch. If a reference bus's island has units only at PQ buses, the
    largest of them becomes its slack."""
    kind = net.bus[:, col.BUS_TYPE]
    if not (idle := np.flatnonzero((kind == col.REF) & (engine_of(net).islands() < 0))).size:
        return net
    ends = net.from_bus_rows[net.branch_in_service], net.to_bus_rows[net.branch_in_service]
    graph = sparse.csr_matrix((np.ones(len(ends[0])), ends), shape=(len(kind), len(kind)))
    island, bus = csgraph.connected_components(graph, directed=False)[1], net.bus.copy()
    able = net.gen_in_service & (True if net.gen_roles is None else net.gen_roles == 0)
    for reference in idle:
        if (units := np.flatnonzero(able & (island[net.gen_bus_rows] == island[reference]))).size:
            bus[net.gen_bus_rows[units[net.gen[units, col.PMAX].argmax()]], col.BUS_TYPE] = col.PV
    return net.replace(bus=bus)


def _read_grid(net: Network, flow_limit: str, costs: bool) -> Grid | None:
    """The energised network with its DC lines, devices and constraints; None if no bus has a source."""
    for field, what in _NOT_MODELLED.items():
        value = net.extra_fields.get(field)
        switched_on = value.get("status") if isinstance(value, Mapping) else None
        if _given(net, field) and not (
            isinstance(switched_on, Mapping) and switched_on.keys() <= _MODELLED_EXTENSIONS
        ):
            unmodelled(field, f"{net.name}: the optimal power flow does not model {what} (mpc.{field})")
    for text in net.opf_refusals:
        unmodelled(*text.split(": ", 1))
    if flow_limit == "current":
        own = np.zeros(len(net.branch)) if net.current_ratings is None else net.current_ratings
        net = net.replace(current_ratings=np.where(own != 0, own, 1))
    rows, lines = running_lines(net)
    joined, dc_lines = _with_units_as_sources(net), NO_DC_LINES
    if rows.size:
        joined, dc_lines = with_terminals(joined, rows, lines)
    grid = energised_grid(joined, flow_limit, dc_lines)
    if grid is None:
        return None
    if _given(net, "A"):
        grid = _with_linear_constraints(grid, net)
    elif stray := [f"mpc.{name}" for name in ("l", "u") if _given(net, name)]:
        warn(f"{net.name}: there is no mpc.A, so {' and '.join(stray)} limit nothing")
    if costs and _given(net, "N"):
        grid = _with_generalised_costs(grid, net)
    if _given(net, "if"):
        grid = grid.with_constraints(_interfaces(grid, net.extra_fields["if"]))
    return with_devices(grid.with_constraints(loss_equations(grid, lines)) if rows.size else grid)


def _dc_grid(grid: Grid) -> Grid:
    """Lossless, at 1 p.u., and without reactive power."""
    buses, gens = len(grid.buses.rows), len(grid.generators.rows)
    absent = np.r_[buses : 2 * buses, 2 * buses + gens : 2 * (buses + gens)]
    kept = []
    for rows in grid.constraints:
        if rows.element == MOVING_LIMITS:
            continue
        if (unfit := rows.holding(absent)).any():
            needs = f"{rows.element} {listed(rows.indices[unfit])} needs magnitudes or reactive power"
            if rows.physical:
                raise InputError(
                    f'{grid.net.name}: {needs} (mpc.N), which the DC model lacks; use method="ac"'
                )
            unmodelled("A", f"{grid.net.name}: {needs} (mpc.A), which the DC model lacks")
        kept.append(rows.only(~unfit))
    zero, none = np.zeros(gens), np.full(gens, np.inf)
    active = replace(
        grid.generators, q=Range(zero, zero), q_per_p=zero * np.nan, q_intercept=Range(-none, none)
    )
    level = replace(grid.buses, voltage=Range(np.ones(buses), np.ones(buses)))
    branches = replace(grid.branches, rates_current=np.zeros_like(grid.branches.rates_current))
    return replace(grid, buses=level, branches=branches, generators=active, constraints=tuple(kept), dc=True)


def build_problem(
    net: Network,
    objective: str | Mapping[str, float] | None,
    vm_target_pu: float,
    flow_limit: str,
    method: str,
) -> tuple[Grid | None, Objective]:
    """The problem that these arguments describe. It has no grid if no bus has a source."""
    if objective is None:
        objective = "cost" if method == "dc" or has_costs(net) or _given(net, "N") else "loss"
    goal = Objective(objective_weights(objective), {}, positive("vm_target_pu", vm_target_pu))
    if method == "dc" and (others := goal.weights.keys() - {"cost"}):
        raise InputError(
            f"the DC model has no losses and no voltages, so it cannot minimise {min(others)}: "
            'pass objective="cost"'
        )
    if costed := "cost" in goal.weights:
        check_cost_rows(net)  # before the terminals of DC lines add theirs
    grid = _read_grid(net, choice("flow_limit", flow_limit, ("power", "current", "none")), costed)
    if grid is None:
        return None, goal
    costs = read_case_costs(grid) if costed else {}
    if method != "dc":
        return grid, replace(goal, costs=costs)
    goal = replace(goal, costs={kind: of for kind, of in costs.items() if kind != "q"})
    if goal.fault:
        raise InputError(f'{goal.fault}, which the DC method cannot take; use method="ac"')
    return _dc_grid(grid), goal
