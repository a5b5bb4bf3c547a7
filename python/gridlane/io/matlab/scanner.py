"""A position in MATLAB text, which knows its blanks, comments and continuations."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from gridlane.io import limits
from gridlane.io.matlab.syntax import ScriptError

# Text pasted from documents brings no-break and ideographic spaces.
_BLANKS = re.compile(rb"(?:[ \t\f\v]+|\xc2\xa0|\xe3\x80\x80|\.\.\.[^\n]*\n?(?:[ \t]*%(?!\{)[^\n]*\n)*+)*+")
_COMMENT = re.compile(rb"[%#][^\n]*")
_BLOCK_MARK = re.compile(rb"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_SHOWN = re.compile(rb"[^\n]{1,30}")


class Scanner:
    def __init__(self, text: bytes) -> None:
        self.text = text
        self.offset = 0
        self._depth = 0

    def peek(self) -> bytes:
        return self.text[self.offset : self.offset + 1]

    def sees(self, pattern: re.Pattern[bytes]) -> bool:
        return pattern.match(self.text, self.offset) is not None

    def take(self, pattern: re.Pattern[bytes]) -> str:
        """The text that matches here, or ''."""
        found = pattern.match(self.text, self.offset)
        if found is None:
            return ""
        self.offset = found.end()
        return found[0].decode()

    def accept(self, symbol: bytes) -> bool:
        self.skip_blanks()
        found = self.text.startswith(symbol, self.offset)
        self.offset += len(symbol) * found
        return found

    def expect(self, symbol: bytes) -> None:
        if not self.accept(symbol):
            raise self.unexpected(repr(symbol.decode()))

    def unexpected(self, wanted: str) -> ScriptError:
        shown = _SHOWN.match(self.text, self.offset)
        end = "the end of the line" if self.peek() else "the end of the file"
        found = repr(shown[0].decode(errors="ignore")) if shown else end
        return ScriptError(f"expected {wanted}, but found {found}", self.offset)

    def skip_blanks(self) -> bool:
        return bool(self.take(_BLANKS))

    def skip_gap(self, separators: bytes) -> None:
        """Pass blanks, comments and any of these separators."""
        while True:
            self.skip_blanks()
            start, letter = self.offset, self.peek()
            if letter and letter in separators:
                self.offset += 1
            elif not (comment := self.take(_COMMENT)):
                return
            elif comment[1:].rstrip(" \t") == "{":
                self._skip_block_comment(self.text.rfind(b"\n", 0, start) + 1)

    def _skip_block_comment(self, line_start: int) -> None:
        if not _BLOCK_MARK.match(self.text, line_start):
            return
        depth = 0
        for mark in _BLOCK_MARK.finditer(self.text, line_start):
            depth += 1 if mark[1] == b"{" else -1
            if depth == 0:
                self.offset = mark.end()
                return
        self.offset = len(self.text)

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > limits.NESTING:
            raise ScriptError(f"nesting is deeper than the limit of {limits.NESTING}", self.offset)
        yield
        self._depth -= 1
