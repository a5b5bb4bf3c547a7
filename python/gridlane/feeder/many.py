"""Many power flows of a feeder: each on its own, or one after the other in time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np

from gridlane._base.arguments import choice, count, positive, thread_count
from gridlane._base.errors import InputError
from gridlane._base.types import Complexes, Floats, Progress
from gridlane._study.batches import BatchStudy, run_batch
from gridlane._study.options import TOLERANCE
from gridlane._study.run import Call, Job, run
from gridlane._study.scenarios import Scenarios
from gridlane.feeder.batch import FIGURES, FeederBatch, TimeSeries
from gridlane.feeder.demand import INPUTS, given_demand, read_inputs, shape_columns, shaped_demand
from gridlane.feeder.solving import KEEP, Found, Options, feeder_options, solve
from gridlane.network.feeder import Feeder

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client
    from numpy.typing import ArrayLike

Rows = TypeVar("Rows", bound=FeederBatch)

_LEAST_ROWS = 512  # each part solves anchors of its own
_ROW_BYTES = 200
_FIRST_RETRY = 64  # steps, within which devices mostly forget their start


def feeder_batch(
    feeder: Feeder,
    *,
    load_p_mw: ArrayLike | None = None,
    load_q_mvar: ArrayLike | None = None,
    gen_p_mw: ArrayLike | None = None,
    gen_q_mvar: ArrayLike | None = None,
    keep: str = "voltages",
    out: Complexes | None = None,
    taps: bool | None = True,
    shunts: bool | None = True,
    tolerance: float = TOLERANCE,
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client | None = None,
) -> FeederBatch:
    """For a `Feeder`, the inputs go by its loads and generators. Each row starts from the stored devices."""
    options = feeder_options(tolerance, taps, shunts)
    rows = read_inputs(feeder, load_p_mw, load_q_mvar, gen_p_mw, gen_q_mvar)
    if rows is None:
        raise InputError(f"a batch needs at least one of {', '.join(INPUTS)}")
    job = Job(
        partial(_solve_rows, feeder, options, keep), rows.copied_values, len(feeder.node_bus), _LEAST_ROWS
    )
    if out is not None and keep == "summary":
        raise InputError('out receives the voltages, so it cannot go with keep="summary"')
    study = _study(FeederBatch, feeder, options, keep, job)
    return run_batch(study, rows, threads=threads, progress=progress, client=client, out=out)


def time_series(
    feeder: Feeder,
    *,
    load_p_mw: ArrayLike | None = None,
    load_q_mvar: ArrayLike | None = None,
    gen_p_mw: ArrayLike | None = None,
    gen_q_mvar: ArrayLike | None = None,
    steps: int | None = None,
    step_s: float | None = None,
    keep: Literal["voltages", "summary", "flows"] = "voltages",
    taps: bool = True,
    shunts: bool = True,
    tolerance: float = TOLERANCE,
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client | None = None,
) -> TimeSeries:
    """Solve a feeder step by step. Its regulators and capacitors start each step where the last left them.

    A step at which they hunt, or that has no solution, is marked, and the series goes on.

    Args:
        load_p_mw, load_q_mvar, gen_p_mw, gen_q_mvar: (steps, loads) or (steps, generators), as for
            `power_flow_batch`. What is left out keeps the feeder's own values.
        steps: in place of those, follow the script's yearly shapes for so many steps.
        step_s: step k is at the time (k + 1) step_s. By default it is that of a time index, or an hour.
        keep: "summary" keeps a few figures per step, "voltages" also those, and "flows" also each branch's
            loading and each load's and generator's power.
        taps, shunts: False holds the regulators, or the capacitors, still.
        tolerance: the largest error of a voltage, in p.u.
        client: spread the steps over this Dask cluster. `threads` is then per task, and 1 by default.
    """
    if not isinstance(feeder, Feeder):
        raise InputError(
            f"time_series needs a Feeder, not a {type(feeder).__name__}: see load_feeder and power_flow_batch"
        )
    given = read_inputs(feeder, load_p_mw, load_q_mvar, gen_p_mw, gen_q_mvar)
    step_s = step_seconds(step_s, None if given is None else given.labels)
    options = feeder_options(tolerance, taps, shunts)._replace(step_s=step_s)
    if steps is None and given is None:
        raise InputError("give steps, to follow the script's shapes, or the powers at each step")
    series = _Steps(range(len(given or ()) if steps is None else count("steps", steps, least=0)), given)
    if given is not None and len(given) != len(series):
        raise InputError(f"steps is {steps}, but the powers have {len(given)} rows")

    last_state = None if client else [feeder.engine.stored_state()]
    job = Job(
        partial(_solve_steps, feeder, options, keep, last_state),
        values=shape_columns(feeder) if given is None else given.copied_values,
        work=len(feeder.node_bus),
        least=_LEAST_ROWS,
        merge={"firsts": _firsts},
    )
    study = _study(TimeSeries, feeder, options, keep, job)
    answer = run(
        job, series, threads=threads, progress=progress, client=client, out=study.voltages(len(series))
    )
    firsts, found = answer.pop("firsts"), Found(**answer)
    for first, end in zip(firsts[1:], [*firsts[2:], len(series)], strict=False) if client else ():
        _mend_start(
            partial(_solve_steps, feeder, options, keep),
            series.take(first, end),
            found,
            Call(thread_count(threads)),
        )
    return study.result(found, None if given is None else given.labels)


def step_seconds(given: float | None, labels: pd.Index | None) -> float:
    """The length of a step, which must agree with the rows' labels if they are times."""
    step_s = 3600.0 if given is None else positive("step_s", given)
    if labels is None or len(labels) < 2:
        return step_s
    import pandas as pd

    times: Any = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels
    if labels.inferred_type == "string" and labels.str.contains(r"\d:\d\d|\d{4}-\d\d-\d\d").all():
        times = pd.to_datetime(labels, format="mixed", errors="coerce", utc=True)
    if not isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex) or times.hasnans:
        return step_s
    gaps = np.asarray((times[1:] - times[:-1]).total_seconds())
    usual = float(np.median(gaps))
    if given is None and (usual <= 0 or (gaps != usual).any()):
        raise InputError("the rows' times do not rise in even steps; give step_s to take them as if they did")
    if given is not None and usual > 0 and not np.isclose(usual, step_s, rtol=1e-3):
        raise InputError(f"step_s is {step_s:g}, but the rows' times are {usual:g} s apart")
    return usual if given is None else step_s


@dataclass(frozen=True)
class _Steps:
    numbers: range
    given: Scenarios | None
    """The powers at these steps; None follows the shapes."""

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, first: int, end: int) -> _Steps:
        return replace(
            self, numbers=self.numbers[first:end], given=self.given and self.given.take(slice(first, end))
        )

    def split(self, size: int) -> Iterator[_Steps]:
        return (self.take(first, first + size) for first in range(0, max(len(self), 1), size))


def _study(
    kind: type[Rows], feeder: Feeder, options: Options, keep: str, job: Job[Any, Any]
) -> BatchStudy[Found, Rows]:
    choice("keep", keep, KEEP)
    circuit, nodes = feeder.circuit, len(feeder.node_bus)
    row_bytes = _ROW_BYTES + 16 * (len(circuit.regulators) + len(circuit.capacitors))
    row_bytes += (8 * circuit.branches + 16 * circuit.units) * (keep == "flows")
    stored = "status", "converged", *FIGURES, *["voltage", "loading"][: KEEP.index(keep)]
    shape = None if keep == "summary" else (nodes,)
    return BatchStudy(
        job,
        partial(_result, kind, feeder, options),
        f"the {keep} of {nodes:,} nodes",
        row_bytes,
        stored,
        shape,
    )


def _result(
    kind: type[Rows], feeder: Feeder, options: Options, found: Found, labels: pd.Index | None
) -> Rows:
    return kind(feeder, options, found.voltage, found._replace(voltage=None), labels)


def _solve_rows(feeder: Feeder, options: Options, keep: str, rows: Scenarios, call: Call) -> Found:
    return solve(feeder, given_demand(feeder, rows), options, keep, call)


def _solve_steps(
    feeder: Feeder, options: Options, keep: str, last_state: list[Floats] | None, steps: _Steps, call: Call
) -> dict[str, Any]:
    """`last_state` passes the devices on from part to part. Without it, each has the stored ones."""
    if steps.given is None:
        demand = shaped_demand(feeder, np.arange(steps.numbers.start, steps.numbers.stop), options.step_s)
    else:
        demand = given_demand(feeder, steps.given)
    options = options._replace(clock_s=(steps.numbers.start + 1) * options.step_s)
    found = solve(feeder, demand, options, keep, call, last_state[0] if last_state else None)
    if last_state and len(steps):
        last_state[0] = found.state[-1]
    return found._asdict() | {"firsts": [0]}


def _firsts(_: Any, firsts: Any) -> list[int]:
    return list(firsts)


def _mend_start(solve_steps: Any, part: _Steps, found: Found, call: Call) -> None:
    """On a cluster, each part has begun from the stored devices. This solves it again from where the part
    before it ends, until the devices are as they were in that first run."""
    done, size = 0, _FIRST_RETRY
    while done < len(part):
        piece = part.take(done, done + size)
        rows = slice(piece.numbers.start, piece.numbers.stop)
        earlier = found.state[rows][-1].copy()
        again = solve_steps([found.state[rows.start - 1]], piece, call)
        for name, array in found._asdict().items():
            if array is not None:
                array[rows] = again[name]
        if np.allclose(found.state[rows][-1], earlier, rtol=0, atol=1e-9):
            return
        done, size = done + size, 4 * size
