"""The operators, functions and constants that a case file may use."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gridlane._base.types import Floats
from gridlane.io.matlab.syntax import ScriptError
from gridlane.io.matlab.values import (
    Array,
    Budget,
    Value,
    cell,
    described,
    is_cell,
    joined,
    numbers,
    one_number,
    scalar,
    shape_of,
    sparse_matrix,
)


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What MATPOWER's idx_ functions return, in their order.
COLUMN_NAMES = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}

_FILLS = {"zeros": 0.0, "ones": 1.0, "true": True, "false": False}
_FILLS |= {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_CONSTANTS = {"pi": np.pi, "eps": 2.0**-52, "nargin": 0.0}
_ELEMENTWISE: dict[str, Callable[[Floats], Array]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "log10", "sin", "cos", "tan")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "sign", "isinf", "isnan", "isfinite")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "fix": np.trunc},
    **{"deg2rad": np.radians, "rad2deg": np.degrees, "double": np.positive},
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),
    "sind": lambda x: np.sin(np.radians(x)),
    "cosd": lambda x: np.cos(np.radians(x)),
    "tand": lambda x: np.tan(np.radians(x)),
    "acosd": lambda x: np.degrees(np.arccos(x)),
}
_PAIRWISE: dict[str, Callable[[Floats, Floats], Array]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "~=": np.not_equal, "!=": np.not_equal, "&": np.logical_and, "|": np.logical_or},
    **{"min": np.fmin, "max": np.fmax, "atan2": np.arctan2, "hypot": np.hypot, "rem": np.fmod},
    "mod": lambda x, y: np.where(y == 0, x, np.mod(x, y)),
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": np.sum,
    "any": np.any,
    "all": np.all,
    "min": np.fmin.reduce,
    "max": np.fmax.reduce,
    "mean": lambda x, axis, keepdims: x.sum(axis, keepdims=keepdims) / x.shape[axis],
}
_MOST_HELD_FULL = 2_000_000
_MAY_BE_COMPLEX = ("sqrt", "log", "log10", "asin", "acos", "acosd", "^")


def _real(name: str, result: Array, *operands: Floats) -> Array:
    if name in _MAY_BE_COMPLEX and (np.isnan(result) & ~np.isnan(sum(operands))).any():
        raise ScriptError(f"the result of {name} is complex")
    return result


def _pairwise(name: str, left: Floats, right: Floats, budget: Budget) -> Array:
    if any(a != b and 1 not in (a, b) for a, b in zip(left.shape, right.shape, strict=True)):
        raise ScriptError(f"{name} cannot combine {described(left)} with {described(right)}")
    budget.allow(*map(max, left.shape, right.shape))
    return _real(name, _PAIRWISE[name](left, right), left, right)


def binary(operator: str, first: Value, second: Value, budget: Budget) -> Array:
    left, right = numbers(first), numbers(second)
    if operator == "*" and 1 not in (left.size, right.size):
        if left.shape[1] != right.shape[0]:
            raise ScriptError(f"{described(left)} cannot multiply {described(right)}")
        budget.allow(left.shape[0], right.shape[1])
        budget.spend(left.size * right.shape[1])
        return left @ right
    if (operator in ("/", "^") and right.size != 1) or (operator == "^" and left.size != 1):
        raise ScriptError(f"{operator} of matrices is not supported; .{operator} works element by element")
    return _pairwise(operator.lstrip("."), left, right, budget)


def unary(operator: str, value: Value, budget: Budget) -> Array:
    budget.spend(math.prod(shape_of(value)))
    if operator == "'":
        return (value if isinstance(value, np.ndarray) else numbers(value)).T
    array = numbers(value)
    return {"+": np.positive, "-": np.negative}.get(operator, np.logical_not)(array)


def span(bounds: list[Value], budget: Budget) -> Floats:
    """`first:last` or `first:step:last`."""
    if len(bounds) > 3:
        raise ScriptError("a range has at most two colons")
    first, *steps, last = map(one_number, bounds)
    step = steps[0] if steps else 1.0
    count = max(np.floor((last - first) / step + 1e-10) + 1, 0) if step else 0
    budget.allow(count)
    return first + step * np.arange(count)[None, :]


def _dimensions(arguments: list[Value]) -> tuple[int, int]:
    sizes = [size for argument in arguments for size in numbers(argument).flat[:3].tolist()] or [1.0]
    if len(sizes) > 2 or not all(size.is_integer() for size in sizes):
        raise ScriptError("a size must be one or two whole numbers")
    return max(int(sizes[0]), 0), max(int(sizes[-1]), 0)


def _filled(fill: float, arguments: list[Value], budget: Budget) -> Array:
    shape = _dimensions(arguments)
    budget.allow(*shape)
    return np.full(shape, fill)


def _tiled(array: Array, sizes: list[Value], budget: Budget) -> Array:
    down, across = _dimensions(sizes)
    budget.allow(down * max(array.shape[0], 1), across * max(array.shape[1], 1))
    return np.tile(array, (down, across))


def _axis(dimension: Value) -> int:
    if one_number(dimension) not in (1, 2):
        raise ScriptError("a dimension must be 1 or 2")
    return int(one_number(dimension)) - 1


def _reduced(name: str, array: Floats, axis: int | None) -> Array:
    if array.size == 0 and name in ("min", "max"):
        return np.empty((0, 0))
    if array.shape == (0, 0):
        array = array.reshape(0, 1)
    return _REDUCTIONS[name](array, axis=int(array.shape[0] == 1) if axis is None else axis, keepdims=True)


def _found(array: Floats) -> Array:
    positions = np.flatnonzero(array.ravel("F")) + 1.0
    return positions[None, :] if array.shape[0] == 1 else positions[:, None]


def _struct(arguments: list[Value]) -> Value:
    names, contents = arguments[::2], arguments[1::2]
    if len(names) != len(contents) or not all(isinstance(name, str) for name in names):
        raise ScriptError("struct takes pairs of a name and a value")
    return dict(zip(map(str, names), contents, strict=True))


def _sparse(arguments: list[Value], budget: Budget) -> Value:
    """`sparse(m, n)` or `sparse(i, j, v, m, n)`. A small one is held full, so that any statement works."""
    entries = [np.empty(0)] * 3 if len(arguments) == 2 else [numbers(x).ravel("F") for x in arguments[:3]]
    if len({entry.size for entry in entries} - {1}) > 1:
        raise ScriptError("sparse needs equally many rows, columns and values")
    rows, columns, values = np.broadcast_arrays(*entries)
    sizes = arguments if len(arguments) == 2 else arguments[3:5]
    shape = _dimensions(sizes or [scalar(rows.max(initial=0)), scalar(columns.max(initial=0))])
    for places, size in zip((rows, columns), shape, strict=True):
        budget.allow(size)
        if not ((places >= 1) & (places <= size) & (places == np.floor(places))).all():
            raise ScriptError(f"a subscript of sparse is not a whole number from 1 to {size:,}")
    matrix = sparse_matrix(rows - 1, columns - 1, values, shape)
    if math.prod(shape) > _MOST_HELD_FULL:
        return matrix
    budget.allow(*shape)
    return matrix.toarray()


def call(name: str, arguments: list[Value], budget: Budget) -> Value:
    budget.spend(sum(math.prod(shape_of(argument)) for argument in arguments if name != "size"))
    match name, arguments:
        case _, [] if name in _CONSTANTS:
            return scalar(_CONSTANTS[name])
        case _ if name in _FILLS:
            return _filled(_FILLS[name], arguments, budget)
        case _, [x] if name in _ELEMENTWISE:
            return _real(name, _ELEMENTWISE[name](numbers(x)), numbers(x))
        case _, [x] if name in _REDUCTIONS:
            return _reduced(name, numbers(x), None)
        case _, [x, y] if name in _PAIRWISE:
            return _pairwise(name, numbers(x), numbers(y), budget)
        case _, [x, dimension] if name in _REDUCTIONS:
            return _reduced(name, numbers(x), _axis(dimension))
        case "size", [x]:
            return np.array([shape_of(x)], float)
        case "size", [x, dimension]:
            return scalar(shape_of(x)[_axis(dimension)])
        case "numel", [x]:
            return scalar(math.prod(shape_of(x)))
        case "length", [x]:
            return scalar(max(shape_of(x)) if all(shape_of(x)) else 0)
        case "isempty", [x]:
            return scalar(math.prod(shape_of(x))) == 0
        case "find", [x]:
            return _found(numbers(x))
        case "ismember", [x, y]:
            return np.isin(numbers(x), numbers(y))
        case "repmat", [np.ndarray() as x, *sizes]:
            return _tiled(x, sizes, budget)
        case "eye" | "speye", _:
            return np.eye(*_filled(False, arguments, budget).shape)
        case "reshape", [np.ndarray() as x, *sizes] if math.prod(_dimensions(sizes)) == x.size > 0:
            return x.reshape(_dimensions(sizes), order="F")
        case "vertcat" | "horzcat", _:
            return joined(arguments, int(name == "horzcat"), budget)
        case "sparse" | "full", [x]:
            return numbers(x)
        case "sparse", _ if len(arguments) in (2, 3, 5, 6):
            return _sparse(arguments, budget)
        case "cellstr", [str() | np.ndarray() as x] if isinstance(x, str) or is_cell(x):
            return cell(x) if isinstance(x, str) else x
        case "strcmp", [str() as wanted, x] | [x, str() as wanted]:
            items = x if isinstance(x, np.ndarray) and is_cell(x) else cell(x)
            same = [isinstance(item, str) and item == wanted for item in items.flat]
            return np.array(same, bool).reshape(items.shape)
        case "isfield", [x, str() as field]:
            return np.array([[isinstance(x, dict) and field in x]])
        case "toggle_dcline", [dict() as case, "on" | "off" as state]:
            return case | {"userfcn": {"status": {"dcline": scalar(float(state == "on"))}}}
        case "struct", _:
            return _struct(arguments)
    if not arguments:
        raise ScriptError(f"{name} is not defined above; a case file cannot call other files")
    raise ScriptError(f"{name}(...) is neither a variable nor a supported use of a function")
