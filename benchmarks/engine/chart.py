"""The chart of docs/benchmarks.md."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np

_COLOURS = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
_MARKERS = "osD^vP"


def draw_ratios(ratios: Mapping[str, Mapping[str, float]], cases: Sequence[str], path: str) -> None:
    """A row per kind of work: a bar for the geometric mean, and a mark for each case."""
    figure, ax = plt.subplots(figsize=(8.5, 1.2 + 0.38 * len(ratios)), layout="constrained")
    means = [np.exp(np.log(list(by_case.values())).mean()) for by_case in ratios.values()]
    ax.barh(list(ratios), means, height=0.62, color="#D9DCE1", label="geometric mean")
    for k, case in enumerate(cases):
        values = [by_case.get(case, np.nan) for by_case in ratios.values()]
        ax.plot(values, list(ratios), _MARKERS[k % 6], color=_COLOURS[k % 6], markersize=5, label=case)
    ax.axvline(1, color="#555", linewidth=0.8)
    ax.set(xlabel="Times faster than tuned lightsim2grid", axisbelow=True)
    ax.invert_yaxis()
    ax.grid(axis="x", alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower right", fontsize=9, frameon=False)
    figure.savefig(path, dpi=130)
