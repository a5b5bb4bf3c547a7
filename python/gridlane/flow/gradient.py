"""The derivatives of a batch's results by its inputs."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from gridlane import _core
from gridlane._base.arguments import floats, thread_count
from gridlane._base.errors import InputError
from gridlane._base.labels import aligned
from gridlane._base.memory import require_memory
from gridlane._base.types import Complexes, Floats
from gridlane._study.options import SolveOptions
from gridlane._study.scenarios import Scenarios, network_input
from gridlane.network.model import Network

_POWERS = "load_p_mw", "load_q_mvar", "gen_p_mw", "gen_q_mvar"
_STATUSES = "gen_in_service", "branch_in_service"
_LABELLED_LIKE = {"vm_pu": "load_p_mw", "va_deg": "load_p_mw", "p_from_mw": "branch_in_service"}


@dataclass(frozen=True, eq=False)
class Gradient:
    """The derivative of each row's weighted sum by that row's inputs, per MW, Mvar or p.u.

    A row that was not solved is NaN. What is dead, off, or decided by the solution has the derivative 0.
    """

    load_p_mw: Floats
    """(rows, buses), as is the next."""
    load_q_mvar: Floats
    gen_p_mw: Floats
    """(rows, generators), as are the next two."""
    gen_q_mvar: Floats
    gen_vm_pu: Floats
    """Of the units that hold one bus, only the one whose set-point holds has a derivative."""


class GradientInputs:
    """What a gradient needs of a batch's inputs. The voltages tell it the rest.

    They are not copied, since they may be as large as the result. A checksum shows if they were overwritten.
    """

    def __init__(self, net: Network, options: SolveOptions, scenarios: Scenarios) -> None:
        names: tuple[str, ...] = _STATUSES
        dependent = net.load_shares is not None
        if dependent or options.q_limits or options.p_limits or options.shunts:
            names += _POWERS
        elif any(name in scenarios.arrays for name in _STATUSES):
            names += ("gen_p_mw",)  # which picks a new slack
        arrays = {name: array for name, array in scenarios.arrays.items() if name in names}
        self._scenarios = Scenarios(len(scenarios), **arrays)
        self._checksums = {name: _checksum(name, array) for name, array in arrays.items()}

    def read(self, net: Network) -> Scenarios:
        for name, array in self._scenarios.arrays.items():
            if _checksum(name, array) != self._checksums[name]:
                raise InputError(
                    f"{name} has been changed since this batch was solved: give the batch a copy"
                )
        return self._scenarios.loaded(net)


def _checksum(name: str, array: Any) -> int | None:
    """Of the sums of the rows, which run at the speed of memory. None for an array of Zarr or Dask."""
    if type(array) is not np.ndarray:
        return None
    bits = array.view(f"u{array.itemsize}") if array.itemsize <= 8 else array.astype(float).view(np.uint64)
    axes = (1, 0) if name in _STATUSES else (1,)  # an outage that moves leaves its row's sum as it was
    return zlib.crc32(b"".join(np.add.reduce(bits, axis=axis, dtype=bits.dtype).tobytes() for axis in axes))


def batch_gradient(
    net: Network,
    options: SolveOptions,
    inputs: GradientInputs,
    voltage: Complexes,
    settings: Floats | None,
    weights: Mapping[str, Any],
    threads: int | None,
) -> Gradient:
    """`weights` has vm_pu, va_deg, p_from_mw and loss_mw, with None for those that were left out."""
    rows = len(voltage)
    given = {name: _weights(net, name, value, rows) for name, value in weights.items() if value is not None}
    if not given:
        raise InputError(f"a gradient needs the weights of at least one of {', '.join(weights)}")
    require_memory(
        f"the gradient of {rows:,} scenarios",
        8 * rows * (2 * len(net.bus) + 3 * len(net.gen)),
        "solve fewer rows at a time",
    )
    found = _core.batch_gradient(
        options.engine(net),
        inputs.read(net),
        options,
        voltage,
        settings,
        SimpleNamespace(**given),
        thread_count(threads),
    )
    return Gradient(**vars(found))


def _weights(net: Network, name: str, value: Any, rows: int) -> Floats:
    """(rows, columns), or (1, columns) if one row serves all. An element that labels leave out weighs 0."""
    if name == "loss_mw":
        shape: tuple[int, ...] = (rows,)
    else:
        labels = network_input(net, _LABELLED_LIKE[name]).labels
        value, shape = aligned(name, value, labels, fill=0.0), (rows, len(labels))
    array = value if type(value) is np.ndarray and value.dtype == np.float64 else floats(name, value)
    try:
        table = np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"the weights of {name} must have shape {shape}, not {array.shape}") from None
    table = table if table.ndim == 2 else table[:, None]
    return table[:1] if table.strides[0] == 0 and rows else table
