"""Keeps the outputs of a command off its inputs.

`read_bytes` reports every file that is read, and `atomic_path` every file that is written. Files are compared
by device and inode, so that links and other spellings of a path are the same file.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from gridlane._base.errors import InputError
from gridlane._base.types import FilePath

_Files = dict[tuple[int, int], FilePath]


class _Run(NamedTuple):
    inputs: _Files
    outputs: _Files


_RUN: ContextVar[_Run | None] = ContextVar("run", default=None)


@contextmanager
def guarding(outputs: Iterable[FilePath]) -> Iterator[None]:
    """Within the block, no file is both read and written. Reading one of `outputs` is refused at once."""
    token = _RUN.set(_Run({}, {}))
    try:
        for path in outputs:
            note_output(path)
        yield
    finally:
        _RUN.reset(token)


def note_input(path: FilePath) -> None:
    if run := _RUN.get():
        _note(run, run.inputs, path)


def note_output(path: FilePath) -> None:
    if run := _RUN.get():
        _note(run, run.outputs, path)


def _note(run: _Run, files: _Files, path: FilePath) -> None:
    try:
        status = os.stat(path)  # noqa: PTH116
    except (OSError, ValueError):
        return
    files[identity := (status.st_dev, status.st_ino)] = path
    if identity in run.inputs and identity in run.outputs:
        raise InputError(
            f"writing {run.outputs[identity]} would destroy the input {run.inputs[identity]}; "
            "give the results another name or folder"
        )
