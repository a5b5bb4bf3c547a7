"""One job on many parts, spread over the workers of a `distributed` client."""

# Much of Dask has no type annotations.
# mypy: allow-untyped-calls

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence, Sized
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any, TypeVar
from uuid import uuid4

from distributed import Client, KilledWorker, as_completed

from gridlane._arguments import reporter
from gridlane._types import Progress
from gridlane.errors import InputError

Part = TypeVar("Part", bound=Sized)
Answer = TypeVar("Answer")

_TASKS_PER_THREAD = 4  # evens out parts that take unequal times
_CONNECT_TIMEOUT_S = 10


@contextmanager
def connect(address: str) -> Iterator[Client]:
    """A client for the command line, whose failures are errors in plain words."""
    client = Client.__new__(Client)  # a failed start must still be closed, or its thread and loop live on
    try:
        client.__init__(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)  # type: ignore[misc]
    except BaseException as error:
        with suppress(Exception):
            client.close()
            client._loop_runner.stop()  # which close() leaves running after a time-out
        if not isinstance(error, OSError | ValueError | TypeError):
            raise
        raise InputError(f"--scheduler {address}: no Dask scheduler answers there ({error})") from None
    with client:
        try:
            yield client
        except (KilledWorker, CancelledError, ImportError) as error:
            raise OSError(f"the cluster at {address} could not finish the study: {error}") from error


def require_client(client: object) -> None:
    if not isinstance(client, Client) or client.asynchronous:
        raise InputError(f"client must be a synchronous distributed.Client, not {client!r}")


def part_size(client: Client, total: int, *, least: int, most: int) -> int:
    """Rows per task: enough tasks to keep every thread busy, as far as `least` and `most` allow."""
    require_client(client)
    threads = max(sum(client.nthreads().values()), 1)
    return max(min(math.ceil(total / (_TASKS_PER_THREAD * threads)), most), least)


def spread(
    client: Client, job: Callable[[Part], Answer], parts: Sequence[Part], progress: Progress | None
) -> list[Answer]:
    """`job(part)` for each part, in order. The job, which holds the network, goes to each worker once."""
    report = reporter(progress, sum(map(len, parts))) or (lambda _: None)
    # Unlike scattered data, the result of a task can be made again when the workers that hold it die.
    shared = client.submit(_itself, job, key=f"network-{uuid4().hex}")
    futures = client.map(_solve, parts, job=shared, pure=False)
    place = {future.key: index for index, future in enumerate(futures)}
    answers: dict[int, Answer] = {}
    done = 0
    try:
        for future in as_completed(futures, loop=client.loop):
            index = place[future.key]
            answers[index] = future.result()
            future.release()
            done += len(parts[index])
            report(done)
    finally:
        with suppress(OSError):
            if client.status == "running":
                client.cancel([shared, *futures])
    return [answers[index] for index in range(len(parts))]


def _itself(job: Any) -> Any:
    return job


def _solve(part: Part, job: Callable[[Part], Answer]) -> Answer:
    return job(part)
