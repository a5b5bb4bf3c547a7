"""Files that appear whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from gridlane._base.errors import InputError
from gridlane._base.signals import exit_on_sigterm
from gridlane._base.types import FilePath
from gridlane.io.guard import note_output


@contextmanager
def atomic_path(path: FilePath) -> Iterator[Path]:
    """Give a scratch path with the same suffix, which replaces `path` if the block ends well."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file")
    note_output(path)
    scratch = target.with_name(f".{os.urandom(6).hex()}{target.suffix}")
    with exit_on_sigterm():
        try:
            if target.exists():  # what replaces a private file is private from its first byte
                scratch.touch(mode=0o600)
            yield scratch
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror or error}") from error
        finally:
            with suppress(OSError):
                scratch.unlink()


@contextmanager
def tentative_folder(path: Path) -> Iterator[None]:
    """Make a folder and its parents. Those that are new go again if the block fails and leaves them empty."""
    new = list(takewhile(lambda folder: not os.path.lexists(folder), (path, *path.parents)))
    try:
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
        yield
    except BaseException:
        for folder in new:
            with suppress(OSError):
                folder.rmdir()
        raise
