"""The records of generators, and of the devices that the network holds as generator rows."""

from collections import defaultdict
from functools import partial

import numpy as np

from gridlane._base.types import Bools, Floats, Ints
from gridlane._base.unmodelled import unmodelled
from gridlane.io.psse.writing.draft import Draft, Fields, View
from gridlane.network import columns as col
from gridlane.network.data import NetworkData
from gridlane.network.fields import Element
from gridlane.network.identifiers import filled_identifiers

# By the first word of an origin: the kind of record, and its field that 0 takes out of service.
_DEVICES = {"twotermdc": ("two-terminal DC", "MDC"), "ntermdc": ("multi-terminal DC", "MDC")}
_DEVICES |= {
    "vscdc": ("VSC DC", "MDC"),
    "facts": ("FACTS device", "MODE"),
    "indmach": ("induction machine", "STAT"),
}
_LIMITS_AS_GIVEN, _INFEED = 1, 4  # values of WMOD


def of_devices(draft: Draft, element: Element) -> Bools:
    """Which rows stand for the record of a DC line, a FACTS device or an induction machine."""
    origins = draft.old.gen_origins if element == "gen" else draft.old.branch_origins
    return draft.as_it_was(element, np.array(list(map(bool, origins)), float)) != 0


def _shares(net: NetworkData, holds: Bools, held_rows: Ints) -> Floats:
    """RMPCT, the weight of a unit's whole plant. NaN where no other plant holds the same bus."""
    if net.regulation is None:
        return np.full(len(net.gen), np.nan)
    count, at = len(net.bus), net.gen_bus_rows
    weights = np.bincount(at[holds], net.regulation[holds, col.REACTIVE_WEIGHT], count)
    plants, first = np.unique(at[holds], return_index=True)
    held = held_rows[holds][first]
    # A plant without a weight counts as an average one.
    average = np.bincount(held, weights[plants], count) / np.bincount(held, weights[plants] > 0, count)
    shares = np.where(weights[at] > 0, weights[at], np.nan_to_num(average, nan=100)[held_rows]).round(9)
    return np.where(holds & (np.bincount(held, minlength=count)[held_rows] > 1), shares, np.nan)


def _machine_fields(draft: Draft, view: View) -> Fields:
    net, gen, at = view.net, view.net.gen, view.net.gen_bus_rows
    running = gen[:, col.GEN_STATUS] > 0
    at_pq = running & (net.bus[at, col.BUS_TYPE] == col.PQ)
    fixed = at_pq | (view.field("gen_roles", "gen") == col.FIXED_INJECTION)
    holds, target = running & ~fixed, view.field("regulation", "gen", 2)[:, col.REGULATED_BUS]
    target = np.where((target == 0) | (target == gen[:, col.GEN_BUS]), 0, view.numbers_of(target))

    # The last unit of a plant gives its set-point, unless one holds a remote bus. New records repeat that.
    last, units = np.full(len(net.bus), -1), np.arange(len(gen))
    for chosen in (holds, holds & (target != 0)):
        last[at[chosen]] = units[chosen]
    is_new = np.r_[draft.former["gen"] < 0, False] if view is draft.now else np.zeros(len(gen) + 1, bool)
    lead = np.where(running & (last[at] >= 0) & (is_new[:-1] | is_new[last[at]]), last[at], units)
    held = np.where(target[lead] == 0, gen[:, col.GEN_BUS], view.field("regulation", "gen", 2)[lead, 0])

    low, high = np.where(fixed[:, None], gen[:, [col.QG]], np.sort(gen[:, [col.QMIN, col.QMAX]])).T
    is_device = of_devices(draft, "gen") if view is draft.now else list(map(bool, net.gen_origins))
    places = np.where(is_device, -1 - units, view.numbers[at]).tolist()
    return {
        **{"I": view.numbers[at], "ID": np.array(filled_identifiers(places, net.unit_ids), object)},
        **{"PG": gen[:, col.PG], "QG": gen[:, col.QG], "QT": high, "QB": low, "STAT": running * 1.0},
        **{"VS": gen[lead, col.VG], "IREG": target[lead], "RMPCT": _shares(net, holds, net.bus_rows(held))},
        **{"MBASE": gen[:, col.MBASE], "PT": gen[:, col.PMAX], "PB": gen[:, col.PMIN]},
        "NAME": np.array(net.gen_names, object),
    }


def _new_statcoms(draft: Draft) -> Bools:
    """Rows without a record that hold a voltage within a symmetric current, and give no MW."""
    gen, shares = draft.net.gen, draft.now.field("reactive_shares", "gen", 2)
    holds = (draft.now.field("gen_roles", "gen") == col.NEVER_SLACK) & (draft.former["gen"] < 0)
    holds &= draft.net.bus[draft.net.gen_bus_rows, col.BUS_TYPE] == col.PV
    return (
        holds
        & (shares == [1, 0]).all(axis=1)
        & (gen[:, col.PG] == 0)
        & (gen[:, col.QMIN] == -gen[:, col.QMAX])
    )


def _write_statcoms(draft: Draft, rows: Ints, of_units: Fields) -> None:
    sources = {"I": "I", "MODE": "STAT", "VSET": "VS", "SHMX": "QT", "REMOT": "IREG", "RMPCT": "RMPCT"}
    fields = {name: of_units[source][rows] for name, source in sources.items()}
    fields["NAME"] = np.array([draft.net.gen_names[row] or f"STATCOM {row}" for row in rows], object)
    usual = {
        "J": 0,
        "PDES": 0,
        "QDES": 0,
        "TRMX": 9999,
        "VTMN": 0.9,
        "VTMX": 1.1,
        "VSMX": 1,
        "IMX": 0,
        "LINX": 0.05,
    }
    draft.put("FACTS device", draft.add("FACTS device", len(rows)), fields | usual)


def write_machines(draft: Draft, bus_rows: Ints) -> None:
    net, kind, is_statcom = draft.net, "generator", _new_statcoms(draft)
    is_machine = ~of_devices(draft, "gen") & ~is_statcom
    # The reader gives a unit to a swing bus that has none. It gets a record only in an edited case.
    unedited = np.array_equal(net.gen, draft.old.gen) and np.array_equal(net.bus, draft.old.bus)
    implied = unedited & (draft.former["gen"] >= len(draft.raw[kind]))
    rows = draft.settle(kind, "gen", draft.present_rows("gen")[: len(draft.raw[kind])], is_machine & ~implied)
    places, former = np.arange(len(rows)), draft.former["gen"][rows]
    now, was = map(partial(_machine_fields, draft), (draft.now, draft.was))
    draft.require_short("gen", now["ID"])
    _write_statcoms(draft, np.flatnonzero(is_statcom), now)
    draft.put_changes(kind, places, rows, former, now, was)
    owners = draft.now.field("bus_owners", "bus")[net.gen_bus_rows[rows]].clip(min=1)
    draft.put(kind, places, {"O1": owners}, former < 0)
    varies = is_machine & draft.now.field("reactive_shares", "gen", 2).any(axis=1) & net.gen_in_service
    draft.refuse("devices", "gen", varies, "reactive power that goes with the voltage", "taken at 1 p.u.")

    # From WMOD 2 on, the reactive limits are not those of the record, so an edit would not stay as it is.
    mode = draft.raw[kind].numbers("WMOD", 0)
    edited = np.any(
        [now[name][rows] != draft.as_it_was("gen", was[name])[rows] for name in ("PG", "QT", "QB")], 0
    )
    plain = (mode > _LIMITS_AS_GIVEN) & (edited | ((mode == _INFEED) & (draft.version == 33)))
    draft.put(kind, places, {"WMOD": _LIMITS_AS_GIVEN, "QT": now["QT"][rows], "QB": now["QB"][rows]}, plain)

    # A machine runs only at a bus of type 2 or 3, and a swing bus without one would be given one.
    at, types = net.gen_bus_rows[rows], draft.raw["bus"].numbers("IDE", 1)
    has_running = np.isin(bus_rows, at[now["STAT"][rows] > 0])
    has_any = np.isin(bus_rows, net.gen_bus_rows[is_machine])
    bus_places = np.arange(len(bus_rows))
    draft.put("bus", bus_places, {"IDE": col.PV}, (types == col.PQ) & has_running)
    is_swing = (types == col.REF) & (net.bus[bus_rows, col.BUS_TYPE] == col.REF)
    draft.put(
        "bus",
        bus_places,
        {"IDE": col.PQ},
        (is_swing | np.isin(bus_rows, net.gen_bus_rows[is_statcom])) & ~has_any,
    )
    could_run = np.isin(at, bus_rows[draft.raw["bus"].numbers("IDE", 1) != col.PQ])
    stopped = could_run & (now["STAT"][rows] == 0) & draft.raw[kind].in_service()
    draft.put(kind, places, {"STAT": 0}, stopped)


def _device_values(view: View, element: Element) -> Floats:
    """What a device's record decides, with the status first. A DC converter's VG follows the solution."""
    net = view.net
    if element == "branch":
        ends = view.numbers[net.from_bus_rows], view.numbers[net.to_bus_rows]
        return np.column_stack([net.branch[:, col.BR_STATUS], *ends, net.branch[:, col.BR_R : col.BR_STATUS]])
    roles, held = view.field("gen_roles", "gen"), view.field("regulation", "gen", 2)[:, col.REGULATED_BUS]
    return np.column_stack(
        [
            *(net.gen[:, [col.GEN_STATUS, col.PG, col.QMIN, col.QMAX]], view.numbers[net.gen_bus_rows]),
            *(net.gen[:, col.QG] * (roles == col.FIXED_INJECTION), roles, view.numbers_of(held)),
            view.field("reactive_shares", "gen", 2),
        ]
    )


def _write_set_point(draft: Draft, old_row: int, row: int) -> None:
    table, place = draft.old.gen_origins[old_row].split()
    if (set_point := draft.net.gen[row, col.VG]) == draft.old.gen[old_row, col.VG]:
        return
    if draft.was.field("gen_roles", "gen")[old_row] != col.FIXED_INJECTION and table in ("facts", "vscdc"):
        end = 1 + (draft.old.gen_origins[old_row] in draft.old.gen_origins[:old_row])
        kind, name = ("FACTS device", "VSET") if table == "facts" else (f"VSC converter {end}", "ACSET")
        draft.put(kind, np.array([int(place)]), {name: set_point})


def write_devices(draft: Draft) -> None:
    """A device may be taken out of service, or be given another voltage to hold."""
    if draft.old is draft.net:
        return
    stopped: dict[str, list[bool]] = defaultdict(list)
    edited, names = set(), {}
    element: Element
    for element in ("gen", "branch"):
        origins, labels = (getattr(draft.old, f"{element}_{what}") for what in ("origins", "names"))
        now, was = _device_values(draft.now, element), _device_values(draft.was, element)
        for old_row, row in enumerate(draft.present_rows(element).tolist()):
            if origin := origins[old_row]:
                stopped[origin].append(row < 0 or now[row, 0] <= 0)
                names[origin] = labels[old_row]
                if not stopped[origin][-1] and not np.allclose(now[row], was[old_row], rtol=1e-9, atol=1e-9):
                    edited.add(origin)
                elif row >= 0 and element == "gen":
                    _write_set_point(draft, old_row, row)
    for origin, parts in stopped.items():
        table, place = origin.split()
        kind, status = _DEVICES[table]
        if all(parts) or (any(parts) and table in col.DC_LINES):
            draft.put(kind, np.array([int(place)]), {status: 0})
        elif any(parts) or origin in edited:
            what = f"no field of the {kind} record {names[origin]!r} ({origin}) holds this edit of its rows"
            unmodelled("devices", what, "it is written as it was read")
