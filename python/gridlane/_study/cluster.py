"""One job on many parts, spread over the workers of a `distributed` client."""

# Much of Dask has no type annotations.
# mypy: allow-untyped-calls

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any, TypeVar
from uuid import uuid4

try:
    from distributed import Client, KilledWorker, as_completed
except ModuleNotFoundError as missing:
    raise ModuleNotFoundError(
        "work on a cluster needs Dask: in gridlane's folder, pip install '.[cluster]'", name=missing.name
    ) from None

from gridlane._base.errors import InputError

Part = TypeVar("Part")
Answer = TypeVar("Answer")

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


def worker_threads(client: Client) -> int:
    require_client(client)
    return max(sum(client.nthreads().values()), 1)


def map_on_cluster(
    client: Client, job: Callable[[Part], Answer], parts: Sequence[Part]
) -> Generator[tuple[int, Answer], None, None]:
    """Each part's index and `job(part)`, as they end. The job, with its network, goes to each worker once."""
    # Unlike scattered data, the result of a task can be made again when the workers that hold it die.
    shared = client.submit(_itself, job, key=f"network-{uuid4().hex}")
    futures = client.map(_solve, parts, job=shared, pure=False)
    place = {future.key: index for index, future in enumerate(futures)}
    try:
        for future in as_completed(futures, loop=client.loop):
            yield place[future.key], future.result()
            future.release()
    finally:
        with suppress(OSError):
            if client.status == "running":
                client.cancel([shared, *futures])


def _itself(job: Any) -> Any:
    return job


def _solve(part: Part, job: Callable[[Part], Answer]) -> Answer:
    return job(part)
