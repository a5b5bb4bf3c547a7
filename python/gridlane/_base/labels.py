"""Values that come with labels, put into the order of the elements that the labels name."""

from __future__ import annotations

import re
import sys
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gridlane._base.errors import InputError, listed
from gridlane._base.types import Bools, Ints

_ELEMENT_WORDS = {"bus": "bus|node", "generator": "gen|generator", "branch": "branch"}
_WAY_OUT = "to go by position instead, pass its .to_numpy()"


@dataclass(frozen=True, eq=False)
class Labels:
    """What the elements along an argument's last axis are called."""

    element: str
    keys: Ints | Sequence[Hashable]
    """Bus numbers, or the rows of generators or branches."""
    names: Sequence[str] | None = None
    buses: Ints | None = None
    """Of generators: the bus of each, by which users label them too."""
    optional: Bools | None = None
    """Elements that the user's own data does not have, such as star points."""
    rows: Ints | None = None
    identify: Callable[[str], int] | None = None
    """The row of an identifier such as 1-2:A, or -1."""

    def at(self, rows: Ints) -> Labels:
        """For an argument that has a value for these rows only, such as the buses with a PMU."""
        return replace(self, rows=rows)

    def __len__(self) -> int:
        return len(self.keys if self.rows is None else self.rows)


class _Labelled(NamedTuple):
    labels: list[Any]
    values: Any
    title: str = ""
    """The name of the pandas index."""
    default: bool = False
    """The labels are the 0, 1, 2... that pandas gives where the user gave none."""


def is_pandas(value: Any, *kinds: str) -> bool:
    """Whether it is a "Series" or a "DataFrame", without importing pandas."""
    pandas = sys.modules.get("pandas")
    return any(isinstance(value, getattr(pandas, kind, ())) for kind in kinds)


def has_default_labels(index: Any) -> bool:
    return is_pandas(index, "RangeIndex") and (index.start, index.step) == (0, 1)


def plain_array(value: Any) -> Any:
    """A Series or DataFrame as a NumPy array, with NaN for pandas's own missing values."""
    array = np.asarray(value)
    if array.dtype == object and is_pandas(value, "Series", "DataFrame"):
        return np.where(value.isna(), np.nan, array)
    return array


def _labelled(name: str, value: Any) -> _Labelled | None:
    if hasattr(value, "dims") and hasattr(value, "to_pandas") and value.ndim in (1, 2):  # xarray
        value = value.to_pandas()
    if is_pandas(value, "Series", "DataFrame"):
        index = value.axes[-1]
        return _Labelled(
            index.tolist(), plain_array(value), str(index.name or "").casefold(), has_default_labels(index)
        )
    if isinstance(value, Mapping):
        try:
            return _Labelled(list(value), np.asarray(list(value.values())).T)
        except ValueError:
            raise InputError(f"{name} must map each label to equally many numbers") from None
    if hasattr(value, "columns") and hasattr(value, "__array__"):  # the frames of Polars and Dask
        return _Labelled(list(value.columns), np.asarray(value))
    return None


def aligned(name: str, value: Any, labels: Labels, *, fill: Any = None) -> Any:
    """The argument `name` with its last axis in the order of `labels`.

    A Series goes by its index, a DataFrame by its columns and a mapping by its keys; they become arrays.
    Anything else comes back as it is, and the default labels 0, 1, 2... go by position, so the caller still
    checks type and shape. An element that is left out takes `fill`, one value or one per element, and is
    refused without it.
    """
    if value is None or type(value) is np.ndarray:
        return value
    if isinstance(value, list | tuple) and value and is_pandas(value[0], "Series"):
        return [aligned(name, row, labels, fill=fill) for row in value]
    if (given := _labelled(name, value)) is None:
        return value
    places = _places(name, given, labels)
    if places is None:
        return given.values
    absent = places < 0
    if not absent.any():
        return given.values if np.array_equal(places, range(len(given.labels))) else given.values[..., places]
    if fill is None:
        keys = [labels.keys[row] for row in _wanted_rows(labels)[absent]]
        raise InputError(f"{name}: its labels leave out {labels.element} {listed(keys)}; {_WAY_OUT}")
    if given.values.dtype.kind in "SU":
        given = given._replace(values=given.values.astype(object))
    kind = np.result_type(given.values.dtype, np.asarray(fill).dtype) if given.labels else None
    result = np.array(np.broadcast_to(fill, (*given.values.shape[:-1], len(labels))), kind, order="C")
    result[..., ~absent] = given.values[..., places[~absent]]
    return result


def named_elements(name: str, value: Any, labels: Labels) -> Bools | None:
    """The elements that the labels of `value` name; None if it goes by position."""
    if isinstance(value, list | tuple) and value and is_pandas(value[0], "Series"):
        value = value[0]
    given = None if value is None or type(value) is np.ndarray else _labelled(name, value)
    if given is None or (given.default and not given.title):
        return None
    places = _places(name, given, labels)
    return np.ones(len(labels), np.bool_) if places is None else places >= 0


def aligned_rows(name: str, table: Any, labels: Labels, *, fill: Any = None) -> Any:
    """As `aligned`, for a table that has one row per element."""
    if is_pandas(table, "DataFrame"):
        return aligned(name, table.T, labels, fill=fill).T
    return aligned(name, table, labels, fill=fill) if is_pandas(table, "Series") else table


def _wanted_rows(labels: Labels) -> Ints:
    return np.arange(len(labels.keys)) if labels.rows is None else labels.rows


def _places(name: str, given: _Labelled, labels: Labels) -> Ints | None:
    """For each wanted element, the place of its value or -1. None if the values go by position."""
    wanted, count = _wanted_rows(labels), len(given.labels)
    fits = count == len(wanted)
    titled = next((kind for kind, words in _ELEMENT_WORDS.items() if re.fullmatch(words, given.title)), None)
    by_bus = titled == "bus" and labels.buses is not None
    if titled not in (None, labels.element) and labels.element in _ELEMENT_WORDS and not by_bus:
        raise InputError(f"{name} goes by {labels.element}, but its labels are called {given.title!r}")
    found = _rows_by_bus(given.labels, labels) if by_bus else _rows(given.labels, labels)
    if fits and np.array_equal(found, wanted):
        return None
    if given.default and titled is None:
        if fits and np.array_equal(np.sort(found), np.sort(wanted)):
            raise InputError(
                f"{name} has the default labels 0 to {count - 1}, which are also {labels.element} numbers in "
                f"another order: to go by those, name its index {labels.element!r}; {_WAY_OUT}"
            )
        if fits or labels.optional is None or not np.array_equal(found, np.flatnonzero(~labels.optional)):
            return None
    if fits and labels.names and given.labels == [labels.names[row] for row in wanted]:
        return None
    if (found < 0).any() and labels.buses is not None:
        if fits and given.labels == labels.buses.tolist():
            return None
        if fits and ((at_buses := _rows_by_bus(given.labels, labels)) >= 0).all():
            found = at_buses
    if fits and given.labels == list(range(count)) and not np.isin(wanted, found).all():
        return None
    if (found < 0).any():
        unknown = [label for label, row in zip(given.labels, found, strict=True) if row < 0]
        others = {*(labels.names or ()), *(_buses(labels) if by_bus else ())}
        if shared := [label for label in unknown if label in others]:
            raise InputError(
                f"{name}: the label {listed(map(_shown, shared))} fits more than one {labels.element}"
            )
        cause = f"{name} goes by its labels, and there is no {labels.element} {listed(map(_shown, unknown))}"
        hint = " (rows count from 0)" if labels.element in ("generator", "branch") and not by_bus else ""
        raise InputError(f"{cause}{hint}; {_WAY_OUT}")
    if repeated := [row for row, times in Counter(found.tolist()).items() if times > 1]:
        keys = listed(labels.keys[row] for row in repeated)
        raise InputError(
            f"{name}: {labels.element} {keys} is among its labels twice; keep one, or add them up"
        )
    places = np.full(len(labels.keys), -1)
    places[found] = np.arange(count)
    return places[wanted]


def _shown(label: Any) -> str:
    return repr(label) if isinstance(label, str) else str(label)


def _number(label: Any, labels: Labels) -> Any:
    """7 for 7, "7", "7.0", "Bus 7" and "p_7"; None for other text."""
    if isinstance(label, Real):
        return label
    word = _ELEMENT_WORDS.get(labels.element, re.escape(labels.element))
    pattern = rf"(?i)(?:(?:{word}|load|p|q|vm|va)[\W_]*|\s)*(\d{{1,16}})(?:\.0)?\s*"
    match = re.fullmatch(pattern, label) if isinstance(label, str) else None
    return match and int(match[1])


def _unique_rows(keys: Any) -> dict[Any, int]:
    keys = keys.tolist() if isinstance(keys, np.ndarray) else keys
    rows = {key: row for row, key in enumerate(keys)}
    return rows if len(rows) == len(keys) else {k: rows[k] for k, n in Counter(keys).items() if n == 1}


def _rows(given: list[Any], labels: Labels) -> Ints:
    """The row that each label names, or -1. An element's name wins over a number within it."""
    by_key = _unique_rows(labels.keys)
    rows = np.array([by_key.get(label, -1) for label in given], np.int64)
    if (rows >= 0).all():
        return rows
    rows = np.where(rows >= 0, rows, [by_key.get(_number(label, labels), -1) for label in given])
    by_name = _unique_rows([name.strip() for name in labels.names or ()])
    named = np.array([by_name.get(x.strip() or None, -1) if isinstance(x, str) else -1 for x in given])
    for place in np.flatnonzero((rows < 0) & (named < 0)):
        if labels.identify and isinstance(given[place], str):
            named[place] = labels.identify(given[place])
    # Numerals are names only if all of them are, and some are no numbers.
    as_names = (named >= 0).all() and (rows < 0).any()
    numeral = np.array([str(label).strip().isdecimal() and not as_names for label in given], np.bool_)
    return np.where((named < 0) | (numeral & (rows >= 0)), rows, named)


def _rows_by_bus(given: list[Any], labels: Labels) -> Ints:
    return _rows(given, Labels("bus", _buses(labels)))


def _buses(labels: Labels) -> list[int]:
    return [] if labels.buses is None else labels.buses.tolist()


def mask_rows(value: Any, labels: Labels) -> Ints | None:
    """The rows that a mask selects, or None if `value` is no mask. A Series goes by its labels."""
    name = f"a mask of {labels.element} rows" if labels.element != "bus" else "a mask of buses"
    items = list(value.values()) if isinstance(value, Mapping) else value
    if isinstance(items, list | tuple) or getattr(items, "dtype", None) == np.dtype(object):
        flags = [isinstance(item, bool | np.bool_) for item in items] if np.iterable(items) else []
        if not any(flags):
            return None
        if not all(flags):
            raise InputError(f"{name} must hold True and False alone, with no number and no missing value")
    elif getattr(getattr(items, "dtype", None), "kind", "") != "b" and not isinstance(items, bool):
        return None
    elif np.ma.is_masked(items) or (hasattr(items, "isna") and items.isna().any()):
        raise InputError(f"{name} must hold True and False alone, with no missing value")
    mask = np.asarray(aligned(name, value, labels, fill=False), bool)
    if mask.shape != (len(labels),):
        raise InputError(f"{name} must have one entry for each of the {len(labels)}, not shape {mask.shape}")
    return np.flatnonzero(mask)
