"""Checks of the arguments that many studies share. Each raises `InputError` or returns the clean value."""

import math
import operator
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from gridlane._base.errors import InputError, listed
from gridlane._base.labels import Labels, is_pandas, mask_rows, plain_array
from gridlane._base.types import Floats, Ints, Progress

_MOST_THREADS = 1024


def finite(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}") from None
    if not math.isfinite(number):
        raise InputError(f"{name} must be finite, not {value!r}")
    return number


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    number = finite(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or more' if or_zero else 'positive'}, not {value!r}")
    return number


def mvar_per_mw(power_factor: float) -> float:
    """A positive power factor supplies reactive power, and a negative one absorbs it."""
    factor = finite("power_factor", power_factor)
    if not 0 < abs(factor) <= 1:
        raise InputError(f"power_factor must lie between -1 and 1 and not be 0, not {power_factor!r}")
    return math.copysign(math.tan(math.acos(abs(factor))), factor)


def count(name: str, value: Any, *, least: int = 1) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r}") from None
    if not least <= number < 2**63:
        raise InputError(
            f"{name} must be {f'at least {least}' if number < least else 'smaller'}, not {value}"
        )
    return number


def flag(name: str, value: Any, choices: str = "False or True") -> bool:
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise InputError(f"{name} must be {choices}, not {value!r}")
    return bool(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def floats(name: str, value: Any) -> Floats:
    """Real numbers of any shape. The array is shared with the caller's where its type allows."""
    try:
        array = plain_array(value)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(np.float64), np.nan)
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of real numbers ({error})") from None


def unrolled(value: Any) -> Any:
    """Sets, views and generators as lists, which NumPy can read."""
    kept = isinstance(value, np.ndarray | str) or is_pandas(value, "Series", "DataFrame")
    return list(value) if isinstance(value, Iterable) and not kept else value


def selection(value: Any, labels: Labels) -> tuple[Ints | None, Any]:
    """The rows that `value` selects if it is a mask; and `value` in a form that can be read again."""
    if not isinstance(value, Mapping) and not hasattr(value, "dtype"):
        value = unrolled(value)
    masked, items = mask_rows(value, labels), unrolled(value)
    flags = list(value.values()) if isinstance(value, Mapping) else items
    fits = getattr(flags, "ndim", isinstance(flags, list)) == 1 and len(flags) == len(labels) > 2
    if masked is None and fits and all(isinstance(flag, Real) and flag in (0, 1) for flag in flags):
        raise InputError(
            f"{len(labels)} zeros and ones would name {labels.element} 0 and 1 over and over: "
            "if they are a mask, pass .astype(bool)"
        )
    return masked, items


def rows(element: str, value: Any, total: int) -> Ints:
    """0-based rows of the branch or generator table as a flat array, from rows or from a mask."""
    # The general checks would be a twentieth of a small N-1. Unsigned, a negative row is too large.
    plain = type(value) is np.ndarray and value.dtype == np.int64 and value.ndim == 1
    if plain and 1 < value.view(np.uint64).max(initial=0) < total:
        return np.array(value)
    masked, value = selection(value, Labels(element, range(total)))
    if masked is not None:
        return masked
    numbers = np.atleast_1d(floats(f"the list of {element} rows", value))
    if numbers.ndim != 1:
        raise InputError(f"the list of {element} rows must be flat, not of shape {numbers.shape}")
    unknown = numbers[~((numbers >= 0) & (numbers < total) & (numbers == np.floor(numbers)))]
    if unknown.size:
        raise InputError(
            f"there is no {element} {listed(f'{row:.15g}' for row in unknown)}: "
            f"rows count from 0, and the network has {total}"
        )
    return numbers.astype(np.int64)


def thread_count(threads: int | None) -> int:
    """`threads`, or the cores that this process may use."""
    if threads is not None:
        return min(count("threads", threads), _MOST_THREADS)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def task_threads(threads: int | None) -> int:
    """Dask runs one task per core, so a task takes one thread unless it is told otherwise."""
    return thread_count(1 if threads is None else threads)


def reporter(progress: Progress | None, total: int, offset: int = 0) -> Callable[[int], object] | None:
    """Adapt a user's `progress(done, total)` to the core's `progress(done)`."""
    if progress is None:
        return None
    if not callable(progress):
        raise InputError(f"progress must be a function of (done, total), not {progress!r}")
    return lambda done: progress(offset + done, total)


def require_flat_buses(name: str, buses: Floats | Ints) -> None:
    if buses.ndim != 1:
        raise InputError(f"{name} must be a flat list of bus numbers, not of shape {buses.shape}")
