"""From a profile to the arguments of a batch study."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridlane._base.errors import InputError, listed, warn
from gridlane._base.memory import require_memory
from gridlane._base.summaries import statistic_named
from gridlane._base.types import Floats
from gridlane._base.unmodelled import unmodelled
from gridlane.io.profiles.columns import Column, Headings
from gridlane.io.tables import Table, TableSource, parse_heading, read_table
from gridlane.io.tables.times import SERIAL_DATES
from gridlane.io.tables.units import unit_named
from gridlane.io.tables.workbooks import PROFILE
from gridlane.network import Network
from gridlane.network import columns as col

if TYPE_CHECKING:
    import pandas as pd

_LABELS = ("time", "timestamp", "date", "datetime", "hour", "step", "row", "scenario", "name", "index")
_LABEL_WORDS = {
    *_LABELS,
    *("t", "minute", "day", "week", "weekday", "month", "quarter", "year", "period", "interval", "timestep"),
    *("he", "season", "case", "id", "snapshot", "zeit", "datum", "jahr", "monat", "tag", "stunde"),
    *("start", "end", "ending", "beginning", "of", "no", "number", "local", "utc", "stamp", "settlement"),
}
_LOAD_SCALE, _GEN_SCALE = ("load_scale", "scale", "load_factor"), ("gen_scale", "generation_scale")
_POWERS = ("load_p_mw", "load_q_mvar", "gen_p_mw")
_LEAST_PERCENTAGE = 10
_HELP = "name columns load_scale, gen_scale, p_BUS, q_BUS, area_NUMBER, gen_ROW, or after a bus or a unit"

Inputs = dict[str, NDArray[Any]]


class Profiles(NamedTuple):
    inputs: Inputs
    """The arguments of a batch study, each with a row per scenario."""
    labels: pd.Index | None
    """The times or names of the rows."""


def stored_inputs(net: Network) -> Inputs:
    """The case's own value of all that a profile can give."""
    return {
        "load_p_mw": net.load_p_mw,
        "load_q_mvar": net.load_q_mvar,
        "gen_p_mw": net.gen_p_mw,
        "gen_q_mvar": net.gen[:, col.QG],
        "gen_vm_pu": net.gen[:, col.VG],
        "gen_p_min_mw": net.gen[:, col.PMIN],
        "gen_p_max_mw": net.gen[:, col.PMAX],
        "gen_in_service": net.gen[:, col.GEN_STATUS] > 0,
        "branch_in_service": net.branch[:, col.BR_STATUS] > 0,
    }


def read_profiles(source: TableSource, net: Network, takes: Collection[str] = _POWERS) -> Profiles:
    """`takes` has the arguments that the study accepts. A folder of results stands for its profile."""
    if isinstance(source, str | Path) and (inside := Path(source, f"{PROFILE}.csv")).is_file():
        source = inside
    table = read_table(source, expect=(*_LABELS, *_LOAD_SCALE, *_GEN_SCALE))
    load_scale, gen_scale = table.find_quantity(*_LOAD_SCALE), table.find_quantity(*_GEN_SCALE)
    columns, labels = _sorted_columns(table, {load_scale, gen_scale}, net)
    if not (load_scale or gen_scale or columns):
        raise InputError(f"{table.source} gives no load or generation; {_HELP}")
    given = {column.keyword: heading for column, heading in columns.items()}
    for keyword, heading in ({"gen_p_mw": gen_scale} | given if gen_scale else given).items():
        if keyword not in takes:
            hint = "; for the most that a unit can give, add 'max' to its heading" * ("gen_p_max_mw" in takes)
            unmodelled(
                "columns",
                f"{table.source}: column {heading!r} gives {keyword}, which this study does not take{hint}",
            )
    stored = {name: x for name, x in stored_inputs(net).items() if name in _POWERS or name in given}
    require_memory(
        f"reading {len(table):,} scenarios of {len(net.bus):,} buses from {table.source}",
        len(table) * sum(values.nbytes for values in stored.values()),
        "split the table into shorter ones",
    )
    inputs = {name: np.tile(values, (len(table), 1)) for name, values in stored.items()}
    for names, scale in (_POWERS[:2], _scale(table, _LOAD_SCALE)), (_POWERS[2:], _scale(table, _GEN_SCALE)):
        for name in names:
            inputs[name] *= scale[:, None]
    for keyword, values in inputs.items():
        own = {column: heading for column, heading in columns.items() if column.keyword == keyword}
        changed = _fill(values, table, own, net)
        if keyword == "load_p_mw":  # a bus that is given MW alone keeps its power factor
            loaded = changed & (net.load_p_mw != 0)
            inputs["load_q_mvar"][:, loaded] = (
                values[:, loaded] * net.load_q_mvar[loaded] / net.load_p_mw[loaded]
            )
    if "gen_p_mw" in takes:
        _check_stopped_units(table, columns, inputs, net, can_start="gen_in_service" in takes)
    return Profiles({name: x for name, x in inputs.items() if name in takes}, _labels(table, labels))


def _sorted_columns(
    table: Table, scales: set[str | None], net: Network
) -> tuple[dict[Column, str], list[str]]:
    """The heading of each input at each element, and the headings of the labels."""
    headings = Headings(table, net)
    columns: dict[Column, str] = {}
    labels: list[str] = []
    others: list[str] = []
    for heading in table.columns:
        if heading in scales:
            continue
        if (column := headings.meaning(heading)) is None:
            (labels if _is_label(table, heading) or not table.is_numeric(heading) else others).append(heading)
        elif columns.setdefault(column, heading) != heading:
            raise InputError(
                f"{table.source}: columns {columns[column]!r} and {heading!r} give the same value"
            )
    for heading in others:
        if _sums_up(table, heading, columns):
            warn(f"{table.source}: column {heading!r} sums up the others, and is left out")
        else:
            unmodelled("columns", f"{table.source}: column {heading!r} is not understood; {_HELP}")
    return columns, labels


def _is_label(table: Table, text: str) -> bool:
    heading = parse_heading(text)
    if heading.unit is not None:
        return heading.unit.dimension == "time"
    first = text == table.columns[0] and (text == "column 1" or heading.words == ("unnamed",))
    worded = heading.element is None and bool(heading.words) and _LABEL_WORDS.issuperset(heading.words)
    return (first and len(table.columns) > 1) or worded or _holds_serial_dates(table, text)


def _sums_up(table: Table, text: str, columns: dict[Column, str]) -> bool:
    """Whether it is called a total or a mean, and is that of the loads or of the generation, within 1 %."""
    statistic = statistic_named(text)[0]
    if statistic not in ("total", "mean"):
        return False
    own = table.matrix([text], missing=True)[:, 0]
    for keywords in (*zip(_POWERS), _POWERS):
        if parts := [heading for column, heading in columns.items() if column.keyword in keywords]:
            expected = table.matrix(parts).sum(1) / (len(parts) if statistic == "mean" else 1)
            if np.allclose(own, expected, rtol=0.01):
                return True
    return False


def _scale(table: Table, names: tuple[str, ...]) -> Floats:
    heading = table.find_quantity(*names)
    if heading is None:
        return np.ones(len(table))
    scale = table.quantity(*names)
    if table.unit(heading) is None and np.median(scale) >= _LEAST_PERCENTAGE:
        doubt = (
            f"column {heading!r} multiplies by up to {scale.max():g}; for per cent, call it '{heading} (%)'"
        )
        unmodelled("scale", f"{table.source}: {doubt}", "taken as a factor")
    return scale


def _fill(values: NDArray[Any], table: Table, columns: dict[Column, str], net: Network) -> NDArray[np.bool_]:
    """Put the columns of one input into its array, and return which elements they set.

    A total goes to those of its buses that no narrower column sets, in the case's shares.
    """
    changed = np.zeros(values.shape[1], bool)
    if not columns:
        return changed
    keyword = next(iter(columns)).keyword
    read: NDArray[Any]
    if values.dtype == bool:
        read = np.column_stack([table.flags(heading) for heading in columns.values()])
    else:
        read = table.matrix(list(columns.values()), unit=unit_named(keyword.rpartition("_")[2]))
    groups = {"zone": net.zones, "area": net.areas, "system": np.zeros(len(net.bus))}
    places = defaultdict(list)
    for place, column in enumerate(columns):
        places[column.kind if column.kind in groups else ""].append((place, column.element))
    if places[""]:
        single, rows = np.array(places[""]).T
        values[:, rows], changed[rows] = read[:, single], True
    stored, live = stored_inputs(net)[keyword], net.bus[:, col.BUS_TYPE] != col.ISOLATED
    for kind, numbers in groups.items():
        for place, number in places[kind]:
            inside = (numbers == number) & live
            free, rest = inside & ~changed, read[:, place] - values[:, inside & changed].sum(1)
            if total := stored[free].sum():
                values[:, free], changed[free] = np.outer(rest, stored[free] / total), True
            elif (unmet := abs(rest) > 0.01 * abs(read[:, place])).any():
                cause = f"cannot be met: the {kind} has no further load in {net.name} to spread it over"
                raise table.error(int(unmet.argmax()), list(columns.values())[place], cause)
    return changed


def _check_stopped_units(
    table: Table, columns: dict[Column, str], inputs: Inputs, net: Network, *, can_start: bool
) -> None:
    """MW for a unit that is off would be lost. With `can_start`, the user may choose to start it."""
    stored = np.broadcast_to(stored_inputs(net)["gen_in_service"], inputs["gen_p_mw"].shape)
    running, stopped = inputs.get("gen_in_service", stored).copy(), []
    for column, heading in columns.items():
        if column.keyword != "gen_p_mw":
            continue
        lost = (inputs["gen_p_mw"][:, column.element] != 0) & ~running[:, column.element]
        if lost.any():
            if column._replace(keyword="gen_in_service") in columns or not can_start:
                cause = "is MW for a unit that is out of service in that row (gen_in_service)"
                raise table.error(int(lost.argmax()), heading, cause)
            running[lost, column.element] = True
            stopped.append(repr(heading))
    if stopped:
        cause = (
            f"{table.source}: column {listed(stopped)} gives MW to a unit that is out of service in "
            f"{net.name}; give its gen_in_service in a column such as {stopped[0][:-1]} status', or let it "
            "run wherever it has MW"
        )
        unmodelled("status", cause, "it runs in the rows that give it MW")
        inputs["gen_in_service"] = running


def _labels(table: Table, headings: list[str]) -> pd.Index | None:
    import pandas as pd

    columns = {}
    for heading in headings:
        texts = pd.Series(table.as_written(heading))
        if _holds_serial_dates(table, heading):
            texts = pd.Series(table.times(heading)).dt.round("s").dt.strftime("%Y-%m-%d %H:%M:%S")
        whole = texts.str.fullmatch(r"0|-?[1-9]\d{0,17}").all()
        columns["scenario" if heading == "column 1" else heading] = texts.astype("int64") if whole else texts
    return pd.DataFrame(columns).set_index(list(columns)).index if columns else None


def _holds_serial_dates(table: Table, heading: str) -> bool:
    """Numbers of that size, under a heading that says "date" or else rising by parts of a day."""
    import pandas as pd

    days = pd.to_numeric(pd.Series(table.as_written(heading)).str.replace(",", "."), errors="coerce")
    if table.unit(heading) or not days.between(SERIAL_DATES.least, SERIAL_DATES.most, "left").all():
        return False
    steps = days.diff()[1:]
    return "date" in heading.casefold() or bool(len(steps) and steps.between(0, 1).all() and (days % 1).any())
