"""Which outages a set of PMUs can name."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridlane import _core
from gridlane.detection.model import AngleModel

if TYPE_CHECKING:
    import pandas as pd


def coverage_table(model: AngleModel, threshold: float) -> pd.DataFrame:
    import pandas as pd

    net, settings = model.net, model.settings
    score = _core.detection.PlacementScore(model.grid, float(np.median(settings.weights)), threshold)
    chance, bridges = score.chances(settings.pmu_rows), model.grid.bridges()
    table = pd.DataFrame(
        {
            "from_bus": net.bus_ids[net.from_bus_rows],
            "to_bus": net.bus_ids[net.to_bus_rows],
            "status": "not in use",
            "chance": np.nan,
            "twins": "",
        }
    ).rename_axis("branch")
    table.loc[model.branches, "status"] = np.select(
        [bridges, ~model.estimator.visible_lines(), chance < 0.5],
        ["islanding", "unseen", "doubtful"],
        "covered",
    )
    table.loc[model.branches, "chance"] = np.where(bridges, np.nan, chance)
    parallel = model.branches[pd.DataFrame(np.sort(model.ends, axis=1)).duplicated(keep=False)]
    table.loc[parallel, "twins"] = [" ".join(map(str, model.twins(branch))) for branch in parallel]
    return table
