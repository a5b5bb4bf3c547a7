"""Input that would change the answer and is not modelled is refused, unless `ignore` names it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from gridlane._base.errors import InputError, warn

Ignore = str | Iterable[str]
"""Kinds of input to go on without, as a refusal names them: "svc", "svc,tcsc", a list, or "all"."""

_IGNORED: ContextVar[frozenset[str]] = ContextVar("ignored", default=frozenset())
_REFUSED: ContextVar[list[tuple[str, str]] | None] = ContextVar("refused", default=None)


def is_ignored(kind: str) -> bool:
    return not _IGNORED.get().isdisjoint((kind.lower(), "all"))


def unmodelled(kind: str, what: str, otherwise: str = "left out") -> None:
    """Refuse the input that `what` describes. If its `kind` is ignored, warn that it is `otherwise` treated.

    After this call the reader goes on without the input. `kind` is one word.
    """
    if is_ignored(kind):
        warn(f"{what}: {otherwise}")
    elif (refused := _REFUSED.get()) is not None:
        refused.append((kind, what))
    else:
        raise _refusal([(kind, what)])


@contextmanager
def ignoring(ignore: Ignore, *, at_once: bool = False) -> Iterator[None]:
    """Add to the kinds that are ignored within the block.

    The other kinds are refused together at its end, or with `at_once` where the first is met.
    """
    words = list(ignore) if isinstance(ignore, Iterable) and not isinstance(ignore, str) else [ignore]
    if not all(isinstance(word, str) for word in words):
        raise InputError(f'ignore must be kinds of input as a refusal names them, or "all", not {ignore!r}')
    kinds = ",".join(words).lower().replace(",", " ").split()
    refused: list[tuple[str, str]] = []
    ignored, collecting = (
        _IGNORED.set(_IGNORED.get().union(kinds)),
        _REFUSED.set(None if at_once else refused),
    )
    try:
        yield
    finally:
        _REFUSED.reset(collecting)
        _IGNORED.reset(ignored)
    if refused:
        raise _refusal(refused)


def _refusal(refused: list[tuple[str, str]]) -> InputError:
    kinds = ",".join(dict.fromkeys(kind for kind, _ in refused))
    causes = "; ".join(dict.fromkeys(what for _, what in refused))
    return InputError(f'{causes}. To go on regardless, give ignore="{kinds}" (--ignore {kinds})')
