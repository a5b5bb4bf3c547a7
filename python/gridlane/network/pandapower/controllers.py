"""pandapower's tap and shunt controllers, as `branch_controls` and `switched_shunts`."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from gridlane._base.errors import listed, warn
from gridlane._base.types import Floats
from gridlane._base.unmodelled import unmodelled
from gridlane.network import columns as col
from gridlane.network.pandapower.source import Source, optional, per_unit_case

_SIDES = "hv", "mv", "lv"
_UNBOUNDED_PERCENT = 40
_MOST_STEPS = 1000


class _Tap(NamedTuple):
    controller: int
    table: str
    element: int
    side: str
    band: tuple[float, float]
    positions: tuple[float, float]
    continuous: bool


def _taps(net: Any, index: int, control: Any) -> Iterator[_Tap]:
    """One controller may serve several transformers."""
    continuous = type(control).__name__ == "ContinuousTapControl"
    if continuous:
        band = control.vm_set_pu * (1 - control.tol), control.vm_set_pu * (1 + control.tol)
    else:
        band = control.vm_lower_pu, control.vm_upper_pu
    for element, low, high in np.broadcast(control.element_index, *band):
        row = net[control.element].loc[element]
        positions = row.tap_min, row.tap_max
        if continuous and not control.check_tap_bounds:
            reach = _UNBOUNDED_PERCENT / abs(row.tap_step_percent)
            positions = row.tap_neutral - reach, row.tap_neutral + reach
        first, last = map(float, positions)
        yield _Tap(
            index,
            control.element,
            element,
            control.side,
            (float(low), float(high)),
            (first, last),
            continuous,
        )


def _steps(net: Any, tap: _Tap) -> Floats:
    """The positions to look at: all that a table gives, or else the first, the next and the last."""
    first, last = tap.positions
    if optional(net[tap.table].loc[[tap.element]], "tap_dependency_table", 0).any():
        return np.arange(first, last + 1)
    return np.unique([first, min(first + 1, last), last])


def _sampled_branches(net: Any, steps: dict[_Tap, Floats]) -> Floats:
    """(samples, branches, columns): with every tap at each of its steps in turn."""
    net, samples = deepcopy(net), []
    for table in {tap.table for tap in steps}:
        net[table]["tap_pos"] = optional(net[table], "tap_pos", np.nan)
    for sample in range(max(map(len, steps.values()))):
        for tap, own in steps.items():
            net[tap.table].loc[tap.element, "tap_pos"] = own[min(sample, len(own) - 1)]
        samples.append(per_unit_case(net)["branch"].real[:, : col.SHIFT + 1])
    return np.array(samples)


def _branch_control(net: Any, tap: _Tap, steps: Floats, samples: Floats) -> tuple[int, Floats, Floats] | None:
    """The branch's row, its control, and the points of its impedance table if the impedance varies.

    None unless the tap moves a ratio alone, in even steps.
    """
    table, (first, last) = net[tap.table], tap.positions
    rows = np.arange(*net._pd2ppc_lookups["branch"][tap.table])[
        table.index.get_loc(tap.element) :: len(table)
    ]
    winding = int(np.ptp(samples[:, rows, col.TAP], axis=0).argmax())
    branch = samples[: len(steps), rows[winding]]
    ratio, impedance = branch[:, col.TAP], branch[:, col.BR_R] + 1j * branch[:, col.BR_X]
    if np.ptp(ratio) == 0 or np.ptp(branch[:, col.SHIFT]) > 1e-9:
        return None
    fits = []
    for at_to_end in (False, True):
        turns, between_windings = (1 / ratio, impedance * ratio**2) if at_to_end else (ratio, impedance)
        if np.allclose(turns, np.interp(steps, steps[[0, -1]], turns[[0, -1]]), rtol=1e-5, atol=0):
            fits.append((between_windings / between_windings[0], at_to_end))
    if not fits:
        return None
    factor, at_to_end = min(fits, key=lambda fit: abs(fit[0] - 1).max())
    points = np.column_stack([ratio, factor.real, factor.imag])[ratio.argsort()]
    # The first winding's branch leads away from its bus, and the others' lead to theirs.
    raises = (tap.side == _SIDES[winding]) == (winding == 0)
    control = np.zeros(col.SHUNTS_INSIDE + 1)
    control[: col.DIRECTION + 1] = (
        *(col.ON_VOLTAGE, table.at[tap.element, f"{tap.side}_bus"], *tap.band, ratio.min(), ratio.max()),
        *(0 if tap.continuous else round(last - first) + 1, 1 if raises else -1),
    )
    control[[col.AT_TO_END, col.SHUNTS_INSIDE]] = at_to_end, 1
    return int(rows[winding]), control, points[:0] if np.allclose(factor, 1, rtol=1e-6, atol=0) else points


def _switched_shunt(net: Any, control: Any) -> list[float] | None:
    """A row of `switched_shunts`; none if it is off, and None if it has no such form."""
    shunt = net.shunt.loc[control.shunt_index]
    if not (shunt.in_service and net.bus.in_service[shunt.bus]):
        return []
    by_table = optional(net.shunt.loc[[control.shunt_index]], "step_dependency_table", 0).any()
    if by_table or not (control.check_step_bounds and shunt.q_mvar and 0 < shunt.max_step <= _MOST_STEPS):
        return None
    stride = max(abs(control.increment), 1)
    steps = np.r_[0, np.arange(shunt.step % stride, shunt.max_step, stride), shunt.max_step]
    per_step = -shunt.q_mvar * np.nan_to_num(net.bus.vn_kv[shunt.bus] / shunt.vn_kv, nan=1) ** 2
    levels = np.unique(steps * per_step + 0.0)
    band = control.vm_set_pu - control.tol, control.vm_set_pu + control.tol
    held = net.bus.index[net.bus.index.get_loc(control.controlled_bus)]
    return [
        shunt.bus,
        held,
        *band,
        0,
        shunt.step * per_step,
        -shunt.p_mw / shunt.q_mvar,
        len(levels),
        *levels,
    ]


def controls(source: Source) -> dict[str, Floats]:
    """The network's fields. Other controllers are not run, as in `runpp`."""
    net, taps, shunts, others = source.net, [], [], []
    for index, control in source.controllers.items():
        kind = type(control).__name__  # a subclass may do anything
        try:
            if kind in ("DiscreteTapControl", "ContinuousTapControl"):
                found = list(_taps(net, index, control))
                usable = [tap for tap in found if tap.band[0] <= tap.band[1] and np.less(*tap.positions)]
                taps += usable
                others += [index] * (len(usable) < len(found))
            elif kind == "DiscreteShuntController" and (shunt := _switched_shunt(net, control)) is not None:
                shunts += [shunt] * bool(shunt)
            else:
                others.append(index)
        except (AttributeError, LookupError, TypeError):  # its element is gone, or a setting is missing
            others.append(index)

    branch_controls = np.zeros((len(source.case["branch"]), col.SHUNTS_INSIDE + 1))
    steps, tables = {tap: _steps(net, tap) for tap in taps}, [np.empty((0, 4))]
    samples = _sampled_branches(net, steps) if taps else np.empty(0)
    for tap in taps:
        if (moving := _branch_control(net, tap, steps[tap], samples)) is None:
            others.append(tap.controller)
            continue
        row, branch_controls[row], points = moving
        if len(points):
            branch_controls[row, col.TABLE] = len(tables)
            tables.append(np.insert(points, col.TABLE_NUMBER, len(tables), axis=1))
    _report(source, sorted(set(others)))
    width = max(map(len, shunts), default=0)
    switched_shunts = np.array([np.pad(shunt, (0, width - len(shunt))) for shunt in shunts])
    return {
        "branch_controls": branch_controls,
        "impedance_tables": np.vstack(tables),
        "switched_shunts": switched_shunts,
    }


def _report(source: Source, indices: list[int]) -> None:
    """A tap or a shunt that cannot move here would stand still under `taps=True` or `shunts=True`."""
    devices: list[str] = []
    others: list[str] = []
    for index in indices:
        control = source.controllers[index]
        moves_device = hasattr(control, "shunt_index") or hasattr(control, "tap_max")
        (devices if moves_device else others).append(f"{type(control).__name__} {index}")
    if devices:
        cause = (
            f"the pandapower network's {listed(devices)} is not modelled: a tap must move a ratio alone, in "
            "even steps, and a shunt needs equal steps and a max_step"
        )
        unmodelled("controllers", cause, "the device stays as it is stored")
    if others:
        warn(f"the pandapower network's controllers ({listed(others)}) are not run, as in runpp by default")
