"""The generator records, and the rules for which units hold which voltage."""

import numpy as np

from gridlane._base.types import Floats, Ints
from gridlane.io.psse.buses import Buses
from gridlane.io.psse.contents import Omissions, RawFile
from gridlane.io.psse.groups import leaders
from gridlane.io.psse.records import Records
from gridlane.io.psse.units import Units
from gridlane.network import columns as col

_LIMITS_FROM_POWER_FACTOR, _FIXED_POWER_FACTOR, _INFEED = 2, 3, 4
_LIMITS = [col.QMIN, col.QMAX]


def _apply_modes(records: Records, gen: Floats) -> None:
    """A renewable machine may have its reactive limits or output set by WPF. An infeed machine keeps QG."""
    mode = records.numbers("WMOD", 0)
    gen[np.ix_(mode == _INFEED, _LIMITS)] = gen[mode == _INFEED, col.QG, None]
    if not (by_factor := (mode == _LIMITS_FROM_POWER_FACTOR) | (mode == _FIXED_POWER_FACTOR)).any():
        return
    chosen, fixed = records.where(by_factor), mode[by_factor] == _FIXED_POWER_FACTOR
    factor = chosen.numbers("WPF", 1)
    chosen.refuse((factor == 0) | (abs(factor) > 1), "WPF", "but must be a power factor")
    q_mvar = gen[by_factor, col.PG] * np.sqrt(1 - factor**2) / factor
    gen[by_factor, col.QMAX] = np.where(fixed, q_mvar, abs(q_mvar))
    gen[by_factor, col.QMIN] = np.where(fixed, q_mvar, -abs(q_mvar))


def _bare_swing_units(raw: RawFile, buses: Buses, machine_rows: Ints) -> Units:
    """A swing bus needs no generator record."""
    bare = buses.table[:, col.BUS_TYPE] == col.REF
    bare[machine_rows] = False
    bus = buses.table[bare]
    units = Units.fixed(raw["bus"].where(bare), bus[:, col.BUS_I], 0, 0)
    units.table[:, [col.QMAX, col.PMAX]], units.table[:, [col.QMIN, col.PMIN]] = np.inf, -np.inf
    units.table[:, col.VG] = np.where(bus[:, col.VM] > 0, bus[:, col.VM], 1)
    units.table[:, col.MBASE], units.roles[:], units.names[:] = raw.base_mva, 0, ""
    return units


def machines(raw: RawFile, buses: Buses, omissions: Omissions) -> Units:
    records, kinds = raw["generator"], buses.table[:, col.BUS_TYPE]
    rows = buses.rows(records, "I")
    units = Units.fixed(records, buses.table[rows, col.BUS_I], 0, 0)
    units.identifiers[:], gen = records.identifiers(), units.table
    for column, name, default in [
        *[(col.PG, "PG", 0), (col.QG, "QG", 0), (col.QMAX, "QT", 9999), (col.QMIN, "QB", -9999)],
        *[
            (col.VG, "VS", 1),
            (col.MBASE, "MBASE", raw.base_mva),
            (col.PMAX, "PT", 9999),
            (col.PMIN, "PB", -9999),
        ],
    ]:
        gen[:, column] = (records.limits if name in ("QT", "QB", "PT", "PB") else records.numbers)(
            name, default
        )
    _apply_modes(records, gen)
    running, p_mw = records.in_service(), gen[:, col.PG]
    omissions.add("machines at type 1 buses", "not running", records, running & (kinds[rows] == col.PQ), p_mw)
    gen[:, col.GEN_STATUS] = running = running & (kinds[rows] != col.PQ)
    crossed = running & (gen[:, col.QMAX] < gen[:, col.QMIN])
    omissions.add("machines with QT below QB", "limits swapped", records, crossed, p_mw)
    gen[:, _LIMITS] = np.sort(gen[:, _LIMITS])

    fixed = (gen[:, col.QMAX] == gen[:, col.QMIN]) & (kinds[rows] != col.REF)
    gen[fixed, col.QG], units.roles[~fixed] = gen[fixed, col.QMAX], 0
    holds = running & ~fixed & (kinds[rows] != col.ISOLATED)
    records.refuse(holds & (gen[:, col.VG] <= 0), "VS", "but must be positive")
    gen[fixed & (gen[:, col.VG] <= 0), col.VG] = 1

    # A machine holds its own bus unless it stands on a PV bus and IREG names another of type 1 or 2.
    target = abs(records.numbers("IREG", 0))
    target_rows, unknown = buses.lookup.find(target)
    lost = holds & unknown & (target != 0)
    omissions.add("machines that regulate a bus that does not exist", "they hold their own", records, lost)
    remote = ~unknown & (target_rows != rows) & (kinds[rows] == col.PV) & (kinds[target_rows] <= col.PV)
    # RMPCT is the share of a whole plant, which each of its machines repeats.
    in_plant = np.bincount(rows[holds], minlength=len(kinds)).clip(min=1)[rows]
    units.regulation.T[:] = target * (remote & ~fixed), records.numbers("RMPCT", 100).clip(min=0) / in_plant

    if droops := raw["voltage droop"]:
        names = {*droops.where(droops.in_service()).text("NAME")} - {""}
        drooping = holds & np.array([name in names for name in records.text("DROOPNAME")], bool)
        omissions.add(
            "machines under voltage droop control", "they hold VS", records, drooping, p_mw, kind="droop"
        )
    return Units.joined([units, _bare_swing_units(raw, buses, rows)])


def settle_regulation(units: Units, buses: Buses, ties: Floats) -> int:
    """Gives one set-point to the units that hold one voltage, and sets the types of their buses.

    `ties` has the ends of the closed branches without impedance. Returns how many units had to yield.
    """
    gen, kinds, numbers = units.table, buses.table[:, col.BUS_TYPE], buses.table[:, col.BUS_I]
    rows, targets = buses.lookup.find(gen[:, col.GEN_BUS])[0], units.regulation[:, col.REGULATED_BUS]
    running = (gen[:, col.GEN_STATUS] > 0) & (kinds[rows] != col.ISOLATED)
    holds, wanted = running & (units.roles != col.FIXED_INJECTION), gen[:, col.VG].copy()
    is_device = units.origins != ""

    kinds[rows[running & (kinds[rows] == col.PV)]] = col.PQ
    kinds[rows[holds & (kinds[rows] == col.PQ)]] = col.PV
    units.roles[running & ~is_device & (kinds[rows] == col.PQ)] = 0  # it may share the slack
    if not len(ties) and not (holds & is_device).any():
        return 0

    # The units of a bus act as one, and a device follows those that are there before it.
    first_at: dict[int, int] = {}
    for unit in np.flatnonzero(holds).tolist():
        first = first_at.setdefault(rows[unit], unit)
        if is_device[unit] and first != unit:
            targets[unit], gen[unit, col.VG] = targets[first], gen[first, col.VG]

    held = np.where(targets == 0, rows, buses.lookup.find(targets)[0])
    tied_to, stored = leaders(len(kinds), buses.lookup.find(ties)[0].tolist()), buses.table[:, col.VM]
    groups: dict[int, list[int]] = {}
    for unit in np.flatnonzero(holds).tolist():
        groups.setdefault(tied_to[held[unit]], []).append(unit)
    for group in groups.values():
        if len(group) == 1 or not (is_device[group].any() or np.ptp(held[group])):
            continue
        lead = min(
            group,
            key=lambda k: (kinds[rows[k]] != col.REF, is_device[k], abs(gen[k, col.VG] - stored[held[k]])),
        )
        if kinds[rows[lead]] == col.REF:  # none can hold a swing bus from afar
            targets[group] = 0
            group = [unit for unit in group if tied_to[rows[unit]] == tied_to[rows[lead]]]
        elif targets[group].any():
            targets[group] = np.where(rows[group] == held[lead], 0, numbers[held[lead]])
        gen[group, col.VG] = gen[lead, col.VG]
    return int(np.count_nonzero(abs(gen[:, col.VG] - wanted) > 1e-4))
