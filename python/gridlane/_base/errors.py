"""What gridlane raises and warns of."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import FrameType

_RECORDS: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


class InputError(ValueError):
    """Input that cannot be used. The message names the file, line or element, and the cause."""


class InputWarning(UserWarning):
    """Input that was accepted, although part of it is odd or is not modelled."""


def warn(message: str) -> None:
    """Issue an `InputWarning` that points at the user's own line."""
    for record in _RECORDS.get():
        record.append(message)
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("gridlane."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Gathers the messages of `warn` within the block, whatever the user's filters. They are still issued."""
    messages: list[str] = []
    token = _RECORDS.set((*_RECORDS.get(), messages))
    try:
        yield messages
    finally:
        _RECORDS.reset(token)


def listed(items: Iterable[object], most: int = 5) -> str:
    """'3, 8, 9 and 12 more', for messages."""
    remaining = iter(items)
    text = ", ".join(str(item) for item in islice(remaining, most))
    more = sum(1 for _ in remaining)
    return f"{text} and {more} more" if more else text
