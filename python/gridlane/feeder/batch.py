"""The results of many power flows of a feeder."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.status import Status, failure_counts, status_names
from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane._study.criteria import breaks
from gridlane._study.result import Result
from gridlane._study.scenarios import label_columns
from gridlane.feeder import plots
from gridlane.feeder.flow import extreme_lines, unbalance_of
from gridlane.feeder.solving import CAUSES, Found, Options
from gridlane.network.feeder import Feeder

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FIGURES = "min_vm_pu", "max_vm_pu", "max_loading", "max_unbalance", "loss_mw"


def _field(name: str, meaning: str, keep: str = "") -> Any:
    def read(batch: FeederBatch) -> Any:
        if (value := getattr(batch.found, name)) is None:
            raise InputError(f'this result did not keep {name}; solve it with keep="{keep}"')
        return value

    return property(read, doc=meaning)


@dataclass(frozen=True, eq=False, repr=False)
class FeederBatch(Result):
    """One row per scenario. A row that did not converge is NaN, and its `status` says why."""

    feeder: Feeder
    options: Options
    voltage: Complexes | None
    """(rows, nodes); None if only the summary was kept."""
    found: Found
    labels: pd.Index | None = None
    """What the input called its rows, such as their times."""

    status = _field("status", "Integers that compare equal to the members of `Status`.")
    converged = _field("converged", "By row.")
    iterations = _field("iterations", "Of each row, through all its devices' moves.")
    min_vm_pu = _field("min_vm_pu", "Over the live nodes 1 to 3.")
    max_vm_pu = _field("max_vm_pu", "Over the live nodes 1 to 3.")
    min_vm_node = _field("min_vm_node", "Its place in `node_names`, or -1.")
    max_vm_node = _field("max_vm_node", "Its place in `node_names`, or -1.")
    max_loading = _field("max_loading", "Over the lines and transformers.")
    worst_branch = _field("max_loading_branch", "Its place in `branch_names`, or -1.")
    max_unbalance = _field("max_unbalance", "Over the buses with three phases.")
    loss_mw = _field("loss_mw", "In all but the shunts.")
    source_mva = _field("source_mva", "What the sources give.")
    loading = _field("loading", "(rows, branches)", "flows")
    _power_mva = _field("power_mva", "(rows, units)", "flows")

    _ROW, _ROWS = "row", "scenarios"

    @property
    def vm_pu(self) -> Floats:
        return np.abs(self._voltages())

    @property
    def va_deg(self) -> Floats:
        return np.degrees(np.angle(self._voltages()))

    @property
    def unbalance(self) -> Floats:
        """(rows, buses): the negative-sequence voltage over the positive. NaN without three live phases."""
        return unbalance_of(self.feeder, self._voltages())

    @property
    def load_mva(self) -> Complexes:
        """(rows, loads): what each takes at its voltage."""
        return np.asarray(self._power_mva[:, : self.feeder.circuit.loads])

    @property
    def gen_mva(self) -> Complexes:
        """(rows, generators): what each gives."""
        return np.asarray(self._power_mva[:, self.feeder.circuit.loads :])

    @property
    def tap_ratio(self) -> Floats:
        """(rows, regulators)"""
        return self.found.tap_ratio(self.feeder)

    @property
    def capacitor_on(self) -> Bools:
        """(rows, capacitors): all its steps are closed."""
        return self.found.capacitor_on(self.feeder)

    @property
    def out_of_limits(self) -> Bools:
        """By row: a voltage is outside the script's limits, or a branch above its rating."""
        return np.logical_or.reduce(list(self._broken.values()))

    def without_voltages(self) -> Self:
        return replace(self, voltage=None)

    @cached_property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        feeder = self.feeder
        nodes, branches = (
            np.array([*names, None], object) for names in (feeder.node_names, feeder.branch_names)
        )
        columns = {"status": status_names(self.status), **{name: getattr(self, name) for name in FIGURES}}
        columns |= {"source_p_mw": self.source_mva.real, "source_q_mvar": self.source_mva.imag}
        columns |= {"min_vm_node": nodes[self.min_vm_node], "max_vm_node": nodes[self.max_vm_node]}
        columns |= {"worst_branch": branches[self.worst_branch], **self._broken}
        return pd.DataFrame(columns | label_columns(self.labels, columns)).rename_axis(self._ROW)

    def tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        feeder = self.feeder
        wide = {"tap_ratio": feeder.regulator_names, "capacitor_on": feeder.capacitor_names}
        if self.voltage is not None:
            wide |= dict.fromkeys(["vm_pu", "va_deg"], feeder.node_names)
        tables = {
            name: pd.DataFrame(getattr(self, name), self.table.index, list(names))
            for name, names in wide.items()
            if names
        }
        return {"scenarios": self.table, **tables}

    def summary(self) -> dict[str, Any]:
        solved = self.converged
        return {
            "network": self.feeder.name,
            f"{self._ROW}s": len(self),
            "converged": int(solved.sum()),
            "min_vm_pu": np.fmin.reduce(self.min_vm_pu, initial=np.nan),
            **{name: np.fmax.reduce(getattr(self, name), initial=np.nan) for name in FIGURES[1:-1]},
            "mean_loss_mw": self.loss_mw[solved].mean() if solved.any() else np.nan,
            "broken_limits": self._limit_sentences(),
            **self.options.keywords(),
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """Each row's lowest and highest voltage."""
        return plots.extremes(self.feeder, self.found, self.options.step_s, ax)

    def __len__(self) -> int:
        return len(self.status)

    def __str__(self) -> str:
        solved = self.converged
        lines = [f"{self.feeder.name}: {solved.sum():,} of {len(self):,} {self._ROWS} solved."]
        if not solved.all():
            first = solved.argmin()
            cause = CAUSES[Status(self.status[first])]
            lines.append(
                f"  not solved {failure_counts(self.status)}; in {self._ROW} {first}, the first, {cause}"
            )
        lines += extreme_lines(self.feeder, self.found, lambda row: f", {self._ROW} {row}")
        if solved.any():
            lines += self._total_lines()
        lines.append(f"  settings  {self.options.words()}")
        return "\n".join(lines + [f"  {sentence}" for sentence in self._limit_sentences()])

    def _total_lines(self) -> list[str]:
        return [f"  losses    {np.nanmin(self.loss_mw):,.4g} to {np.nanmax(self.loss_mw):,.4g} MW"]

    def _shown_tables(self) -> dict[str, pd.DataFrame]:
        return {"scenarios": self.table}

    @property
    def _broken(self) -> dict[str, Bools]:
        return {
            "undervoltage": breaks(self.min_vm_pu, low=self.feeder.vm_min_pu),
            "overvoltage": breaks(self.max_vm_pu, high=self.feeder.vm_max_pu),
            "overload": breaks(self.max_loading, high=1),
        }

    def _limit_sentences(self) -> list[str]:
        feeder = self.feeder
        words = {
            "undervoltage": f"a node is below {feeder.vm_min_pu:g} p.u.",
            "overvoltage": f"a node is above {feeder.vm_max_pu:g} p.u.",
            "overload": "a branch is above its rating",
        }
        return [
            f"{kind}: {words[kind]} in {rows.sum():,} of {len(self):,} {self._ROWS}"
            for kind, rows in self._broken.items()
            if rows.any()
        ]

    def _voltages(self) -> Complexes:
        if self.voltage is None:
            raise InputError('this result kept only its summary; solve it with keep="voltages" for more')
        return self.voltage


@dataclass(frozen=True, eq=False, repr=False)
class TimeSeries(FeederBatch):
    """One row per step. A step that did not converge is NaN, and counts in none of the totals."""

    _ROW, _ROWS = "step", "steps"

    @property
    def step_s(self) -> float:
        return self.options.step_s

    @property
    def hours_out_of_limits(self) -> float:
        return float(self.out_of_limits.sum() * self.step_s / 3600)

    @property
    def loss_mwh(self) -> float:
        return float(np.nansum(self.loss_mw) * self.step_s / 3600)

    @property
    def tap_moves(self) -> Ints:
        """By regulator: the taps that it has moved by, from one step to the next and from its stored one."""
        regulators = self.feeder.circuit.regulators
        taps = self._changes[: len(regulators)] / [regulator.tap_step or 1 for regulator in regulators]
        return np.rint(taps).astype(np.int64)

    @property
    def capacitor_moves(self) -> Ints:
        """By capacitor: the steps that it has opened or closed."""
        moves = np.zeros(len(self.feeder.capacitor_names), np.int64)
        for device, control in enumerate(self.feeder.circuit.capacitors, len(self.feeder.regulator_names)):
            moves[control.capacitor] = self._changes[device]
        return moves

    def tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        feeder, tables = self.feeder, super().tables()
        if names := [*feeder.regulator_names, *feeder.capacitor_names]:
            kinds = ["regulator"] * len(feeder.regulator_names) + ["capacitor"] * len(feeder.capacitor_names)
            moves = np.append(self.tap_moves, self.capacitor_moves)
            tables["moves"] = pd.DataFrame({"kind": kinds, "moves": moves}, pd.Index(names, name="device"))
        return tables

    def summary(self) -> dict[str, Any]:
        totals = {name: getattr(self, name) for name in ("step_s", "hours_out_of_limits", "loss_mwh")}
        moves = {name: int(getattr(self, name).sum()) for name in ("tap_moves", "capacitor_moves")}
        return super().summary() | totals | moves

    def _total_lines(self) -> list[str]:
        return [
            f"  losses    {self.loss_mwh:,.5g} MWh in "
            f"{self.converged.sum() * self.step_s / 3600:,.6g} hours, "
            f"of which {self.hours_out_of_limits:,.6g} are out of limits",
            f"  moves     {self.tap_moves.sum():,} of taps and {self.capacitor_moves.sum():,} of capacitors",
        ]

    @cached_property
    def _changes(self) -> Floats:
        """The way that each device has gone."""
        states = np.vstack([self.feeder.engine.stored_state(), self.found.state[self.converged]])
        return np.asarray(abs(np.diff(states, axis=0)).sum(axis=0))
