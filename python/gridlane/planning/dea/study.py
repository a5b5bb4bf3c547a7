"""From the user's columns to scores, peers, weights and slacks."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from gridlane._base.arguments import choice, floats, reporter
from gridlane._base.errors import InputError, listed
from gridlane._base.labels import has_default_labels, is_pandas
from gridlane._base.summaries import rows_of_data, without_summary_rows
from gridlane._base.types import Bools, Floats, Ints, Progress
from gridlane.planning.dea.programs import TOLERANCE, Goal, Solution, Technology, largest
from gridlane.planning.dea.result import EfficiencyScores

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_FIRST_BATCH, _LARGEST_BATCH = 32, 128
_FACETS_TRIED = 4
_ON_FRONTIER = 1 - 1e-8


class _Measures(NamedTuple):
    values: Floats
    names: tuple[str, ...]
    units: tuple[Hashable, ...] | None


def dea(
    inputs: ArrayLike,
    outputs: ArrayLike | None = None,
    *,
    returns: Literal["constant", "variable"] = "constant",
    orientation: Literal["input", "output"] = "input",
    progress: Progress | None = None,
) -> EfficiencyScores:
    """Score units by data envelopment analysis, with Andersen and Petersen's super-efficiency.

    Args:
        inputs: (units, inputs), zero or more; less is better. A pandas table brings its labels along.
        outputs: (units, outputs), zero or more; more is better. None gives every unit one output of 1.
        returns: returns to scale: "constant" is the CCR model, "variable" the BCC model.
        orientation: whether a score tells how far the inputs could shrink, or the outputs grow.
        progress: called with the units done and their total.
    """
    variable = choice("returns", returns, ("constant", "variable")) == "variable"
    input_oriented = choice("orientation", orientation, ("input", "output")) == "input"
    inputs, outputs = _same_units(inputs, outputs)
    x = _measures("input", inputs)
    y = (
        _Measures(np.ones((len(x.values), 1)), ("one",), None)
        if outputs is None
        else _measures("output", outputs)
    )
    names = _unit_names(x, y)
    _require_some("input", x, names)
    if not input_oriented:
        _require_some("output", y, names)
    report = reporter(progress, len(names))

    technology = Technology.of(x.values, y.values, variable=variable, input_oriented=input_oriented)
    radial_goal = Goal(factor_cost=1 if input_oriented else -1)
    efficiency, super_efficiency = np.empty((2, len(names)))
    slack, prices = np.empty((len(names), technology.measures)), np.empty_like(technology.columns)
    peers = sparse.csr_array((0, len(names)))
    for units in _batches(len(names)):
        likely = _likely_peers(technology, units, prices[: units[0]], peers)
        radial = technology.solve(units, radial_goal, likely)
        score = _score(radial.factor, input_oriented)
        on_frontier = score >= _ON_FRONTIER
        score[on_frontier] = 1
        efficiency[units], prices[units] = score, radial.prices
        if on_frontier.any():
            factor = _factor_without_itself(technology, units[on_frontier], radial_goal, likely[on_frontier])
            score[on_frontier] = np.maximum(_score(factor, input_oriented), 1)
        super_efficiency[units] = score
        _maximise_slack(technology, units, radial)
        slack[units] = radial.slack
        peers = sparse.csr_array(sparse.vstack([peers, sparse.csr_array(np.nan_to_num(radial.peers))]))
        if report:
            report(int(units[-1]) + 1)

    split, weights = len(x.names), np.maximum(-prices[:, : technology.measures], 0)
    return EfficiencyScores(
        units=names,
        input_names=x.names,
        output_names=y.names,
        returns=returns,
        orientation=orientation,
        efficiency=efficiency,
        super_efficiency=super_efficiency,
        peers=peers,
        input_weights=weights[:, :split],
        output_weights=weights[:, split:],
        scale_weight=prices[:, -1] if variable else np.zeros(len(names)),
        input_slack=slack[:, :split],
        output_slack=slack[:, split:],
    )


def _same_units(inputs: Any, outputs: Any) -> tuple[Any, Any]:
    """Pandas tables with the outputs in the order of the inputs, and with no row of totals or averages."""
    tables = [table for table in (inputs, outputs) if is_pandas(table, "Series", "DataFrame")]
    if not tables:
        return inputs, outputs
    index = tables[0].index
    if len(tables) == 2 and not outputs.index.equals(index):
        inputs, outputs = _matched(inputs, outputs)
        index = inputs.index
    given = [table for table in (inputs, outputs) if table is not None]
    if index.dtype.kind != "O" or any(
        np.ndim(table) not in (1, 2) or len(table) != len(index) for table in given
    ):
        return inputs, outputs
    values = np.column_stack([floats("inputs and outputs", table) for table in given])
    labels = [label if isinstance(label, str) else "0" for label in index]
    kept = rows_of_data("the unit in row", range(len(index)), labels, values)
    inputs, outputs = (
        table
        if table is None
        else table[kept]
        if is_pandas(table, "Series", "DataFrame")
        else np.asarray(table)[kept]
        for table in (inputs, outputs)
    )
    return inputs, outputs


def _matched(inputs: Any, outputs: Any) -> tuple[Any, Any]:
    if len(inputs) != len(outputs):
        inputs, outputs = without_summary_rows("inputs", inputs), without_summary_rows("outputs", outputs)
    if len(inputs) != len(outputs):
        return inputs, outputs
    if inputs.index.is_unique and outputs.index.is_unique and inputs.index.isin(outputs.index).all():
        return inputs, outputs.reindex(inputs.index)
    if has_default_labels(outputs.index):
        return inputs, outputs.set_axis(inputs.index)
    if has_default_labels(inputs.index):
        return inputs.set_axis(outputs.index), outputs
    lacking = inputs.index[~inputs.index.isin(outputs.index)]
    cause = f"outputs lacks {listed(lacking)}" if len(lacking) else "labels that repeat need the same order"
    raise InputError(f"inputs and outputs must have the same index: {cause}")


def _measures(kind: str, table: Any) -> _Measures:
    values = floats(f"{kind}s", table)
    if values.ndim not in (1, 2) or values.size == 0:
        raise InputError(
            f"{kind}s must have shape (units, {kind}s), with one or more of each: {values.shape}"
        )
    values = values.reshape(len(values), -1)
    labelled = hasattr(table, "to_frame") or hasattr(table, "columns")
    units = tuple(table.index) if labelled and hasattr(table, "index") else None
    headings = getattr(table, "columns", [getattr(table, "name", None)] * values.shape[1])
    names = tuple(name if isinstance(name, str) else f"{kind}_{k}" for k, name in enumerate(headings))
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"unit {units[row] if units else row}: {names[column]} is {values[row, column]:.15g}, "
            "but must be a finite number, zero or more"
        )
    return _Measures(values, names, units)


def _unit_names(x: _Measures, y: _Measures) -> tuple[Hashable, ...]:
    if len(x.values) != len(y.values):
        raise InputError(f"inputs has {len(x.values)} rows and outputs {len(y.values)}: give one per unit")
    return x.units or y.units or tuple(range(len(x.values)))


def _require_some(kind: str, measures: _Measures, names: tuple[Hashable, ...]) -> None:
    empty = ~measures.values.any(axis=1)
    if empty.any():
        raise InputError(f"unit {names[empty.argmax()]}: every {kind} is zero, so it has no score")


def _batches(total: int) -> Iterator[Ints]:
    """Small at first, while there is little to learn from."""
    start = 0
    while start < total:
        stop = min(total, start + min(max(start, _FIRST_BATCH), _LARGEST_BATCH))
        yield np.arange(start, stop)
        start = stop


def _likely_peers(technology: Technology, units: Ints, prices: Floats, peers: sparse.csr_array) -> Bools:
    """The units that span the nearest of the frontier's facets found so far."""
    likely = np.zeros((len(units), peers.shape[1]), bool)
    if len(prices):
        for facets in largest(technology.merit(prices, units).T, _FACETS_TRIED).T:
            likely[peers[facets].nonzero()] = True
    return likely


def _score(factor: Floats, input_oriented: bool) -> Floats:
    if input_oriented:
        return np.maximum(factor, 0)
    unreachable = (factor <= TOLERANCE) | np.isinf(factor)
    return np.divide(1, factor, where=~unreachable, out=np.full(len(factor), np.inf))


def _factor_without_itself(technology: Technology, units: Ints, goal: Goal, likely: Bools) -> Floats:
    """The radial factor against the other units alone; infinite where no mix of them will do."""
    # A first program leans on the unit itself as little as it can. The second is feasible if that is nil.
    least = technology.solve(units, Goal(own_cost=1), likely).peers
    own = least[np.arange(len(units)), units]
    factor, feasible = np.where(own > 0, np.inf, np.nan), own == 0
    if feasible.any():
        start = (likely | (least > 0))[feasible]
        factor[feasible] = technology.solve(
            units[feasible], goal._replace(most_own=own[feasible]), start
        ).factor
    return factor


def _maximise_slack(technology: Technology, units: Ints, radial: Solution) -> None:
    """Move each solution to the largest sum of relative slacks that its radial factor allows."""
    # By complementary slackness, only a measure without a price can have any.
    relative_prices = np.abs(radial.prices * technology.scales[units])[:, : technology.measures]
    rows = np.flatnonzero((relative_prices <= TOLERANCE).any(axis=1))
    if rows.size:
        goal = Goal(slack_cost=-1, factor=radial.factor[rows])
        widest = technology.solve(units[rows], goal, radial.peers[rows] > 0)
        solved = np.isfinite(widest.factor)
        radial.peers[rows[solved]], radial.slack[rows[solved]] = widest.peers[solved], widest.slack[solved]
