"""MATLAB's values and its rules for joining and indexing them.

A matrix is a 2-D array of floats or booleans, a cell array a 2-D array of objects, a struct a dict.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gridlane._base.types import Floats, Ints
from gridlane.io import limits
from gridlane.io.matlab.syntax import ScriptError

Array: TypeAlias = NDArray[Any]
Value: TypeAlias = Array | str | dict[str, Any]
Subscript: TypeAlias = Value | None

_ELEMENTS_PER_OBJECT = 20  # a cell or a field costs about this many numbers' time


def scalar(number: float | Floats) -> Floats:
    return np.array(number, float, ndmin=2)


def cell(value: Value) -> Array:
    holder = np.empty((1, 1), object)
    holder[0, 0] = value
    return holder


def sparse_matrix(rows: Array, columns: Array, values: Array, shape: tuple[int, ...]) -> Any:
    """From 0-based places, where repeated ones add up. A file can only store it, not compute with it."""
    from scipy.sparse import csr_array

    return csr_array((values.astype(float), (rows.astype(np.int64), columns.astype(np.int64))), shape=shape)


def is_cell(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def numbers(value: Subscript) -> Floats:
    if not isinstance(value, np.ndarray) or is_cell(value):
        raise ScriptError(
            "numbers are needed here, not text, a cell array, a struct or a large sparse matrix"
        )
    return value.astype(float, copy=False)


def one_number(value: Subscript) -> float:
    array = numbers(value)
    if array.size != 1:
        raise ScriptError(f"one number is needed here, not {described(array)}")
    return array.item()


def shape_of(value: Value) -> tuple[int, ...]:
    if not isinstance(value, str | dict):
        return value.shape
    return (1, len(value)) if isinstance(value, str) else (1, 1)


def described(array: Array) -> str:
    return f"a {array.shape[0]}x{array.shape[1]} matrix"


class Budget:
    """Counts the elements that a file computes, before they are allocated."""

    def __init__(self) -> None:
        self._left = float(limits.COMPUTED_ELEMENTS)

    def allow(self, rows: float, columns: float = 1) -> None:
        if not max(rows, columns, rows * columns) <= limits.MATRIX_ELEMENTS:
            raise ScriptError(f"the result is larger than the limit of {limits.MATRIX_ELEMENTS:,} elements")
        self.spend(rows * columns)

    def spend(self, elements: float) -> None:
        self._left -= elements
        if self._left < 0:
            raise ScriptError(
                f"the file computes more than the limit of {limits.COMPUTED_ELEMENTS:,} elements"
            )

    def copy(self, value: Value, depth: int = 0) -> Value:
        """Assignment copies, so that an indexed assignment may then write in place."""
        if isinstance(value, dict):
            if depth > limits.NESTING:
                raise ScriptError(f"nesting is deeper than the limit of {limits.NESTING}")
            self.spend(_ELEMENTS_PER_OBJECT**2 * len(value))
            return {name: self.copy(item, depth + 1) for name, item in value.items()}
        if isinstance(value, str):
            return value
        self.spend(value.size)
        return value.copy()


def joined(parts: list[Value], axis: int, budget: Budget) -> Value:
    """`[a; b]` for axis 0 and `[a, b]` for axis 1. Rows of text become a cell array."""
    parts = [part for part in parts if not isinstance(part, np.ndarray) or part.size]
    if len(parts) <= 1:
        return parts[0] if parts else np.empty((0, 0))
    texts = [part for part in parts if isinstance(part, str)]
    if axis == 1 and len(texts) == len(parts):
        budget.allow(sum(map(len, texts)))
        return "".join(texts)
    if any(map(is_cell, parts)) or len(texts) == len(parts):
        arrays = [part if isinstance(part, np.ndarray) and is_cell(part) else cell(part) for part in parts]
    else:
        arrays = [part if isinstance(part, np.ndarray) else numbers(part) for part in parts]
    for array in arrays:
        if array.shape[1 - axis] != arrays[0].shape[1 - axis]:
            raise ScriptError(f"{described(arrays[0])} cannot be joined to {described(array)}")
    budget.allow(sum(array.size for array in arrays))
    return np.concatenate(arrays, axis)


def _positions(subscript: Subscript, length: int, *, may_grow: bool = False) -> Ints:
    if subscript is None:
        return np.arange(length)
    if isinstance(subscript, np.ndarray) and subscript.dtype == bool:
        wanted = np.flatnonzero(subscript.ravel("F")) + 1.0
    else:
        wanted = numbers(subscript).ravel("F")
    last = limits.MATRIX_ELEMENTS if may_grow else length
    bad = ~((wanted >= 1) & (wanted <= last) & (wanted == np.floor(wanted)))
    if bad.any():
        raise ScriptError(f"subscript {wanted[bad][0]:.15g} is not a whole number from 1 to {last:,}")
    return wanted.astype(np.int64) - 1


def _indexable(value: Value, subscripts: list[Subscript]) -> Array:
    if not isinstance(value, np.ndarray) or len(subscripts) not in (1, 2):
        raise ScriptError("only matrices and cell arrays take subscripts, and only one or two")
    return value


def _rows_and_columns(array: Array, subscripts: list[Subscript], *, may_grow: bool = False) -> list[Ints]:
    return [_positions(*pair, may_grow=may_grow) for pair in zip(subscripts, array.shape, strict=True)]


def selected(value: Value, subscripts: list[Subscript], budget: Budget) -> Array:
    array = _indexable(value, subscripts)
    if len(subscripts) == 2:
        rows, columns = _rows_and_columns(array, subscripts)
        budget.allow(len(rows), len(columns))
        return array[rows[:, None], columns]
    (subscript,) = subscripts
    positions = _positions(subscript, array.size)
    budget.allow(len(positions))
    found = array.T.flat[positions]
    if not isinstance(subscript, np.ndarray):
        return found[:, None]
    if subscript.dtype != bool and (1 not in subscript.shape or 1 not in array.shape or array.size == 1):
        return found.reshape(subscript.shape, order="F")
    along_row = subscript.shape[0] == 1 if 1 not in array.shape else array.shape[0] == 1
    return found[None, :] if along_row else found[:, None]


def deleted(value: Value, subscripts: list[Subscript], budget: Budget) -> Array:
    """`a(subscripts) = []`."""
    array = _indexable(value, subscripts)
    budget.spend(array.size)
    if len(subscripts) == 1 and 1 in array.shape:
        return np.delete(array, _positions(subscripts[0], array.size), int(array.shape[0] == 1))
    if len(subscripts) == 1 or all(subscript is not None for subscript in subscripts):
        raise ScriptError("only whole rows or whole columns can be deleted")
    axis = int(subscripts[1] is not None)
    return np.delete(array, _positions(subscripts[axis], array.shape[axis]), axis)


def _grown(array: Array, rows: int, columns: int, budget: Budget) -> Array:
    shape = max(rows, array.shape[0]), max(columns, array.shape[1])
    if shape == array.shape:
        return array
    budget.allow(*shape)
    larger = np.full(shape, "", object) if is_cell(array) else np.zeros(shape, array.dtype)
    larger[: array.shape[0], : array.shape[1]] = array
    return larger


def assigned(value: Value, subscripts: list[Subscript], new: Value, budget: Budget) -> Array:
    """`a(subscripts) = new`, in place unless `a` must grow."""
    array = _indexable(value, subscripts)
    if not isinstance(new, np.ndarray) or (array.size and is_cell(array) != is_cell(new)):
        raise ScriptError("a matrix takes numbers, and a cell array takes cells")
    if array.size == 0 or (array.dtype == bool and new.dtype != bool):
        array = array.astype(new.dtype)
    if len(subscripts) == 1:
        positions = _positions(subscripts[0], array.size, may_grow=min(array.shape) <= 1)
        if new.size not in (1, len(positions)):
            raise ScriptError(f"{described(new)} does not fit {len(positions)} places")
        if (needed := int(positions.max(initial=-1)) + 1) > array.size:
            array = _grown(array, *((needed, 1) if array.shape[0] > 1 else (1, needed)), budget)
        budget.spend(len(positions))
        array.T.flat[positions] = new.ravel("F")
        return array
    sized = new if array.shape == (0, 0) else array
    rows, columns = _rows_and_columns(sized, subscripts, may_grow=True)
    shape = len(rows), len(columns)
    budget.allow(*shape)
    if new.size != 1 and new.shape != shape and not (1 in shape and new.shape == shape[::-1]):
        raise ScriptError(f"{described(new)} does not fit {shape[0]}x{shape[1]} places")
    array = _grown(array, int(rows.max(initial=-1)) + 1, int(columns.max(initial=-1)) + 1, budget)
    array[rows[:, None], columns] = new if new.size == 1 else new.reshape(shape)
    return array
