"""MATPOWER cases: finding the case among a file's variables, and reading .m files."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridlane._base.errors import InputError, warn
from gridlane.io.matlab.binary import UNREAD, read_variables
from gridlane.io.matlab.interpreter import Interpreter
from gridlane.io.matlab.parser import parse
from gridlane.io.matlab.syntax import ScriptError
from gridlane.io.text import as_utf8
from gridlane.network import Network
from gridlane.network.conversion import network_arguments

_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
_NUMERIC_FIELDS = ("baseMVA", "bus", "gen", "branch", "gencost", "dcline")
_ROW_IN_MESSAGE = {
    "bus": r"bus \S+ (?:\(row|appears twice, in rows \d+ and) (\d+)",
    "gen": r"generator (\d+)",
    "branch": r"branch (\d+)",
}


def _plain(value: Any) -> Any:
    """A cell array becomes a tuple, of rows if it has several columns."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if not isinstance(value, np.ndarray) or value.dtype != object:
        return value
    if min(value.shape) <= 1:
        return tuple(value.ravel().tolist())
    return tuple(map(tuple, value.tolist()))


def _find_case(variables: dict[str, Any], outputs: Sequence[str]) -> dict[str, Any]:
    structs = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if outputs and outputs[0] in structs:
        return structs[outputs[0]]
    if len(outputs) >= 4 or ("bus" in variables and not structs):
        names = {
            name: name for name in (*_VERSION_1_OUTPUTS, "dcline", "bus_name", "gen_name", "branch_name")
        }
        if len(outputs) >= 4 and not set(outputs) >= set(_VERSION_1_OUTPUTS[:4]):
            names = dict(zip(_VERSION_1_OUTPUTS, outputs, strict=False))
        return {"version": "1"} | {key: variables[name] for key, name in names.items() if name in variables}
    if len(structs) > 1 and "mpc" not in structs:
        raise InputError(f"it holds several cases ({', '.join(structs)}); keep one, or call it mpc")
    if not structs:
        raise InputError(
            "it holds no MATPOWER case: no struct or variables with baseMVA, bus, gen and branch"
        )
    return structs.get("mpc") or next(iter(structs.values()))


def _network(variables: dict[str, Any], name: str, outputs: Sequence[str] = ()) -> Network:
    """The network, with its DC lines still among its extra fields."""
    case = _plain(_find_case(variables, outputs))
    for key in _NUMERIC_FIELDS:
        if hasattr(case.get(key), "toarray"):
            raise InputError(f"{key} is a sparse matrix; store full({key})")
        if not isinstance(case.get(key, np.empty(0)), np.ndarray):
            raise InputError(f"{key} must hold numbers, not text, a cell array or a struct")
    if unread := [key for key in case.pop(UNREAD, ()) if key not in ("om", "order", "raw", "internal")]:
        warn(f"{name}: left out, as it holds no numbers, text or single struct: {', '.join(unread)}")
    return Network(**network_arguments(case, name))


def read_mat(data: bytes, name: str) -> Network:
    return _network(read_variables(data), name)


def read_m(data: bytes, name: str) -> Network:
    text = as_utf8(data)

    def at(offset: int | None, error: Exception) -> InputError:
        line = text.count(b"\n", 0, offset) + 1
        return InputError(f"line {line}: {error}")

    interpreter = Interpreter()
    try:
        script = parse(text)
        interpreter.run(script.body)
    except ScriptError as error:
        raise at(error.offset, error) from None
    try:
        return _network(interpreter.variables, name, script.outputs)
    except InputError as error:
        for table, pattern in _ROW_IN_MESSAGE.items():
            found, offsets = re.match(pattern, str(error)), interpreter.row_offsets.get(table, ())
            if found and int(found[1]) < len(offsets):
                raise at(offsets[int(found[1])], error) from None
        raise
