"""Derivatives of one power flow's results by its inputs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gridlane import _core
from gridlane._base.arguments import choice, thread_count
from gridlane._base.errors import InputError
from gridlane._base.memory import require_memory
from gridlane._base.types import Ints
from gridlane._study.access import Element, labels_of, rows_of
from gridlane.flow.solution import Solution
from gridlane.network import Network

if TYPE_CHECKING:
    import pandas as pd


class _Quantity(NamedTuple):
    element: Element | None
    unit: str = ""
    """"MVA" or "deg" where the core has p.u. or radians."""


# In the order of the core's FlowOutput and FlowInput.
_OUTPUTS = {
    "vm_pu": _Quantity("bus"),
    "va_deg": _Quantity("bus", "deg"),
    "p_from_mw": _Quantity("branch", "MVA"),
    "q_from_mvar": _Quantity("branch", "MVA"),
    "loading": _Quantity("branch"),
    "loss_mw": _Quantity(None, "MVA"),
    "gen_q_mvar": _Quantity("generator", "MVA"),
}
_INPUTS = {
    "load_p_mw": _Quantity("bus", "MVA"),
    "load_q_mvar": _Quantity("bus", "MVA"),
    "gen_p_mw": _Quantity("generator", "MVA"),
    "gen_q_mvar": _Quantity("generator", "MVA"),
    "gen_vm_pu": _Quantity("generator"),
    "tap_ratio": _Quantity("branch"),
    "shift_deg": _Quantity("branch", "deg"),
}


def sensitivity(
    flow: Solution, of: str, to: str, rows: Any, columns: Any, threads: int | None
) -> pd.DataFrame:
    import pandas as pd

    net, result, given = (
        flow.network,
        _OUTPUTS[choice("of", of, _OUTPUTS)],
        _INPUTS[choice("to", to, _INPUTS)],
    )
    if not flow.converged:
        raise InputError(f"there is no sensitivity: the power flow did not converge ({flow.status})")
    of_rows, index = _chosen(net, "rows", result.element, rows)
    to_rows, headings = _chosen(net, "columns", given.element, columns)
    require_memory(
        f"a sensitivity of {len(of_rows):,} rows by {len(to_rows):,} columns",
        8 * len(of_rows) * len(to_rows),
        "ask for some of them at a time, with rows= or columns=",
    )
    table = _core.bounds.derivatives(
        flow.solved_point,
        list(_OUTPUTS).index(of),
        of_rows,
        list(_INPUTS).index(to),
        to_rows,
        thread_count(threads),
    )
    units = {"": 1.0, "MVA": net.base_mva, "deg": np.degrees(1)}
    table *= units[result.unit] / units[given.unit]
    table[np.isnan(np.atleast_1d(getattr(flow, of))[of_rows])] = np.nan  # what is dead, or has no rating
    return pd.DataFrame(table, index, headings, copy=False)


def _chosen(net: Network, name: str, element: Element | None, given: Any) -> tuple[Ints, pd.Index]:
    """The rows of the file's table, and their labels."""
    import pandas as pd

    if element is None:
        if given is not None:
            raise InputError(f"{name} must be left out, since loss_mw is one number")
        return np.zeros(1, np.int64), pd.Index(["loss_mw"])
    keys = np.asarray(labels_of(net, element).keys)
    try:
        rows = np.arange(len(keys)) if given is None else np.ravel(rows_of(net, element, given))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return rows, pd.Index(keys[rows], name=element)
