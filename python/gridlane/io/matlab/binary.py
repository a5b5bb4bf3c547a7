"""The variables of a .mat file (versions 5 to 7), as the interpreter would hold them.

SciPy's reader trusts the types and sizes in the file, and a damaged one can crash the process.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from gridlane._base.errors import InputError
from gridlane.io import limits
from gridlane.io.matlab.values import Array, Value, sparse_matrix

UNREAD = "unread fields"
"""The key under which a struct lists the fields that were passed over, such as functions."""

_HEADER_BYTES = 128
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_NUMBER_TYPES |= {16: "u1", 17: "u2", 18: "u4"}  # UTF-8, -16 and -32
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_CELL, _STRUCT, _CHAR, _SPARSE, _NUMERIC = 1, 2, 4, 5, range(6, 16)
_COMPLEX_FLAG = 0x800

Element = tuple[int, memoryview]


class _Reader:
    def __init__(self, byte_order: str) -> None:
        self._order = byte_order
        self._bytes_left = limits.FILE_BYTES

    def elements(self, data: memoryview) -> Iterator[Element]:
        offset = 0
        while offset + 8 <= len(data):
            kind, size = struct.unpack_from(self._order + "II", data, offset)
            if kind >> 16:  # up to four bytes are packed into the tag
                kind, size, start, offset = kind & 0xFFFF, kind >> 16, offset + 4, offset + 8
            else:
                start = offset + 8
                offset = start + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(len(data), offset):
                raise ValueError("it is cut short")
            yield kind, data[start : start + size]

    def unpacked(self, data: memoryview) -> Element:
        stream = zlib.decompressobj()
        tag = stream.decompress(data, 8)
        kind, size = struct.unpack(self._order + "II", tag)
        self._bytes_left -= size
        if self._bytes_left < 0:
            raise InputError(f"it unpacks to more than the limit of {limits.FILE_BYTES:,} bytes")
        contents = stream.decompress(stream.unconsumed_tail, size + 8)
        if not stream.eof:  # reaching the end verifies the checksum
            raise ValueError("a compressed variable has the wrong size")
        return kind, memoryview(contents)[:size]

    def _numbers(self, element: Element) -> Array:
        return np.frombuffer(element[1], self._order + _NUMBER_TYPES[element[0]])

    def variable(self, element: Element, depth: int = 0) -> tuple[str, Value | None]:
        """Its name and value. The value is None for what a case cannot need, such as an object."""
        if depth > limits.NESTING:
            raise InputError(f"nesting is deeper than the limit of {limits.NESTING}")
        if element[0] != _MATRIX:
            raise ValueError("a variable is missing")
        if not element[1]:
            return "", np.empty((0, 0))
        parts = self.elements(element[1])
        flags = int(self._numbers(next(parts))[0])
        kind = flags & 0xFF
        if kind not in (_CELL, _STRUCT, _CHAR, _SPARSE, *_NUMERIC):
            return "", None
        shape = tuple(map(int, self._numbers(next(parts))[:3]))
        name = bytes(next(parts)[1]).decode("latin-1")
        if len(shape) != 2 or min(shape) < 0:
            return name, None
        if kind == _SPARSE:
            return name, None if flags & _COMPLEX_FLAG else self._sparse(parts, shape)
        if math.prod(shape) > limits.MATRIX_ELEMENTS:
            raise InputError(f"a matrix is larger than the limit of {limits.MATRIX_ELEMENTS:,} elements")
        if kind == _STRUCT:
            return name, self._struct(parts, depth) if shape == (1, 1) else None
        if kind == _CELL:
            items = [self.variable(next(parts), depth + 1)[1] for _ in range(math.prod(shape))]
            return name, None if any(item is None for item in items) else _cells(items, shape)
        if kind == _CHAR:
            return name, self._text(next(parts), shape[0]) if all(shape) else ""
        real = self._numbers(next(parts)).astype(float).reshape(shape, order="F")
        return name, None if flags & _COMPLEX_FLAG and self._numbers(next(parts)).any() else real

    def _sparse(self, parts: Iterator[Element], shape: tuple[int, ...]) -> Value:
        rows, starts, values = (self._numbers(next(parts)) for _ in range(3))
        counts: Array = np.diff(starts.astype(np.int64))
        if len(counts) != shape[1] or counts.min(initial=0) < 0 or counts.sum() > min(len(rows), len(values)):
            raise ValueError("a sparse matrix has the wrong size")
        if shape[0] > limits.MATRIX_ELEMENTS:
            raise InputError(f"a matrix is larger than the limit of {limits.MATRIX_ELEMENTS:,} elements")
        columns = np.repeat(np.arange(shape[1]), counts)
        return sparse_matrix(rows[: len(columns)], columns, values[: len(columns)], shape)

    def _struct(self, parts: Iterator[Element], depth: int) -> dict[str, Any]:
        length, names = int(self._numbers(next(parts))[0]), bytes(next(parts)[1])
        fields: dict[str, Any] = {}
        for start in range(0, len(names), max(length, 1)):
            name = names[start : start + length].partition(b"\0")[0].decode("latin-1")
            if (value := self.variable(next(parts), depth + 1)[1]) is not None:
                fields[name] = value
            elif depth == 0:
                fields.setdefault(UNREAD, []).append(name)
        return fields

    def _text(self, element: Element, rows: int) -> Value:
        if element[0] == _UTF8:
            text = bytes(element[1]).decode(errors="replace")
        else:
            text = self._numbers(element).astype("<u4").tobytes().decode("utf-32-le", "replace")
        if rows > max(len(text), 1):
            raise ValueError("a text is cut short")
        return text if rows == 1 else _cells([text[row::rows].rstrip() for row in range(rows)], (rows, 1))


def _cells(items: list[Any], shape: tuple[int, ...]) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape, order="F")


def read_variables(data: bytes) -> dict[str, Value]:
    byte_order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(data[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if byte_order is None:
        found = (
            "a version 7.3 (HDF5) file"
            if data.startswith(b"MATLAB 7.3")
            else "not a .mat file of version 5 to 7"
        )
        raise InputError(f"it is {found}; in MATLAB or Octave, save it with the option -v7")
    reader = _Reader(byte_order)
    try:
        with np.errstate(all="ignore"):
            variables = [
                reader.variable(reader.unpacked(contents) if kind == _COMPRESSED else (kind, contents))
                for kind, contents in reader.elements(memoryview(data)[_HEADER_BYTES:])
            ]
    except InputError:
        raise
    except (ValueError, LookupError, OverflowError, StopIteration, struct.error, zlib.error) as error:
        raise InputError(f"the .mat file is damaged ({error or 'it is cut short'})") from None
    return {name: value for name, value in variables if value is not None}
