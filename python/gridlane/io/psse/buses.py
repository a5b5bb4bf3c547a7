"""The bus table of a RAW file, with its loads and shunts."""

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane.io.psse.contents import Omissions, RawFile
from gridlane.io.psse.records import Records
from gridlane.network import columns as col
from gridlane.network.validation import BusLookup


class Buses:
    def __init__(self, records: Records) -> None:
        if not records:
            raise InputError("it has no bus data")
        numbers = abs(records.numbers("I"))
        records.refuse((numbers % 1 != 0) | (numbers > 1e14), "I", "but must be a whole number below 1e14")
        repeated = np.ones(len(numbers), bool)
        repeated[np.unique(numbers, return_index=True)[1]] = False
        records.refuse(repeated, "I", "which is the number of an earlier bus")

        self.names = records.text("NAME")
        self.table = np.zeros((len(records), col.VMIN + 1))
        self.table[:, col.BUS_I] = numbers
        self.table[:, col.BUS_TYPE] = abs(records.numbers("IDE", 1))
        records.refuse(~np.isin(self.table[:, col.BUS_TYPE], range(1, 5)), "IDE", "but must be from 1 to 4")
        for column, name, default in [
            *[(col.GS, "GL", 0), (col.BS, "BL", 0), (col.BUS_AREA, "AREA", 1), (col.ZONE, "ZONE", 1)],
            *[(col.VM, "VM", 1), (col.VA, "VA", 0), (col.BASE_KV, "BASKV", 0)],
        ]:
            self.table[:, column] = records.numbers(name, default)
        self.table.T[[col.VMIN, col.VMAX]] = records.limits("NVLO", 0.9), records.limits("NVHI", 1.1)
        self.lookup = BusLookup(self.table)

    def rows(self, records: Records, name: str) -> Ints:
        """Of the buses in this field. A minus sign only marks a branch's metered end."""
        rows, unknown = self.lookup.find(abs(records.numbers(name)))
        records.refuse(unknown, name, "which is not in the bus data")
        return rows

    def numbers(self, records: Records, name: str) -> Floats:
        return self.table[self.rows(records, name), col.BUS_I]

    def first_spare_number(self) -> int:
        """For buses that the file does not have: 1001 if its own end below 1000."""
        return 10 ** len(str(int(self.table[:, col.BUS_I].max()))) + 1

    def usable(self, numbers: Floats) -> Bools:
        """Which of these buses exist and are not of the isolated type."""
        rows, unknown = self.lookup.find(numbers)
        return ~unknown & (self.table[rows, col.BUS_TYPE] != col.ISOLATED)

    def stored_voltage(self) -> Complexes:
        vm_pu = self.table[:, col.VM]
        return np.where((vm_pu > 0.5) & (vm_pu < 1.5), vm_pu, 1) * np.exp(
            1j * np.radians(self.table[:, col.VA])
        )

    def totals(self, records: Records, *values: Floats) -> Floats:
        """(buses, values): sums over the records that are in service."""
        rows, used = self.rows(records, "I"), records.in_service()
        return np.column_stack([np.bincount(rows, value * used, len(self.table)) for value in values]).astype(
            float
        )


def add_shunts(raw: RawFile, buses: Buses) -> None:
    fixed, switched = raw["fixed shunt"], raw["switched shunt"]
    buses.table[:, [col.GS, col.BS]] += buses.totals(fixed, fixed.numbers("GL", 0), fixed.numbers("BL", 0))
    buses.table[:, [col.BS]] += buses.totals(switched, switched.numbers("BINIT", 0))


def load_records(raw: RawFile) -> Records:
    """Version 23 has the loads in its bus records."""
    if "PL" not in (buses := raw["bus"]).layout:
        return raw["load"]
    return buses.where((buses.numbers("PL", 0) != 0) | (buses.numbers("QL", 0) != 0))


def load_parts(loads: Records) -> Floats:
    """(3, 2, loads): the MW and Mvar at 1 p.u. of constant power, current and admittance."""
    generating = loads.numbers("DGENF", 0) != 0
    power = [loads.numbers(f"{part}L", 0) - generating * loads.numbers(f"DGEN{part}", 0) for part in "PQ"]
    current = [loads.numbers("IP", 0), loads.numbers("IQ", 0)]
    return np.array(
        [power, current, [loads.numbers("YP", 0), -loads.numbers("YQ", 0)]]
    )  # YQ > 0 is capacitive


def add_loads(raw: RawFile, buses: Buses, omissions: Omissions) -> Floats:
    """Sets PD and QD, and returns the `load_shares`."""
    loads = load_records(raw)
    power, current, admittance = (buses.totals(loads, *part) for part in load_parts(loads))

    # Parts that cancel at 1 p.u. have no shares. The admittance part is then a shunt.
    least = 1e-9 * (abs(current) + abs(admittance))
    as_shunt = admittance * (abs(power + current + admittance) <= least)
    buses.table[:, [col.GS, col.BS]] += as_shunt * [1, -1]
    admittance -= as_shunt
    total = buses.table[:, [col.PD, col.QD]] = power + current + admittance
    cancels = abs(total) <= least
    lost = (cancels & (current != 0)).any(1)
    what = "buses whose constant-current load is cancelled by constant power"
    omissions.add(what, "both left out", raw["bus"], lost, current[:, 0], kind="loads")
    return np.hstack([current, admittance]) / np.tile(np.where(cancels, np.inf, total), 2)


def fixed_load_shares(raw: RawFile, buses: Buses) -> Floats:
    """The shares of PD and QD that belong to loads with SCALE = 0."""
    loads = load_records(raw)
    if not (is_fixed := loads.numbers_or_nan("SCALE", 1) == 0).any():
        return np.zeros((len(buses.table), 2))
    fixed = buses.totals(loads, *load_parts(loads).sum(0) * is_fixed)
    return np.nan_to_num(fixed / buses.table[:, [col.PD, col.QD]], posinf=0, neginf=0)


def emergency_limits(records: Records) -> Floats:
    """Zero for a record without any voltage limit, as before version 33."""
    stated = [
        bool(normal or high) for normal, high in zip(*map(records.fields, ("NVHI", "EVHI")), strict=True)
    ]
    limits = np.array([records.limits("EVLO", 0.9), records.limits("EVHI", 1.1)])
    return (limits.clip(-9999, 9999) * stated).T
