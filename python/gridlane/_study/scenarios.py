"""Rows of loads, outputs, set-points and statuses, as the studies of many scenarios take them."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gridlane._base.arguments import floats
from gridlane._base.errors import InputError, listed
from gridlane._base.labels import Labels, aligned, has_default_labels, is_pandas, named_elements
from gridlane._base.summaries import without_summary_rows
from gridlane._base.types import Bools
from gridlane._study.access import labels_of
from gridlane.network import columns as col
from gridlane.network.model import Network
from gridlane.network.names import generator_name

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import NDArray

_SCANNED_VALUES = 1 << 22
_PLURALS = {"bus": "buses", "generator": "generators", "branch": "branches", "load": "loads"}


class Input(NamedTuple):
    """Something that a row may vary."""

    labels: Labels
    own: NDArray[Any]
    """The network's values, which are True and False for a status."""


_INPUTS: dict[str, Callable[[Network], Input]] = {
    "load_p_mw": lambda net: Input(labels_of(net, "bus"), net.load_p_mw),
    "load_q_mvar": lambda net: Input(labels_of(net, "bus"), net.load_q_mvar),
    "gen_p_mw": lambda net: Input(labels_of(net, "generator"), net.gen_p_mw),
    "gen_q_mvar": lambda net: Input(labels_of(net, "generator"), net.gen[:, col.QG]),
    "gen_vm_pu": lambda net: Input(labels_of(net, "generator"), net.gen[:, col.VG]),
    "gen_p_min_mw": lambda net: Input(labels_of(net, "generator"), net.gen[:, col.PMIN]),
    "gen_p_max_mw": lambda net: Input(labels_of(net, "generator"), net.gen[:, col.PMAX]),
    "gen_in_service": lambda net: Input(labels_of(net, "generator"), net.gen_in_service),
    "branch_in_service": lambda net: Input(labels_of(net, "branch"), net.branch_in_service),
}
_STATUSES = "gen_in_service", "branch_in_service"
FLOW_INPUTS = "load_p_mw", "load_q_mvar", "gen_p_mw", "gen_q_mvar", "gen_vm_pu", *_STATUSES
"""Those that a batch of power flows takes."""


def network_input(net: Network, name: str) -> Input:
    return _INPUTS[name](net)


@dataclass(eq=False)  # never changed, but freezing would show in a small batch's time
class Scenarios:
    """Each input is (rows, elements) or (1, elements), perhaps not yet `loaded`. None keeps the network's."""

    rows: int
    load_p_mw: Any = None
    load_q_mvar: Any = None
    gen_p_mw: Any = None
    gen_q_mvar: Any = None
    gen_vm_pu: Any = None
    gen_p_min_mw: Any = None
    gen_p_max_mw: Any = None
    gen_in_service: Any = None
    branch_in_service: Any = None
    _: KW_ONLY
    labels: pd.Index | None = None
    """What the input called its rows, such as their times."""
    named_units: Bools | None = None
    """The generators whose MW were given by label."""
    arrays: dict[str, Any] = field(init=False)
    """The inputs that are given."""

    def __post_init__(self) -> None:
        self.arrays = {name: a for name, a in vars(self).items() if a is not None and name in _INPUTS}

    def __len__(self) -> int:
        return self.rows

    @property
    def lazy(self) -> bool:
        return any(map(is_dask_array, self.arrays.values()))

    @property
    def copied_values(self) -> int:
        """How many numbers of each row must be read or converted before the core can take them."""
        return sum(a.shape[1] for name, a in self.arrays.items() if a.shape[0] > 1 and not _is_ready(name, a))

    def take(self, rows: slice) -> Scenarios:
        arrays = {name: a if a.shape[0] == 1 else a[rows] for name, a in self.arrays.items()}
        return replace(self, rows=len(range(self.rows)[rows]), labels=None, **arrays)

    def closed_branches(self) -> Bools | None:
        """Of a loaded part: `branch_in_service` with a line for each row, which the flows will need."""
        closed = self.branch_in_service
        return None if closed is None else np.broadcast_to(closed, (self.rows, closed.shape[1]))

    def split(self, size: int) -> Iterator[Scenarios]:
        return (self.take(slice(first, first + size)) for first in range(0, max(self.rows, 1), size))

    def loaded(self, net: Network) -> Scenarios:
        """A part's inputs as NumPy arrays, its statuses as True and False. A NaN status makes its row NaN."""
        if self.named_units is None and all(map(_is_ready, self.arrays, self.arrays.values())):
            return self
        arrays: dict[str, Any] = {name: np.asarray(array) for name, array in self.arrays.items()}
        for name in _STATUSES:
            if name in arrays and (given := arrays[name]).dtype != np.bool_:
                arrays[name] = _status(name, given)
                if (unknown := ~np.isfinite(given).all(axis=1, keepdims=True)).any():
                    arrays["load_p_mw"] = np.where(unknown, np.nan, arrays.get("load_p_mw", net.load_p_mw))
        if self.named_units is not None:
            require_running(
                net, "gen_p_mw", arrays["gen_p_mw"], self.named_units, arrays.get("gen_in_service")
            )
        return replace(self, **arrays)


def _is_ready(name: str, array: Any) -> bool:
    """Whether the core can take it as it is."""
    kind = np.bool_ if name in _STATUSES else np.float64
    return type(array) is np.ndarray and array.dtype == kind and array.flags.c_contiguous


def is_dask_array(value: Any) -> bool:
    # The class is absent while another thread is still importing its module.
    return type(value) is not np.ndarray and isinstance(
        value, getattr(sys.modules.get("dask.array"), "Array", ())
    )


def read_scenarios(net: Network, given: Mapping[str, Any]) -> Scenarios:
    """The inputs, checked and in the network's order. `given` has None for those that were left out."""
    scenarios = read_rows(given, lambda name: network_input(net, name))
    for name in _STATUSES:
        if isinstance(status := scenarios.arrays.get(name), np.ndarray) and status.dtype != np.bool_:
            _status(name, status)
    running = scenarios.gen_in_service
    if running is None and scenarios.gen_p_max_mw is not None:
        # With a commitment, a unit's limit may well stand in the rows where it is off.
        named = named_elements("gen_p_max_mw", given.get("gen_p_max_mw"), labels_of(net, "generator"))
        require_running(net, "gen_p_max_mw", scenarios.gen_p_max_mw, named, None)
    if scenarios.gen_p_mw is None:
        return scenarios
    named = named_elements("gen_p_mw", given.get("gen_p_mw"), labels_of(net, "generator"))
    if running is not None and not isinstance(running, np.ndarray):
        return replace(scenarios, named_units=named)
    require_running(net, "gen_p_mw", scenarios.gen_p_mw, named, running)
    return scenarios


def read_rows(given: Mapping[str, Any], input_of: Callable[[str], Input]) -> Scenarios:
    """As `read_scenarios`, for any kind of network. An element that labels leave out keeps its own value."""
    inputs = {name: value for name, value in given.items() if value is not None}
    if not inputs:
        raise InputError(f"a batch needs at least one of {', '.join(given)}")
    others = {name: x for name, x in inputs.items() if type(x) is not np.ndarray}
    frames = {name: without_summary_rows(name, x) for name, x in others.items() if is_pandas(x, "DataFrame")}
    index = _common_rows(frames) if frames else None
    arrays = {name: _table(name, value, input_of(name)) for name, value in (inputs | frames).items()}
    lengths = {array.shape[0] for array in arrays.values()} - {1}
    if len(lengths) > 1:
        raise InputError(
            "the rows do not match: " + ", ".join(f"{name} has {a.shape[0]}" for name, a in arrays.items())
        )
    for name, array in arrays.items():
        if isinstance(array, np.ndarray) and array.strides[0] == 0 and len(array):
            arrays[name] = array[:1]  # a broadcast array repeats one row, which need not be copied
    labels = None if index is None or has_default_labels(index) else index
    return Scenarios(lengths.pop() if lengths else 1, **arrays, labels=labels)


def _table(name: str, value: Any, of: Input) -> Any:
    """(rows, elements), not yet converted. An array of Dask, Zarr or HDF5 is not yet read."""
    if type(value) is np.ndarray and value.dtype == of.own.dtype and value.shape[1:] == of.own.shape:
        return value
    value = aligned(name, value, of.labels, fill=of.own)
    typed = isinstance(getattr(value, "dtype", None), np.dtype) and not hasattr(value, "mask")
    if is_dask_array(value):
        if value.dtype.kind not in "fiub":
            raise InputError(f"{name} must be an array of real numbers (its type is {value.dtype})")
        if any(map(math.isnan, value.shape)):
            raise InputError(f"{name} has chunks of unknown size: call its compute_chunk_sizes() first")
    elif not (typed and value.dtype.kind in "fiub" and len(value.shape) == 2 and hasattr(value, "__array__")):
        value = floats(name, value)
    elif isinstance(value, np.ndarray):
        value = np.asarray(value)
    columns = len(of.labels)
    if len(value.shape) not in (1, 2) or value.shape[-1] != columns:
        elements = _PLURALS[of.labels.element]
        raise InputError(
            f"{name} must have shape (rows, {columns}) for {columns} {elements}, not {value.shape}"
        )
    return value if len(value.shape) == 2 else value[None]


def _status(name: str, values: NDArray[Any]) -> Bools:
    on = values == 1
    if (odd := ~on & (values != 0) & np.isfinite(values)).any():
        raise InputError(f"{name} must hold True and False, or 1 and 0, not {values[odd][0]:g}")
    return np.asarray(on)


def ever_in_service(status: Any, own: Bools) -> Bools:
    """The elements that some row of a status has on. Without a status, or a row, they are the network's."""
    if status is None or not status.shape[0]:
        return own
    size = status.shape[0] if is_dask_array(status) else max(_SCANNED_VALUES // max(len(own), 1), 1)
    parts = (status[first : first + size] for first in range(0, status.shape[0], size))
    return np.any([np.asarray((part == 1).any(axis=0)) for part in parts], axis=0)


def ready_for(net: Network, scenarios: Scenarios) -> Network:
    """The same network, with a place in its engine for whatever a row switches on."""
    if scenarios.branch_in_service is scenarios.gen_in_service is None:
        return net
    statuses = (
        (scenarios.branch_in_service, net.branch_in_service),
        (scenarios.gen_in_service, net.gen_in_service),
    )
    if all(status is None or own.all() for status, own in statuses):
        return net
    return net.with_spares(*(ever_in_service(*pair) for pair in statuses))


def require_running(
    net: Network,
    name: str,
    mw: Any,
    named: Bools | None,
    in_service: Any = None,
    way_out: str = "Switch it on with gen_in_service",
) -> None:
    """Refuse the MW of a `named` generator in a row where it is off, which would be dropped."""
    if named is None:
        return
    running = np.atleast_2d(net.gen_in_service if in_service is None else in_service)
    units = np.flatnonzero(named & (running == 0).any(axis=0))
    dropped = (abs(np.atleast_2d(mw)[:, units]) > 0) & (running[:, units] == 0)
    if dropped.any():
        names = listed((generator_name(net, unit) for unit in units[dropped.any(axis=0)]), 3)
        raise InputError(
            f"{name} gives MW to a unit that is out of service, so they would be dropped: {names}. "
            f"{way_out}, or give it 0 MW where it is off"
        )


def _common_rows(frames: dict[str, pd.DataFrame]) -> pd.Index | None:
    """Puts the rows of the frames into the order of the first, and returns its labels."""
    rows = max(map(len, frames.values()), default=0)
    first, index = "", None
    for name, frame in frames.items():
        if len(frame) != rows or (index is not None and frame.index.equals(index)):
            continue
        if index is not None and index.is_unique and frame.index.is_unique and frame.index.isin(index).all():
            frames[name] = frame.reindex(index)
        elif index is None or has_default_labels(index):
            first, index = name, frame.index
        elif not has_default_labels(frame.index):
            strange = frame.index[~frame.index.isin(index)]
            cause = f"{first} lacks {listed(strange, 3)}" if len(strange) else "they repeat, in another order"
            raise InputError(
                f"the row labels of {name} do not match those of {first}: {cause}; "
                "to go by position instead, pass .to_numpy()"
            )
    return index


def label_columns(index: pd.Index | None, taken: Collection[str] = ()) -> dict[str, Any]:
    """The labels of the scenarios as a table's columns, under headings that are not `taken`."""
    columns: dict[str, Any] = {}
    for level in range(0 if index is None else index.nlevels):
        values = index.get_level_values(level)  # type: ignore[union-attr]
        name = str(values.name or ("time" if values.dtype.kind in "mM" else "scenario"))
        while name in ("row", *taken, *columns):
            name += "_label"
        columns[name] = values
    return columns
