"""From the arguments of a batch study to a profile."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gridlane.io.profiles.reading import stored_inputs
from gridlane.network import Network

if TYPE_CHECKING:
    import pandas as pd

_HEADINGS = {
    "load_p_mw": "p_{}",
    "load_q_mvar": "q_{}",
    **{
        f"gen_{quantity}": f"gen_row_{{}}_{quantity}"
        for quantity in ("p_mw", "q_mvar", "vm_pu", "p_min_mw", "p_max_mw", "in_service")
    },
    "branch_in_service": "branch_row_{}_in_service",
}


def profile_table(
    net: Network, inputs: Mapping[str, NDArray[Any] | None], labels: pd.Index | None = None
) -> pd.DataFrame:
    """The table from which `read_profiles` gets these inputs, each (rows, elements) or one row for all.

    It leaves out the elements that keep the case's value, and the rows with NaN, which were not solved.
    """
    import pandas as pd

    stored = stored_inputs(net)
    given = {name: np.atleast_2d(values) for name, values in inputs.items() if values is not None}
    count = max(map(len, given.values())) if labels is None else len(labels)
    arrays = {name: np.broadcast_to(given.get(name, x), (count, len(x))) for name, x in stored.items()}
    solved = ~np.any([np.isnan(values).any(1) for values in arrays.values()], axis=0)
    arrays = {name: values[solved] for name, values in arrays.items()}
    differs = {name: (values != stored[name]).any(0) for name, values in arrays.items()}
    differs["load_q_mvar"] |= differs["load_p_mw"]  # or the bus would keep its power factor
    arrays["gen_p_mw"] = np.where(arrays["gen_in_service"], arrays["gen_p_mw"], 0)
    columns: dict[str, NDArray[Any]] = {}
    for name, values in arrays.items():
        keys = net.bus_ids if name.startswith("load") else range(values.shape[1])
        for row in np.flatnonzero(differs[name]):
            columns[_HEADINGS[name].format(keys[row])] = values[:, row].astype(
                int if "service" in name else float
            )
    index = pd.RangeIndex(count, name="row") if labels is None else labels
    index = index if any(index.names) else index.set_names(["scenario"] * index.nlevels)
    return pd.DataFrame(columns or {"load_scale": np.ones(solved.sum())}, index[solved])
