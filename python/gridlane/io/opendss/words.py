"""The lines of a script, and their words, as the engine splits them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gridlane._base.errors import InputError
from gridlane.io.text import as_utf8, read_bytes

_VALUE = r"""(?>\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|"[^"]*"?|'[^']*'?|(?:[^ \t,=!/]+|/(?!/))+)"""
_WORD = re.compile(rf"[ \t,]*(?:({_VALUE})[ \t]*=[ \t]*({_VALUE})?|({_VALUE}))")
_QUOTES = dict(zip("([{\"'", ")]}\"'", strict=True))


class Word(NamedTuple):
    name: str
    """In lower case; empty for a value that goes by its position."""
    text: str
    """With its quotes or brackets."""

    @property
    def value(self) -> str:
        return self.text[1:].removesuffix(_QUOTES[self.text[0]]) if self.text[:1] in _QUOTES else self.text

    def __str__(self) -> str:
        closed = self.text[0] + self.value + _QUOTES[self.text[0]] if self.text[:1] in _QUOTES else self.text
        return f"{self.name}={closed}" if self.name else closed


def words_of(line: str) -> list[Word]:
    words, end = [], 0
    while match := _WORD.match(line, end):
        name, value, alone = match.groups()
        words.append(Word(Word("", name).value.lower(), value or '""') if name else Word("", alone))
        end = match.end()
    if line[end:].lstrip(" \t,").startswith("="):
        raise InputError('an "=" has no name before it')
    return words


def lines_of(path: Path) -> Iterator[tuple[int, str]]:
    """Those that are neither empty nor a comment."""
    data = read_bytes(path)
    try:
        text = as_utf8(data).decode()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    commented = False
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw.replace("\0", "").replace("\xa0", " ").strip()
        if commented or line.startswith("/*"):
            commented = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line
