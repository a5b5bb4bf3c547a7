"""The powers of a feeder's loads and generators, row by row, as the core takes them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gridlane._base.arguments import floats, positive
from gridlane._base.errors import InputError
from gridlane._base.labels import Labels
from gridlane._base.types import Floats, Ints
from gridlane._study.scenarios import Input, Scenarios, read_rows
from gridlane.network.feeder import Feeder

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

INPUTS = "load_p_mw", "load_q_mvar", "gen_p_mw", "gen_q_mvar"


class Feeds(NamedTuple):
    """By unit: it takes this multiple of this column."""

    column: Ints
    factor: Floats

    def extended(self, column: Ints, factor: Any) -> Feeds:
        return Feeds(
            np.append(self.column, column), np.append(self.factor, np.broadcast_to(factor, len(column)))
        )


class Demand(NamedTuple):
    """The tables stand side by side. Each has all the rows, or one that serves them all."""

    rows: int
    tables: tuple[Any, ...]
    p: Feeds
    q: Feeds

    def powers(self) -> tuple[Floats, Floats]:
        """P and Q, as (rows, units)."""
        columns = np.hstack([np.broadcast_to(table, (self.rows, table.shape[1])) for table in self.tables])
        return columns[:, self.p.column] * self.p.factor, columns[:, self.q.column] * self.q.factor


def read_inputs(feeder: Feeder, *inputs: Any) -> Scenarios | None:
    """They come in the order of `INPUTS`. None if all of them are."""

    def input_of(name: str) -> Input:
        element, names = (
            ("load", feeder.load_names) if name.startswith("load") else ("generator", feeder.gen_names)
        )
        return Input(Labels(element, names, names), getattr(feeder, name))

    given = {
        name: lower_labels(value) for name, value in zip(INPUTS, inputs, strict=True) if value is not None
    }
    return read_rows(given, input_of) if given else None


def lower_labels(value: Any) -> Any:
    """OpenDSS's names have no letter case, and many are numbers."""
    if isinstance(value, Mapping):
        lowered = {str(label).strip().lower(): item for label, item in value.items()}
        return lowered if len(lowered) == len(value) else value
    labels = getattr(value, "axes", [None])[-1]
    if labels is None or hasattr(labels, "step") or list(labels) == list(range(len(labels))):
        return value
    return value.set_axis(labels.map(lambda label: str(label).strip().lower()), axis=value.ndim - 1)


def given_demand(feeder: Feeder, rows: Scenarios) -> Demand:
    """A generator that is given only its MW keeps its power factor, if it has one."""
    tables = tuple(
        np.asarray(getattr(feeder, name)[None] if (given := getattr(rows, name)) is None else given)
        for name in INPUTS
    )
    loads, gens = np.arange(len(feeder.load_names)), np.arange(len(feeder.gen_names))
    p = Feeds(loads, np.ones(len(loads))).extended(2 * len(loads) + gens, 1)
    follows = np.isfinite(feeder.gen_mvar_per_mw) & (rows.gen_q_mvar is None) & (rows.gen_p_mw is not None)
    q = Feeds(len(loads) + loads, np.ones(len(loads))).extended(
        2 * len(loads) + gens + len(gens) * ~follows, np.where(follows, feeder.gen_mvar_per_mw, 1)
    )
    return Demand(len(rows), tables, p, q)


def shaped_demand(feeder: Feeder, steps: Ints, step_s: float) -> Demand:
    """From the script's yearly shapes. Step k is at the time (k + 1) step_s."""
    year, hours = feeder.year, (steps.astype(np.float64) + 1) * (step_s / 3600)
    table = np.ones((len(steps), shape_columns(feeder)))
    for place, shape in enumerate(year.shapes):
        table[:, 2 * place + 1], table[:, 2 * place + 2] = shape.at(hours)
    own = 2 * year.shape + 1
    p = Feeds(own.clip(0), year.p_mw.copy())
    q = Feeds(np.where(year.q_follows_p, own, own + 1).clip(0), year.q_mvar.copy())

    first = len(year.shape) - len(year.pv_systems)
    for unit, system in enumerate(year.pv_systems, first):
        column = 2 * (len(year.shapes) + unit - first) + 1
        if system.cut_in_mw == system.cut_out_mw or year.shape[unit] < 0:
            output = system.output(table[:, p.column[unit]], hours)
        else:  # it remembers whether it was running
            past = np.arange(1, steps.max(initial=0) + 2) * (step_s / 3600)
            active, reactive = system.output(year.shapes[year.shape[unit]].at(past)[0], past)
            output = active[steps], reactive[steps]
        table[:, column], table[:, column + 1] = output
        p.column[unit], q.column[unit], p.factor[unit], q.factor[unit] = column, column + 1, 1, 1
    return Demand(len(steps), (table,), p, q)


def shape_columns(feeder: Feeder) -> int:
    """One of ones, then P and Q of each shape and of each PV system."""
    return 1 + 2 * (len(feeder.year.shapes) + len(feeder.year.pv_systems))


def shaped_powers(feeder: Feeder, steps: ArrayLike, step_s: float = 3600) -> dict[str, Floats]:
    """What the script's yearly shapes give at some steps, counted from 0, as the keywords of a batch."""
    numbers = np.atleast_1d(floats("steps", steps))
    if numbers.ndim != 1 or not ((numbers >= 0) & (numbers < 2**53) & (numbers == np.floor(numbers))).all():
        raise InputError("steps must be a list of whole numbers, from 0")
    p, q = shaped_demand(feeder, numbers.astype(np.int64), positive("step_s", step_s)).powers()
    loads = len(feeder.load_names)
    return dict(zip(INPUTS, (p[:, :loads], q[:, :loads], p[:, loads:], q[:, loads:]), strict=True))
