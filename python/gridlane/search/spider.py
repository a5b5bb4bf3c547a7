"""The social spider algorithm, a global search over a box."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from gridlane import _core
from gridlane._base.arguments import count, floats, positive, reporter, thread_count
from gridlane._base.errors import InputError
from gridlane._base.labels import Labels, aligned, is_pandas
from gridlane._base.memory import require_memory
from gridlane._base.types import Floats, Progress
from gridlane._study.plotting import BLUE, canvas, count_along_x, leave_empty
from gridlane._study.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

__all__ = ["SearchResult", "spider_search"]

_BYTES_PER_COORDINATE = (
    48  # a position, its last move, its target, its mask, and the copies that are evaluated
)


@dataclass(frozen=True, eq=False, repr=False)
class SearchResult(Result):
    """The best point found. The names are those of `scipy.optimize`."""

    x: Floats
    fun: float
    nfev: int
    converged: bool
    """The spiders gathered at one point before the evaluations ran out. It may be a local minimum."""
    history: Floats
    """The best value after each round."""

    @property
    def nit(self) -> int:
        return len(self.history)

    @property
    def success(self) -> bool:
        """Some point had a finite value."""
        return math.isfinite(self.fun)

    @property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        evaluations = pd.Index(np.arange(1, self.nit + 1) * (self.nfev // self.nit), name="evaluations")
        return pd.DataFrame({"best": self.history}, index=evaluations)

    def summary(self) -> dict[str, Any]:
        return {"x": self.x, "fun": self.fun, "nfev": self.nfev, "converged": self.converged}

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"history": self.table}

    def plot(self, ax: Axes | None = None) -> Figure:
        figure, ax = canvas(ax, title="Spider search", xlabel="Evaluations", ylabel="Best value")
        if not self.success:
            leave_empty(ax, "No finite minimum")
            return figure
        count_along_x(ax)
        ax.step(self.table.index, self.history, where="post", color=BLUE)
        if self.fun > 0:
            ax.set_yscale("log")
        return figure

    def __str__(self) -> str:
        if not self.success:
            return f"No finite minimum in {self.nfev:,} evaluations."
        ending = "the spiders gathered" if self.converged else "the budget ran out"
        point = np.array2string(self.x, precision=6, threshold=12)
        return f"Best value {self.fun:.8g} after {self.nfev:,} evaluations, when {ending}.\nx = {point}"


def _box(bounds: Any) -> tuple[Floats, Floats]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.column_stack([bounds.lb, bounds.ub])
    box = floats("bounds", bounds)
    if box.ndim != 2 or box.shape[1] != 2 or not len(box):
        raise InputError(f"bounds must hold one (lower, upper) pair per dimension, not shape {box.shape}")
    for dimension, (lower, upper) in enumerate(box.tolist()):
        if not 0 <= upper - lower < math.inf:
            raise InputError(f"bounds[{dimension}] must be finite and in order, not ({lower:g}, {upper:g})")
    return box[:, 0], box[:, 1]


def _start(x0: ArrayLike | None, lower: Floats, upper: Floats) -> Floats:
    if x0 is None:
        return np.empty((0, len(lower)))
    point = floats("x0", x0)
    if point.shape != lower.shape or not ((lower <= point) & (point <= upper)).all():
        raise InputError(f"x0 must be a point of {len(lower)} coordinates within the bounds")
    return point[None]


def _probability(name: str, value: float) -> float:
    if positive(name, value, or_zero=True) > 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}")
    return float(value)


def spider_search(
    function: Callable[[Floats], Any],
    bounds: ArrayLike,
    *,
    seed: int = 0,
    max_evaluations: int | None = None,
    spiders: int = 30,
    x0: ArrayLike | None = None,
    vectorized: bool = False,
    tolerance: float = 1e-10,
    attenuation: float = 1.0,
    mask_keep: float = 0.7,
    mask_density: float = 0.1,
    threads: int | None = 1,
    progress: Progress | None = None,
) -> SearchResult:
    """Minimise `function(x)` within `bounds`, one (lower, upper) pair per dimension.

    A `vectorized` function takes all spiders at once, in shape (dimensions, spiders) as in SciPy. A plain
    one is called from `threads` threads, which pays if it releases the GIL. NaN counts as the worst value.
    The search ends after `max_evaluations` (10,000 per dimension), or when the spiders span no more than
    `tolerance` of the box.
    """
    if not callable(function):
        raise InputError(f"function must be callable, not {function!r}")
    lower, upper = _box(bounds)
    if is_pandas(bounds, "DataFrame"):
        x0 = aligned("x0", x0, Labels("dimension", cast("pd.DataFrame", bounds).index.tolist()))
    elif is_pandas(x0, "Series") and set(cast("pd.Series", x0).index) == set(range(len(lower))):
        x0 = aligned("x0", x0, Labels("dimension", range(len(lower))))
    spiders = count("spiders", spiders, least=2)
    require_memory(
        f"a search with {spiders:,} spiders in {len(lower):,} dimensions",
        _BYTES_PER_COORDINATE * spiders * (len(lower) + 1),
        "ask for fewer spiders",
    )
    if max_evaluations is None:
        max_evaluations = max(10_000 * len(lower), spiders)
    budget = count("max_evaluations", max_evaluations, least=spiders)
    workers = thread_count(threads)

    with ThreadPoolExecutor(workers) as pool:

        def evaluate(points: Floats) -> Floats:
            if vectorized:
                returned = function(points.T)
            else:
                returned = list(pool.map(function, points) if workers > 1 else map(function, points))
                if any(value is None for value in returned):
                    raise InputError("the function returned None instead of a number")
            values = floats("the function's result", returned)
            if values.size != spiders:
                raise InputError(
                    f"the function must give one number per point, not {values.size / spiders:g}"
                )
            return values.ravel()

        x, history, gathered = _core.search.spider_search(
            evaluate,
            lower,
            upper,
            _start(x0, lower, upper),
            spiders,
            budget,
            positive("attenuation", attenuation),
            _probability("mask_keep", mask_keep),
            _probability("mask_density", mask_density),
            positive("tolerance", tolerance, or_zero=True),
            count("seed", seed, least=0),
            workers,
            reporter(progress, budget),
        )
    best = float(history[-1])
    return SearchResult(x, best, len(history) * spiders, gathered and math.isfinite(best), history)
