"""The fields of a MATPOWER case that only an optimal power flow reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gridlane._arguments import floats
from gridlane._types import Floats
from gridlane.errors import InputError, warn
from gridlane.network import Network
from gridlane.opf.dclines import loss_equations, running_lines, with_terminals
from gridlane.opf.devices import with_devices
from gridlane.opf.grid import Constraints, Grid, Range, checked_range, energised_grid

_NOT_MODELLED = {
    "generalised costs": ("N", "Cw", "H", "fparm"),
    "reserves": ("reserves",),
    "soft limits": ("softlims",),
    "extensions": ("userfcn", "user_constraints"),
}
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


def _matrix(value: Any) -> sparse.csr_array:
    entries = value if sparse.issparse(value) else np.atleast_2d(floats("mpc.A", value))
    if entries.ndim != 2 or entries.dtype.kind not in "fiub":
        raise InputError("mpc.A must be a matrix of real numbers")
    matrix = sparse.csr_array(entries, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise InputError("mpc.A holds a number that is not finite")
    return matrix


def _with_linear_constraints(grid: Grid, net: Network) -> Grid:
    """l <= A x <= u. The columns of elements that are out of service count for nothing."""
    given, buses, gens = _matrix(net.extra_fields["A"]), len(net.bus), len(net.gen)
    rows, columns = given.shape
    ac = columns >= 2 * (buses + gens)
    own = columns - (1 + ac) * (buses + gens)
    # A matrix that has lost step with the tables must not pass for one with unknowns of its own.
    if own < 0 or (own > 0 and not ac and not any(_given(net, name) for name in ("z0", "zl", "zu"))):
        raise InputError(
            f"mpc.A has {columns} columns, but the constraints of {buses} buses and {gens} generators need "
            f"{2 * (buses + gens)} (angles, magnitudes, P, Q) or {buses + gens} (angles, P)"
        )
    if not (_given(net, "l") or _given(net, "u")):
        raise InputError("the case has linear constraints mpc.A, but neither mpc.l nor mpc.u")
    grid = replace(grid, own_unknowns=_bounds(net, "further column", ("zl", "zu"), own))

    # For each unknown of the grid, its column in A, or -1.
    bus, unit = grid.buses.rows, grid.generators.rows
    starts = (0, buses, 2 * buses, 2 * buses + gens) if ac else (0, None, buses, None)
    parts = [
        np.full(len(at), -1) if start is None else np.where(at < count, start + at, -1)
        for start, at, count in zip(starts, (bus, bus, unit, unit), (buses, buses, gens, gens), strict=True)
    ]
    source = np.concatenate([*parts, np.arange(columns - own, columns)])
    kept = np.flatnonzero(source >= 0)
    matrix = given @ sparse.csr_array(
        (np.ones(len(kept)), (source[kept], kept)), shape=(columns, len(source))
    )

    size = abs(matrix).max(axis=1).toarray().ravel()
    size[size == 0] = 1
    limits = Range(*np.divide(_bounds(net, "constraint", ("l", "u"), rows), size))
    scaled = sparse.csr_array(sparse.diags_array(1 / size) @ matrix)
    found = Constraints("constraint", np.arange(rows), ("l", "u"), scaled, np.zeros(rows), limits, "", size)
    return replace(grid, constraints=(found,))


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


def read_grid(net: Network, flow_limit: str) -> Grid | None:
    """The energised network with its DC lines, devices and constraints; None if no bus has a source."""
    for what, names in _NOT_MODELLED.items():
        if found := [f"mpc.{name}" for name in names if _given(net, name)]:
            warn(f"{net.name}: the optimal power flow leaves out the case's {what} ({', '.join(found)})")
    rows, lines = running_lines(net)
    grid = energised_grid(with_terminals(net, rows, lines) if rows.size else net, flow_limit, rows)
    if grid is None:
        return None
    if _given(net, "A"):
        grid = _with_linear_constraints(grid, net)
    elif stray := [f"mpc.{name}" for name in ("l", "u") if _given(net, name)]:
        warn(f"{net.name}: there is no mpc.A, so the constraint limits {' and '.join(stray)} are ignored")
    if _given(net, "if"):
        grid = grid.with_constraints(_interfaces(grid, net.extra_fields["if"]))
    return with_devices(grid.with_constraints(loss_equations(grid, lines)) if rows.size else grid)
