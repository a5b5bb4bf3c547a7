"""The balance of each area of a solved network."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridlane._base.types import Floats, Ints
from gridlane.flow.solution import Solution
from gridlane.network import columns as col

if TYPE_CHECKING:
    import pandas as pd


def area_table(flow: Solution, load_mw: Floats) -> pd.DataFrame:
    """`load_mw` is what each bus draws. A tie is metered at its from end: its loss is the other area's."""
    import pandas as pd

    net = flow.network
    numbers, area = np.unique(net.areas, return_inverse=True)

    def total(places: Ints, mw: Floats) -> Floats:
        sums = np.bincount(places, np.nan_to_num(mw), len(numbers))
        return np.where(flow.converged, sums, np.nan)

    start, end = area[net.from_bus_rows], area[net.to_bus_rows]
    across = np.where(start != end, flow.p_from_mw, 0)
    schedules = np.empty((0, 2)) if net.area_schedules is None else net.area_schedules
    described = schedules[:, col.AREA_NUMBER].tolist()
    scheduled = dict(zip(described, schedules[:, col.AREA_EXPORT], strict=True))
    names = dict(zip(described, net.area_names, strict=True))
    columns = {
        "load_mw": total(area, load_mw),
        "generation_mw": total(area[net.gen_bus_rows], flow.gen_p_mw),
        "loss_mw": total(end, flow.p_from_mw + flow.p_to_mw),
        "export_mw": total(start, across) - total(end, across),
        "scheduled_mw": [scheduled.get(number, np.nan) for number in numbers],
        "name": [names.get(number, "") for number in numbers],
    }
    return pd.DataFrame(columns, pd.Index(numbers, name="area"))
