"""Ctrl-C during the call of a solver that ignores signals."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from threading import Event, Thread
from typing import TypeVar

Found = TypeVar("Found")


def interruptibly(solve: Callable[[], Found], stop: Event | None = None) -> Found:
    """Runs `solve` in a thread, while this one waits and hears the signal.

    A solver that heeds `stop` is then ended. One that has no way to stop is left to finish in the background.
    """
    job: Future[Found] = Future()

    def work() -> None:
        try:
            job.set_result(solve())
        except BaseException as error:  # a panic of a Rust solver is no Exception
            job.set_exception(error)

    Thread(target=work, daemon=True).start()
    try:
        while not wait([job], timeout=0.2).done:
            pass
    finally:
        if stop is not None:
            stop.set()
            wait([job])
    return job.result()
