"""The lines of PSS/E's contingency, subsystem and monitor files, split into words."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from gridlane._base.errors import InputError

# A quote closes only before a separator, since names such as 'O'HARE' occur.
_WORD = re.compile(r"""'[^\n]{0,200}?'(?![^\s,/])|"[^\n]{0,200}?"(?![^\s,/])|/.*|[^\s,/]+""")
_PLAIN_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")
_COMMENTS = ("COM", "#", "!", "@!")


class Line(NamedTuple):
    number: int
    words: list[str]
    """With their quotes."""

    @property
    def text(self) -> str:
        return " ".join(self.words)

    @property
    def keyword(self) -> str:
        return self.words[0].upper()

    @property
    def place(self) -> str:
        return f"line {self.number}, {self.text[:120]}"

    def error(self, cause: str) -> InputError:
        return InputError(f"line {self.number}: {cause}")


def statement_lines(text: str) -> Iterator[Line]:
    for number, line in enumerate(text.translate(_PLAIN_QUOTES).split("\n"), 1):
        words = [word for word in _WORD.findall(line) if not word.startswith("/")]
        if words and not words[0].upper().startswith(_COMMENTS):
            yield Line(number, words)
