"""The one loop that splits a study's rows into parts, solves them here or on a cluster, and joins them."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from gridlane._base.arguments import reporter, task_threads, thread_count
from gridlane._base.types import Progress

if TYPE_CHECKING:
    from distributed import Client
    from numpy.typing import DTypeLike, NDArray

_PART_VALUES = 1 << 23  # 64 MB of real numbers
_TASK_WORK = 1 << 23  # a few seconds
_TASKS_PER_THREAD = 4  # evens out parts that take unequal times


class Rows(Protocol):
    """Such as `Scenarios` and `OutageList`."""

    def __len__(self) -> int: ...

    def split(self, size: int) -> Iterable[Self]:
        """Consecutive parts of `size` rows; at least one, even if it is empty."""


Part = TypeVar("Part", bound=Rows)
Found = TypeVar("Found")
Merge: TypeAlias = Callable[[Sequence[Any], Sequence[int]], Any]
"""Makes one value of the parts' values, given the number of each part's first row."""


class Call(NamedTuple):
    """What a job is given beside its part of the rows."""

    threads: int
    report: Callable[[int], object] | None = None
    """Takes the number of this part's items that are done. The core calls it, and stops on Ctrl-C."""
    out: Mapping[str, NDArray[Any]] = {}
    """This part's rows of the arrays that the caller has provided."""

    def output(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        """An array for the core to fill with that field: its final place, if the core can write there."""
        place = self.out.get(name)
        direct = place is not None and place.dtype == dtype and place.flags.carray
        return place if place is not None and direct else np.empty(shape, dtype)


@dataclass
class Job(Generic[Part, Found]):
    """How a study solves some of its rows, and what a row costs."""

    solve: Callable[[Part, Call], Found]
    """It returns a named tuple or a dict. Each field is None, an array with a line per row, such a tuple or
    dict, or named in `merge`. To go to a cluster it must pickle, as a `partial` does."""
    values: int
    """The real numbers that a row holds while its part is solved, beside the result. 0 solves all at once."""
    work: int
    """A row's time, as power flows times buses."""
    least: int = 1
    """The fewest rows that are worth a part's set-up."""
    items: int = 1
    """What a row counts for in `progress`."""
    merge: Mapping[str, Merge] = field(default_factory=dict)

    def part_rows(self, total: int) -> int:
        return max(_PART_VALUES // self.values if self.values else total, self.least)

    def task_rows(self, total: int) -> int:
        return max(min(self.part_rows(total), _TASK_WORK // max(self.work, 1)), self.least)


def run(
    job: Job[Part, Found],
    rows: Part,
    *,
    threads: int | None,
    progress: Progress | None = None,
    client: Client | None = None,
    out: Mapping[str, NDArray[Any]] | None = None,
) -> Found:
    """What `job.solve` would find for all the rows. Without a client, the parts are solved in their order.

    `out` has arrays of the full length, such as memory maps, for some of the fields.
    """
    out, total = out or {}, len(rows)
    if client is not None:
        parts = _solved_on_cluster(job, rows, task_threads(threads), progress, client)
    elif total <= job.part_rows(total):
        found = job.solve(rows, Call(thread_count(threads), reporter(progress, total * job.items), out))
        in_place = not out or all(_field(found, name) is array for name, array in out.items())
        return found if in_place else join(job, [(0, found)], total, out)
    else:
        parts = _solved_here(job, rows, thread_count(threads), progress, out)
    with closing(parts):
        return join(job, parts, total, out)


def _solved_here(
    job: Job[Part, Found],
    rows: Part,
    threads: int,
    progress: Progress | None,
    out: Mapping[str, NDArray[Any]],
) -> Generator[tuple[int, Found], None, None]:
    first = 0
    for part in rows.split(job.part_rows(len(rows))):
        report = reporter(progress, len(rows) * job.items, first * job.items)
        places = {name: array[first : first + len(part)] for name, array in out.items()}
        yield first, job.solve(part, Call(threads, report, places))
        first += len(part)


def _solved_on_cluster(
    job: Job[Part, Found], rows: Part, threads: int, progress: Progress | None, client: Client
) -> Generator[tuple[int, Found], None, None]:
    from gridlane._study.cluster import map_on_cluster, worker_threads

    report, done = reporter(progress, len(rows) * job.items), 0
    even = math.ceil(len(rows) / (_TASKS_PER_THREAD * worker_threads(client)))
    parts = list(rows.split(min(job.task_rows(len(rows)), max(even, job.least))))
    firsts = [0, *accumulate(map(len, parts))]
    with closing(map_on_cluster(client, partial(_solve_task, job, threads), parts)) as answers:
        for index, found in answers:
            yield firsts[index], found
            done += len(parts[index]) * job.items
            if report is not None:
                report(done)


def _solve_task(job: Job[Part, Found], threads: int, part: Part) -> Found:
    return job.solve(part, Call(threads))


def join(
    job: Job[Any, Found], parts: Iterable[tuple[int, Found]], total: int, out: Mapping[str, NDArray[Any]]
) -> Found:
    """`parts` has each part's first row and answer, in any order. Each is copied into place and let go."""
    whole: dict[str, Any] = dict(out)
    apart: dict[int, dict[str, Any]] = {}
    for first, found in parts:
        fields = _fields(found)
        apart[first] = {name: fields.pop(name) for name in job.merge}
        whole = _placed(whole, fields, first, total)
    firsts = sorted(apart)
    for name, merge in job.merge.items():
        whole[name] = merge([apart[first][name] for first in firsts], firsts)
    return type(found)(**whole)


def _field(group: Any, name: str) -> Any:
    return group[name] if isinstance(group, dict) else getattr(group, name)


def _fields(group: Any) -> dict[str, Any]:
    return dict(group if isinstance(group, dict) else group._asdict())


def _placed(whole: Any, part: Any, first: int, total: int) -> Any:
    """`whole`, made on first use, with `part` in its rows."""
    if part is None:
        return None
    if not isinstance(part, np.ndarray):
        earlier = {} if whole is None else _fields(whole)
        return type(part)(**{k: _placed(earlier.get(k), v, first, total) for k, v in _fields(part).items()})
    if whole is None:
        whole = np.empty((total, *part.shape[1:]), part.dtype)
    whole[first : first + len(part)] = part  # NumPy skips this if the part was written in place
    return whole


def same_in_all(values: Sequence[Any], _: Sequence[int]) -> Any:
    """A `Merge` for what every part finds alike, such as the base case."""
    return values[0]


def renumbered(values: Sequence[NDArray[np.void]], firsts: Sequence[int], per_row: int = 1) -> Any:
    """A `Merge` for records that count their `scenario` within their part, of which a row has `per_row`.

    The base case's records, numbered -1, are in every part, and are kept once.
    """
    kept = [records[(records["scenario"] >= 0) | (place == 0)] for place, records in enumerate(values)]
    for records, first in zip(kept, firsts, strict=True):
        records["scenario"] += first * per_row
    return np.concatenate(kept)
