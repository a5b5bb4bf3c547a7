"""Bus numbers, and the records of buses, loads and areas."""

import itertools

import numpy as np

from gridlane._base.errors import InputError, warn
from gridlane._base.types import Bools, Floats, Ints
from gridlane.io.psse.layouts import DUMMY_BUSES
from gridlane.io.psse.writing.draft import Draft, Fields, View
from gridlane.network import columns as col
from gridlane.network.identifiers import next_identifiers
from gridlane.network.validation import BusLookup

_LARGEST_NUMBER = 999_997
# The fields that name a bus: of records that go with it or follow the network's rows, of controls, and of
# records that the network does not show.
_AT_BUS = {"load": "I", "fixed shunt": "I", "switched shunt": "I"}
_OF_ROWS = {
    "bus": "I",
    "generator": "I",
    "branch": "I J",
    "switching device": "I J",
    "transformer": "I J K",
    "terminal": "I J K",
}
_CONTROLS = {"generator": "IREG", "switched shunt": "SWREM", "area": "ISW", "FACTS device": "REMOT"}
_CONTROLS |= {f"winding {k}": "CONT" for k in (1, 2, 3)} | {f"VSC converter {k}": "REMOT" for k in (1, 2)}
_OTHERS = {f"converter {k}": "IP IC IF IT" for k in (1, 2)} | {f"VSC converter {k}": "IBUS" for k in (1, 2)}
_OTHERS |= {"multi-terminal DC": "VCONV VCONVN", "DC converter": "IP", "DC bus": "IB", "FACTS device": "I J"}
_OTHERS |= {"multi-section line": f"I J {DUMMY_BUSES}", "induction machine": "I", "node": "I"}
_LOAD_FIELDS = ("PL", "IP", "YP", "DGENP"), ("QL", "IQ", "YQ", "DGENQ")


def _follow_numbers(draft: Draft) -> None:
    """Records name the buses by their new numbers, and by 0 those that are gone."""
    lookup = BusLookup(draft.old.bus)
    for references in (_AT_BUS, _OF_ROWS, _CONTROLS, _OTHERS):
        for kind, names in references.items():
            records = draft.raw[kind]
            for name in names.split():
                given = records.numbers_or_nan(name, 0)
                rows, unknown = lookup.find(abs(given))
                now = np.where(unknown, given, np.sign(given) * draft.was.numbers[rows])
                if references is _OTHERS and (gone := (now == 0) & (given != 0)).any():
                    place, bus = records.place(int(gone.argmax())), abs(given[gone][0])
                    raise InputError(
                        f"bus {bus:.0f} is removed, but the {records.section} record at {place} needs it"
                    )
                if name == "K" and kind == "transformer":  # 0 would make it one with two windings
                    now = np.where(now == 0, given, now)
                draft.put(kind, np.arange(len(records)), {name: now}, now != given)


def renumber(draft: Draft, star_buses: Ints) -> None:
    """Settles `numbers`. It is 0 for a star point; where substations are kept, a bus's parts share one."""
    net, numbers = draft.net, draft.now.numbers
    numbers[star_buses] = np.nan
    is_part = (draft.now.field("split_from", "bus") != 0) & bool(draft.raw["node"])
    is_ours = draft.now.field("auxiliary_buses", "bus") + draft.now.field("split_from", "bus") != 0
    too_large = (numbers > _LARGEST_NUMBER) & ~is_part
    what = f"a bus number above {_LARGEST_NUMBER}"
    draft.refuse("numbers", "bus", too_large & ~is_ours, what, "they get the lowest free numbers")
    taken, is_zero = set(net.bus_ids.tolist()), numbers == 0
    free = (number for number in itertools.count(1) if number not in taken)
    numbers[too_large | is_zero] = list(itertools.islice(free, int((too_large | is_zero).sum())))
    if is_zero.any():
        warn(f"RAW counts buses from 1, so bus 0 is written as bus {numbers[is_zero][0]:.0f}")
    numbers[star_buses] = 0
    before = np.r_[numbers, 0][draft.present_rows("bus")]
    if is_part.any():
        parents = draft.old.bus_rows(draft.now.field("split_from", "bus")[is_part])
        numbers[is_part] = before[draft.former["bus"][is_part]] = before[parents]
    draft.was = draft.was._replace(numbers=before)
    recorded = slice(len(draft.raw["bus"]))
    if (before[recorded] != draft.old.bus_ids[recorded]).any():
        _follow_numbers(draft)


def _bus_fields(view: View) -> Fields:
    net, bus = view.net, view.net.bus
    normal, emergency = bus[:, [col.VMIN, col.VMAX]], view.field("emergency_vm_limits", "bus", 2)
    owners = view.field("bus_owners", "bus")
    return {
        **{"I": view.numbers, "NAME": np.array(net.bus_names, object), "BASKV": net.base_kv},
        **{"AREA": net.areas, "ZONE": net.zones, "OWNER": np.where(owners == 0, 1, owners)},
        **{"IDE": bus[:, col.BUS_TYPE], "VM": bus[:, col.VM], "VA": bus[:, col.VA]},
        **dict(zip(("NVLO", "NVHI"), normal.T, strict=True)),
        **dict(zip(("EVLO", "EVHI"), np.where(emergency == 0, normal, emergency).T, strict=True)),
    }


def write_buses(draft: Draft) -> Ints:
    """Returns the row of each bus record."""
    rows = draft.present_rows("bus")[: len(draft.raw["bus"])]
    is_part = (draft.now.field("split_from", "bus") != 0) & bool(draft.raw["node"])
    rows = draft.settle("bus", "bus", rows, (draft.now.numbers != 0) & ~is_part)
    draft.update("bus", "bus", rows, _bus_fields)
    for kind in _AT_BUS.keys() - {"switched shunt"}:
        draft.keep(kind, draft.raw[kind].numbers("I") != 0)
    return rows


def places_of_buses(draft: Draft, kind: str) -> Ints:
    """For each record of a load or shunt, the place of its bus's record."""
    return BusLookup(abs(draft.raw["bus"].numbers("I"))[:, None]).find(abs(draft.raw[kind].numbers("I")))[0]


def add_at_buses(draft: Draft, kind: str, additions: Fields, new_fields: Fields | None = None) -> None:
    """Adds to the first record in service at each bus, or else to a new one. Both go by bus record.

    With `new_fields` the records are always new.
    """
    records, at = draft.raw[kind], places_of_buses(draft, kind)
    amounts = np.array(list(additions.values()))
    if not len(buses := np.flatnonzero(amounts.any(axis=0))):
        return
    first = np.full(amounts.shape[1], -1)
    if new_fields is None:
        running = np.flatnonzero(records.in_service())[::-1]
        first[at[running]] = running
    without = buses[first[buses] < 0]
    names = next_identifiers(without.tolist(), at.tolist(), records.identifiers())
    first[without] = draft.add(kind, len(without))
    of_bus = {name: draft.raw["bus"].numbers(name, 1)[without] for name in ("I", "AREA", "ZONE", "OWNER")}
    draft.put(kind, first[without], {**of_bus, "ID": np.array(names, object), **(new_fields or {})})
    for name, amount in zip(additions, amounts[:, buses], strict=True):
        draft.put(kind, first[buses], {name: records.numbers(name, 0)[first[buses]] + amount}, amount != 0)


def _load_parts(view: View) -> Floats:
    """(buses, 3, 2): the MW and Mvar at 1 p.u. of constant power, current and admittance."""
    shares = view.field("load_shares", "bus", 4).reshape(-1, 2, 2)
    shares = np.concatenate([1 - shares.sum(axis=1, keepdims=True), shares], axis=1)
    return shares * view.net.bus[:, None, [col.PD, col.QD]]


def write_loads(draft: Draft, rows: Ints) -> None:
    """A bus's records are scaled with its load. What scaling cannot give is added to the first of them."""
    records, at = draft.raw["load"], places_of_buses(draft, "load")
    now, was = _load_parts(draft.now)[rows], draft.as_it_was("bus", _load_parts(draft.was))[rows]
    factors = np.nan_to_num(now.sum(axis=1) / was.sum(axis=1), nan=1, posinf=1, neginf=1)
    running = records.in_service()
    for names, factor in zip(_LOAD_FIELDS, factors[at].T, strict=True):
        for name in names:
            values = records.numbers(name, 0)
            draft.put(
                "load", np.arange(len(at)), {name: values * factor}, running & (values * factor != values)
            )

    rest = now - was * factors[:, None]
    rest *= abs(rest) > 1e-12 * (abs(now) + abs(was)).sum(axis=1, keepdims=True)
    rest[:, 2, 1] *= -1  # YQ > 0 is capacitive
    fixed, fixed_before = (view.field("fixed_load_shares", "bus", 2) for view in (draft.now, draft.was))
    has_records: Bools = np.bincount(at[running], minlength=len(rows)) > 0
    edited = has_records & (fixed != draft.as_it_was("bus", fixed_before))[rows].any(axis=1)
    draft.refuse(
        "loads", "bus", rows[edited], "another fixed share of the loads that it has", "they keep SCALE"
    )
    share = (fixed[rows] * ~has_records[:, None])[:, None]
    for part, new_fields in ((rest * (1 - share), None), (rest * share, {"SCALE": 0})):
        additions = dict(zip(("PL", "QL", "IP", "IQ", "YP", "YQ"), part.reshape(-1, 6).T, strict=True))
        add_at_buses(draft, "load", additions, new_fields)


def write_areas(draft: Draft) -> None:
    def fields(view: View) -> Fields:
        table = np.empty((0, 2)) if view.net.area_schedules is None else view.net.area_schedules
        names = np.array(view.net.area_names[: len(table)], object)
        return {"I": table[:, col.AREA_NUMBER], "PDES": table[:, col.AREA_EXPORT], "NAME": names}

    now, was, numbers = fields(draft.now), fields(draft.was), draft.raw["area"].numbers_or_nan("I")
    if draft.old is not draft.net and all(np.array_equal(now[name], was[name]) for name in now):
        return
    draft.keep("area", kept := np.isin(numbers, now["I"]))
    numbers = np.r_[numbers[kept], new := np.setdiff1d(now["I"], numbers)]
    draft.add("area", len(new))
    rows = np.array([now["I"].tolist().index(number) for number in numbers], np.int64)
    draft.put("area", np.arange(len(rows)), {name: values[rows] for name, values in now.items()})
