"""From a RAW file's records to a network."""

import numpy as np

from gridlane._types import Floats, Ints
from gridlane.errors import warn
from gridlane.io.psse import branches, dc
from gridlane.io.psse.buses import Buses, add_loads, add_shunts
from gridlane.io.psse.records import Records
from gridlane.io.psse.sections import RawFile, parse
from gridlane.io.text import as_utf8
from gridlane.network import Network
from gridlane.network import columns as col

_LIMITS_FROM_POWER_FACTOR, _FIXED_POWER_FACTOR = 2, 3


def _apply_power_factors(records: Records, gen: Floats, bus: Floats, rows: Ints) -> None:
    """Renewable machines may have their reactive limits, or their output, set by WPF."""
    mode = records.numbers("WMOD", 0)
    by_factor = np.flatnonzero((mode == _LIMITS_FROM_POWER_FACTOR) | (mode == _FIXED_POWER_FACTOR))
    machines, fixed = records.subset(by_factor), mode[by_factor] == _FIXED_POWER_FACTOR
    factor = machines.numbers("WPF", 1)
    machines.refuse((factor == 0) | (abs(factor) > 1), "WPF", "but must be a power factor")
    q_mvar = gen[by_factor, col.PG] * np.sqrt(1 - factor**2) / factor
    gen[by_factor, col.QMAX] = np.where(fixed, q_mvar, abs(q_mvar))
    gen[by_factor, col.QMIN] = np.where(fixed, q_mvar, -abs(q_mvar))
    gen[by_factor[fixed], col.QG] = q_mvar[fixed]
    regulating = (gen[:, col.GEN_STATUS] > 0) & (mode != _FIXED_POWER_FACTOR)
    unheld = np.setdiff1d(rows[by_factor[fixed]], rows[regulating])
    bus[unheld[bus[unheld, col.BUS_TYPE] == col.PV], col.BUS_TYPE] = col.PQ


def _generators(raw: RawFile, buses: Buses, omissions: list[str]) -> tuple[Floats, Floats | None]:
    """The generator table and the `regulation`."""
    records, kinds = raw["generator"], buses.table[:, col.BUS_TYPE]
    rows = buses.rows(records, "I")
    defaults = {"PG": 0, "QG": 0, "QT": 9999, "QB": -9999, "VS": 1, "MBASE": raw.base_mva}
    gen = np.column_stack(
        [
            buses.table[rows, col.BUS_I],
            *(records.numbers(name, default) for name, default in defaults.items()),
            records.in_service(),
            records.numbers("PT", 9999),
            records.numbers("PB", -9999),
        ]
    )
    _apply_power_factors(records, gen, buses.table, rows)
    running = gen[:, col.GEN_STATUS] > 0
    holds = running & np.isin(kinds[rows], (col.PV, col.REF))
    records.refuse(holds & (gen[:, col.VG] <= 0), "VS", "but must be positive")

    # A machine holds its own bus unless it stands on a PV bus and IREG names another of type 1 or 2.
    target = abs(records.numbers("IREG", 0))
    target_rows, unknown = buses.lookup.find(target)
    if lost := np.count_nonzero(holds & unknown & (target != 0)):
        omissions.append(f"regulation of buses that do not exist ({lost}; the generator holds its own)")
    remote = ~unknown & (target_rows != rows) & (kinds[rows] == col.PV) & (kinds[target_rows] <= col.PV)
    regulation = np.column_stack([target * remote, records.numbers("RMPCT", 100).clip(min=0)])
    # RMPCT is the share of a whole plant, which each of its machines repeats.
    regulation[:, col.REACTIVE_WEIGHT] /= np.bincount(rows[running], minlength=len(kinds)).clip(min=1)[rows]

    # A swing bus needs no generator record.
    bare = np.setdiff1d(np.flatnonzero(kinds == col.REF), rows)
    added = np.tile([0, 0, 0, np.inf, -np.inf, 1, raw.base_mva, 1, np.inf, -np.inf], (len(bare), 1))
    added[:, col.GEN_BUS] = buses.table[bare, col.BUS_I]
    added[:, col.VG] = np.where(buses.table[bare, col.VM] > 0, buses.table[bare, col.VM], 1)
    return np.vstack([gen, added]), np.pad(regulation, ((0, len(bare)), (0, 0))) if remote.any() else None


def _not_modelled(raw: RawFile) -> list[str]:
    controls = sum(np.count_nonzero(raw[f"winding {k}"].numbers("COD", 0) > 0) for k in (1, 2, 3))
    shunts = raw["switched shunt"]
    switching = np.count_nonzero(shunts.in_service() & (shunts.numbers("MODSW", 1) != 0))
    counts = {
        "transformer controls ({}, held at their stored taps)": controls,
        "shunt switching ({}, held at their stored values)": switching,
        "multi-terminal DC lines ({}, left out)": raw["multi-terminal DC"].in_service().sum(),
        "FACTS devices ({}, left out)": raw["FACTS device"].in_service().sum(),
        "GNE devices ({}, left out)": len(raw["GNE device"]),
        "induction machines ({}, left out)": raw["induction machine"].in_service().sum(),
        "DC converter controls ({} lines, at their scheduled power)": sum(
            np.count_nonzero(raw[section].numbers("MDC", 0)) for section in ("two-terminal DC", "VSC DC")
        ),
        "substation nodes and switches (each bus stays whole)": len(raw["substation"]),
    }
    return [text.format(count) for text, count in counts.items() if count]


def read_raw(data: bytes, name: str) -> Network:
    raw = parse(as_utf8(data).decode())
    omissions = _not_modelled(raw)
    with np.errstate(all="ignore"):  # every form is computed for every record, and then one is chosen
        buses = Buses(raw["bus"])
        add_shunts(raw, buses)
        load_shares = add_loads(raw, buses, omissions)
        gen, regulation = _generators(raw, buses, omissions)
        transformers, stars, star_names = branches.transformers(raw, buses)
        groups = [
            branches.lines(raw["branch"], buses),
            branches.lines(raw["switching device"], buses),
            transformers,
        ]
        net = Network(
            raw.base_mva,
            np.vstack([buses.table, stars]),
            gen,
            np.vstack([group.table for group in groups]),
            name=name,
            bus_names=(*buses.names, *star_names),
            load_shares=np.pad(load_shares, ((0, len(stars)), (0, 0))),
            regulation=regulation,
            branch_shunts=np.vstack([group.shunts for group in groups]),
        )
        net = dc.with_vsc_lines(dc.with_two_terminal_lines(net, raw, buses), raw, buses)
    if omissions:
        warn(f"{name}: not modelled: {'; '.join(omissions)}")
    return net
