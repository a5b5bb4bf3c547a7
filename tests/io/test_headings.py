"""Units in headings and cells, rows that are no data, and formulas, in every kind of table."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gridlane as gl
from gridlane.detection import read_recording, simulate_pmus
from gridlane.io.profiles import read_profiles
from gridlane.io.tables import parse_heading, read_table
from gridlane.planning import example
from support import case, shared

pytestmark = pytest.mark.filterwarnings("error::gridlane._base.errors.InputWarning")


@pytest.fixture
def csv(tmp_path):
    def write(text):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return tmp_path / "t.csv"

    return write


@pytest.fixture
def workbook(tmp_path):
    def write(rows, per_cent="", edit=None):
        book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
        for row in rows:
            book.active.append(row)
        for name in per_cent.split():
            book.active[name].number_format = "0.0%"
        book.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in parts.items():
                archive.writestr(name, re.sub(*edit, text) if edit else text)
        return path

    return write


@pytest.mark.parametrize(
    ("text", "name", "element", "unit"),
    [
        ("P max (kW)", "pmax", None, "kW"),
        ("pmaxkw", "pmax", None, "kW"),
        ("p_min", "pmin", None, None),
        ("Q / kvar", "q", None, "kvar"),
        ("Length in miles", "length", None, "mi"),
        ("R [Ω/km]", "r", None, "ohm/km"),
        ("cost_per_mwh", "cost", None, "$/MWh"),
        ("230 kV Bus 17 angle", "busangle", 17, None),
        ("Bus 17 (13.8 kV)", "bus", 17, None),
        ("Bus 17 kV", "bus", 17, "kV"),
        ("Ch3_Node17_AngDeg", "chnodeang", 17, "deg"),
        ("PMU 17", "pmu", None, None),
        ("va_17", "va", 17, None),
        ("gen_p_mw_2", "genp", 2, "MW"),
    ],
)
def test_a_heading_has_a_name_an_element_and_a_unit(text, name, element, unit):
    heading = parse_heading(text)
    assert (heading.name, heading.element, heading.unit and heading.unit.symbol) == (name, element, unit)


@pytest.mark.parametrize(
    ("text", "names", "expected"),
    [
        ("bus,P (W)\n1,2500000\n", ["p_mw"], [2.5]),
        ("bus,P\n-,kW\n1,250\n2,5\n", ["p_mw"], [0.25, 0.005]),
        ("bus,P\n1,250 kW\n2,2MW\n", ["p_mw"], [0.25, 2]),
        ("bus,error_mvar,error_kw\n1,9,250\n", ["error_mw"], [0.25]),
        ("bus,Cost (ct/kWh)\n1,4\n", ["cost_per_mwh", "cost"], [40]),
        ("bus,cost\n1,$15\n2,12\n", ["cost_per_mwh", "cost"], [15, 12]),
        ("bus;scale\n1;80,5 %\n2;1\n", ["scale"], [0.805, 1]),
        ("bus,scale (%)\n1,80%\n2,110\n", ["scale"], [0.8, 1.1]),
    ],
)
def test_a_stated_unit_is_applied(csv, text, names, expected):
    assert_allclose(read_table(csv(text)).quantity(*names), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus,P (kVA)\n1,2\n", "is in kVA"),
        ("bus,p_mvar\n1,2\n", "is in MVAr"),
        ("bus,P (hp)\n1,2\n", "says 'hp'"),
        ("bus,p_mw (%)\n1,2\n", "two units"),
        ("bus,p_mw\n1,20%\n", "line 2.*is in %"),
        ("bus,p_mw,p_kw\n1,2,3\n", "has both"),
        ("bus,p\n1,2 kW\n2,3\n", "line 3.*has no unit"),
        ("bus,p\n1,2\n", "no column 'p_mw'"),
    ],
)
def test_or_else_it_is_refused(csv, text, message):
    with pytest.raises(gl.InputError, match=message):
        read_table(csv(text)).quantity("p_mw")


def test_cells_formatted_as_per_cent_are_scaled_once(workbook):
    for heading in "scale", "scale (%)":
        path = workbook([["hour", heading], [0, 0.8], [1, 0.01125]], per_cent="B2 B3")
        assert_allclose(read_table(path).quantity("scale"), [0.8, 0.01125])


def test_formulas(workbook):
    rows = [["bus", "p_mw", "note"], [1, 2, "=A2"], [2, "=B2*2", "x"]]
    as_zero = r"<v ?/>|<v></v>", "<v>0</v>"
    for edit in None, as_zero:
        table = read_table(workbook(rows, edit=edit))
        assert table.integers("bus").tolist() == [1, 2]
        with pytest.raises(gl.InputError, match="cell B3 is a formula with no stored value"):
            table.quantity("p_mw", missing=True)
    with pytest.raises(gl.InputError, match="cell C2 is a formula"):
        table.text("note")
    assert read_table(workbook(rows, edit=(as_zero[0], "<v>4</v>"))).numbers("p_mw").tolist() == [2, 4]


NAMED = "unit,a,b\nElm,10,3\nOak,20,4\nAsh,33,8\n"
TIMED = "hour,a,b\n0,10,3\n1,20,4\n2,33,8\n"


@pytest.mark.parametrize(
    "text",
    [
        *(
            NAMED + foot
            for foot in ("TOTAL:,63,15", "Moyenne,21,5", "All sites,63,15", ",63,15", "合计,63,15")
        ),
        NAMED + "Min,10,3\nMax,33,8\nMedian,20,4\nStd dev,11.53,2.65\nSource: annual report,,",
        NAMED.replace("Ash", "Subtotal east,30,7\nAsh"),
        NAMED.replace("Elm", "Total,63,15\nElm"),
        NAMED.replace("Ash", "unit,a,b\nAsh"),
        *(TIMED + foot for foot in ("Daily peak,1,1", "Yhteensä,63,15", "Exported by the meter,,")),
    ],
)
def test_rows_that_are_no_data_are_left_out(csv, text):
    with pytest.warns(gl.InputWarning, match=r"line \d.*left out"):
        assert read_table(csv(text)).numbers("a").tolist() == [10, 20, 33]


@pytest.mark.parametrize(
    "foot", ["Peak,40,9", "Minimum,5,1", "Total Energies,7,7", "Media Park,9,1", "Fir,21,5"]
)
def test_rows_that_only_sound_like_summaries_stay(csv, foot):
    assert len(read_table(csv(NAMED + foot))) == 4


def test_a_name_among_numbers_stays_if_its_row_is_described_like_the_others(csv):
    assert len(read_table(csv("node,kind,kva\n1,load,5\n2,load,7\nPeak Road,substation,0\n"))) == 3


def test_an_average_that_is_none_stays_with_a_warning(csv):
    with pytest.warns(gl.InputWarning, match="is not the mean of the other rows"):
        assert len(read_table(csv(NAMED + "Average,90,1"))) == 4


def test_an_average_is_no_unit_of_a_dea(csv):
    table = pd.read_csv(csv(NAMED + "Mean,21,5"), index_col=0)
    with pytest.warns(gl.InputWarning, match="left out"):
        assert gl.dea(table[["a"]], table["b"]).units == ("Elm", "Oak", "Ash")


def test_a_profile_in_other_units(csv):
    net = case("case14")
    plain = read_profiles(csv("hour,gen_scale,p_9,q_9,gen_1\n0,0.9,20,5,30\n"), net).inputs
    text = "Time (h),Gen scale [%],Load bus 9 (kW),Bus 9 (kvar),Gen bus 2 (W),Total\n0,90,2e4,5e3,3e7,2e4\n"
    with pytest.warns(gl.InputWarning, match="'Total' sums up"):
        found = read_profiles(csv(text), net).inputs
    for name, values in plain.items():
        assert_allclose(found[name], values)
    for heading in "9 (pu)", "9 (MVA)", "p_9 (MVAr)", "gen_1 (%)", "load_scale (MW)":
        with pytest.raises(gl.InputError, match="can be converted"):
            read_profiles(csv(f"hour,{heading}\n0,1\n"), net)


def test_an_area_in_other_units():
    tables = {name: pd.DataFrame(table) for name, table in example.tables().items()}
    plain = gl.load_area(tables, voltage_kv=20)
    for name, column, heading, factor in (
        ("corridors", "length_km", "Length (m)", 1000),
        ("nodes", "max_peak_kva", "Max peak (MVA)", 1e-3),
        ("conductors", "r_ohm_per_km", "R (ohm/mile)", 1.609344),
        ("conductors", "cost_per_km", "Cost (k€/km)", 1e-3),
        ("conductors", "ampacity_a", "Ampacity [kA]", 1e-3),
    ):
        tables[name][heading] = tables[name].pop(column) * factor
    tables["corridors"]["from_node"] = tables["corridors"]["from_node"].str.upper()
    area = gl.load_area(tables, voltage_kv=20)
    assert_allclose(area.corridor_ends, plain.corridor_ends)
    for field in "length_km", "max_peak_kva", "impedance_ohm_per_km", "cost_per_km", "ampacity_a":
        assert_allclose(getattr(area, field), getattr(plain, field))


RTS = case("case24_ieee_rts")
SECONDS = np.arange(4) / 50


def test_magnitudes_in_any_unit():
    sag = np.array([1.02, 1.02, 0.6, 1.02])
    columns = {"Sample": range(4), "t [us]": 1e6 * SECONDS + 7e8}
    for bus, unit, base in (1, "", 1), (2, " (kV)", 138), (11, " [V]", 230e3 / 3**0.5), (12, " (%)", 100):
        columns |= {f"PMU{bus + 1} Bus {bus} Voltage{unit}": sag * base, f"PMU{bus + 1} Bus {bus} Angle": bus}
    table = pd.DataFrame(columns | {"Bus 3 angle": 3})
    recording = read_recording(table, network=RTS, unit="deg")
    assert (recording.pmu_buses.tolist(), recording.rate_hz) == ([1, 2, 11, 12, 3], 50)
    assert_allclose(recording.angles_deg[0], recording.pmu_buses)
    assert_allclose(recording.vm_pu, np.column_stack([sag] * 4 + [np.nan * sag]))
    with pytest.raises(gl.InputError, match=r"base kV.*--ignore magnitudes"):
        read_recording(table)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"time": SECONDS, "Bus 1 voltage": 1.0}, {}, "magnitudes, not angles"),
        ({"time": SECONDS, "Bus 1 current angle": 1.0}, {}, "channel map"),
        ({"time": SECONDS, "1 [deg]": 1.0}, {"unit": "rad"}, "is in deg, but rad"),
        ({"time (ticks)": SECONDS, "1": 1.0}, {}, "says 'ticks'"),
        ({"frame": range(4), "1": 1.0}, {}, "counts frames"),
        (
            {"time": SECONDS, "x": 1.0, "y (kV)": 20.0},
            {"channels": {"x": 1, "y (kV)": 1}},
            "the 138 kV of bus 1",
        ),
    ],
)
def test_recordings_that_are_refused(columns, options, message):
    with pytest.raises(gl.InputError, match=message):
        read_recording(pd.DataFrame(columns), network=RTS, **options)


def test_radians_without_a_label():
    angles = simulate_pmus(RTS, 4, [1, 6, 22], threads=1)
    table = pd.DataFrame(angles, pd.Index(range(4), name="frame"), [1, 6, 22])
    assert_allclose(read_recording(table, network=RTS, rate_hz=50).times_s, SECONDS)
    assert_allclose(read_recording(table, network=RTS, rate_hz=50).angles_deg, angles)
    with pytest.warns(gl.InputWarning, match="radians"):
        assert_allclose(read_recording(np.radians(table), network=RTS, rate_hz=50).angles_deg, angles)
    with pytest.warns(gl.InputWarning, match="radians"):
        wrapping = read_recording(pd.DataFrame({"t": SECONDS, "1": [3.1, 3.13, -3.12, -3.09]}))
    assert wrapping.angles_deg[0, 0] == pytest.approx(np.degrees(3.1))


def test_the_magnitudes_of_a_real_export():
    path, bus = shared("systems/pmu/lbnl_upmu_2017-01-10_sag.csv"), RTS.bus.copy()
    bus[:, 9] = 0.48
    recording = read_recording(path, channels={"L1-Ang [Deg]": 4}, network=RTS.replace(bus=bus))
    assert_allclose(recording.vm_pu[:, 0], pd.read_csv(path)["L1-Mag [Vrms]"] / (480 / 3**0.5))
