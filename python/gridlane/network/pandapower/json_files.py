"""pandapower's JSON files, read as data alone.

pandapower's own reader imports the modules that a file names, and so can run code. Here tables become
DataFrames, and every other object a record of its attributes under the name of its class.
"""

import io
import json
from types import SimpleNamespace
from typing import Any

import numpy as np

from gridlane._base.errors import InputError
from gridlane.network.pandapower.source import require_pandapower


class _Record(SimpleNamespace):
    def __getattr__(self, name: str) -> Any:
        """A property is stored under its name with an underscore."""
        try:
            return vars(self)[f"_{name}"]
        except KeyError:
            raise AttributeError(name) from None


class _Curve(_Record):
    def __call__(self, x: Any) -> Any:
        return np.interp(x, self.x_vals, self.y_vals)


def from_json(text: str) -> Any:
    """The pandapower network, in the format of the installed version."""
    pp = require_pandapower()
    try:
        stored = json.loads(text, object_hook=_decoded)
        if not isinstance(stored, dict) or "bus" not in stored:
            raise InputError("it holds no pandapower network")
        net = pp.create_empty_network()
        net.update({"format_version": stored.get("version")} | stored)
        pp.convert_format(net)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # pandas and pandapower raise whatever a damaged table leads to
        raise InputError(f"it is not a readable pandapower network ({error})") from None
    return net


def _decoded(item: dict[str, Any]) -> Any:
    if not {"_module", "_class", "_object"} <= item.keys():
        return item
    module, name, value = item["_module"].partition(".")[0], item["_class"], item["_object"]
    if name == "DataFrame":
        return _table(item)
    if name == "GeoDataFrame":
        return None
    if name in ("bool", "bool_"):
        return value in (True, "true")
    if name == "array":
        return np.array(value)
    if module in ("numpy", "builtins", "pandas"):
        return float(value) if name.startswith("float") else value
    if isinstance(value, str) and value.startswith("{"):
        value = json.loads(value, object_hook=_decoded)
    if name == "pandapowerNet" or not isinstance(value, dict):
        return value
    return type(name, (_Curve if name == "Characteristic" else _Record,), {})(**value)


def _table(item: dict[str, Any]) -> Any:
    import pandas as pd

    options = {name: item[name] for name in ("orient", "dtype") if name in item}
    table = pd.read_json(io.StringIO(item["_object"]), precise_float=True, convert_axes=False, **options)
    if all(str(key).isdecimal() for key in table.index):
        table.index = table.index.astype(np.int64)
    for column in table.columns[table.dtypes == "object"]:
        cells = [
            json.loads(json.dumps(x), object_hook=_decoded) if isinstance(x, dict) else x
            for x in table[column]
        ]
        table[column] = pd.Series(cells, table.index, object)
    return table
