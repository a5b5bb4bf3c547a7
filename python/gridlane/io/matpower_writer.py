"""Writing a network as a MATPOWER case, in .m or .mat form, with every digit."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gridlane._base.errors import listed, warn
from gridlane.io.matlab.values import is_cell
from gridlane.network import Network
from gridlane.network.equivalents import without_bus_zero
from gridlane.network.fields import FIELDS, Numbers

_IGNORED_BY_MATPOWER = {
    item.key: item.unknown_to_matpower.partition(" (")[0]
    for item in FIELDS
    if isinstance(item, Numbers) and item.unknown_to_matpower
}
_HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
}
_FIELD_NAME = re.compile(r"[A-Za-z]\w{0,62}", re.ASCII)
_CONTROL_CHARACTER = re.compile("[\0-\x08\n-\x1f\x7f\x85\u2028\u2029\ud800-\udfff]")


def _storable(value: Any, place: str, dropped: list[str]) -> Any:
    """As a struct, a cell array, text or a matrix; None if it is none of them."""
    if isinstance(value, str):
        return _CONTROL_CHARACTER.sub(" ", value)
    if hasattr(value, "tocsc"):
        return value.tocsc().astype(float) if value.dtype.kind in "biuf" and value.ndim == 2 else None
    if isinstance(value, Mapping):
        fields = {}
        for name, item in value.items():
            named = isinstance(name, str) and _FIELD_NAME.fullmatch(name)
            if named and (stored := _storable(item, f"{place}.{name}", dropped)) is not None:
                fields[name] = stored
            else:
                dropped.append(f"{place}.{name}")
        return fields
    if isinstance(value, tuple) or (isinstance(value, list) and any(isinstance(item, str) for item in value)):
        rows = [row if isinstance(row, tuple) else (row,) for row in value]
        items = [_storable(item, place, dropped) for row in rows for item in row]
        flat = all(
            isinstance(item, str) or (isinstance(item, np.ndarray) and not is_cell(item)) for item in items
        )
        if not flat or len(set(map(len, rows))) > 1:
            return None
        return np.fromiter(items, object, len(items)).reshape(len(rows), len(rows[0]) if rows else 0)
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    if array.dtype.kind not in "biuf" or array.ndim > 2:
        return None
    return (array if array.ndim == 2 else array.reshape(-1, 1)).astype(float)


def _case(net: Network, path: Path) -> dict[str, Any]:
    case = without_bus_zero(net.to_matpower())
    if ignored := [text for name, text in _IGNORED_BY_MATPOWER.items() if name in case]:
        warn(
            f"{path}: MATPOWER finds the same power flow, but its other studies will not know of these, "
            f"which only gridlane reads back: {'; '.join(ignored)}"
        )
    dropped: list[str] = []
    stored: dict[str, Any] = _storable(case, "mpc", dropped)
    if dropped:
        warn(f"{path}: a case file cannot hold {listed(dropped)}; left out")
    return stored


def _literal(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    if hasattr(value, "tocoo"):
        entries = value.tocoo()
        parts = (
            _literal(np.array([part], float)) for part in (entries.row + 1, entries.col + 1, entries.data)
        )
        return f"sparse({', '.join(parts)}, {value.shape[0]}, {value.shape[1]})"
    if value.dtype == object:
        return "{\n" + "".join("\t" + "\t".join(map(_literal, row)) + ";\n" for row in value) + "}"
    if value.size == 0:
        return f"zeros({value.shape[0]}, {value.shape[1]})"
    text = "".join("\t" + "\t".join(map(repr, row)) + ";\n" for row in value.tolist())
    text = text.replace(".0\t", "\t").replace(".0;", ";").replace("inf", "Inf").replace("nan", "NaN")
    return text.strip("\t;\n") if value.size == 1 else f"[\n{text}]"


def _assignments(prefix: str, fields: Mapping[str, Any]) -> Iterator[str]:
    for name, value in fields.items():
        if prefix == "mpc" and name in _HEADINGS:
            yield "\n%\t" + _HEADINGS[name].replace(" ", "\t") + "\n"
        if isinstance(value, dict):
            yield from (
                _assignments(f"{prefix}.{name}", value) if value else [f"{prefix}.{name} = struct();\n"]
            )
        else:
            yield f"{prefix}.{name} = {_literal(value)};\n"


def write_m(net: Network, path: Path, scratch: Path) -> None:
    function = re.sub(r"^(?![A-Za-z])", "case_", re.sub(r"\W", "_", path.stem, flags=re.ASCII))
    with scratch.open("w", encoding="utf-8", newline="\n") as file:
        file.write(f"function mpc = {function}\n% A MATPOWER case, written by gridlane.\n\n")
        file.writelines(_assignments("mpc", _case(net, path)))


def write_mat(net: Network, path: Path, scratch: Path) -> None:
    from scipy.io import savemat

    with scratch.open("wb") as file:
        savemat(file, {"mpc": _case(net, path)}, long_field_names=True, do_compression=True)
