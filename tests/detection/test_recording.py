import json

import numpy as np
import pandas as pd
import pytest

import gridlane as gl
from gridlane.detection import read_recording, simulate_pmus
from support import case, shared


def recorded():
    angles = simulate_pmus(case("case14"), 200, outages={150: 6}, frequency_offset_hz=0.1, threads=1)
    table = pd.DataFrame(angles, columns=[f"bus {bus}" for bus in range(1, 15)])
    table.insert(0, "time", (np.arange(200) / 30).round(3))
    return table.drop(index=[20, 21, 90])


def test_command_on_a_recording(cli, tmp_path):
    recorded().to_csv(tmp_path / "pmu.csv", index=False)
    files = "--plot", tmp_path / "scores.png", "--out", tmp_path / "tables"
    status, out, _ = cli("detect", "case14", tmp_path / "pmu.csv", "--json", "--fit-frames", 100, *files)
    (event,) = json.loads(out)["tables"]["events"]
    assert (status, event["frame"], event["branches"], event["buses"]) == (0, 150, "6", "4 to 5")
    assert (tmp_path / "scores.png").stat().st_size and (tmp_path / "tables" / "events.csv").exists()


def test_command_with_a_channel_map_in_radians(cli, tmp_path):
    table = recorded().set_index("time").apply(np.radians).rename(columns=lambda name: f"SUB{name[4:]}:VPH")
    table.iloc[:, ::-1].to_csv(tmp_path / "pmu.csv")
    pd.DataFrame({"channel": table.columns, "bus": range(1, 15)}).to_csv(tmp_path / "map.csv", index=False)
    status, _, err = cli("detect", "case14", tmp_path / "pmu.csv")
    assert status == 2 and "channel map" in err
    status, out, _ = cli(
        "detect", "case14", tmp_path / "pmu.csv", "--channels", tmp_path / "map.csv", "--radians"
    )
    assert status == 0 and "frame 150: branch 6 (4-5)" in out


def test_command_simulates_places_and_evaluates(cli, tmp_path):
    assert "branch 6 (4-5) out since frame 300" in cli("detect", "case14", "--simulate", "--outage", 6)[1]
    assert "4 PMUs should name" in cli("detect", "case14", "--place", 4)[1]
    status, out, _ = cli(
        "detect", "case14", "--evaluate", "--outage", "3,6", "--json", "--plot", tmp_path / "d.png"
    )
    isolation = json.loads(out)["tables"]["false_isolation"]
    assert status == 0 and [(row["branch"], row["load x 1"]) for row in isolation] == [(3, 0), (6, 0)]
    assert cli("detect", "case14")[0] == 2


def test_headings_give_buses_and_units():
    table = pd.DataFrame({"t": [0, 0.02, 0.06], "va_7 [rad]": np.pi, "12": [1, None, 3], "f 7": 50.0})
    with pytest.warns(gl.InputWarning, match="f 7"):
        recording = read_recording(table)
    assert (recording.pmu_buses.tolist(), recording.rate_hz) == ([7, 12], 50)
    np.testing.assert_allclose(recording.angles_deg, [[180, 1], [180, np.nan], [180, 3]])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"1": [0, 1], "2": [0, 1]}, "no time column"),
        ({"time": [0, 1, 1, 1], "2": [0, 1, 2, 3]}, "no later.*2 of the 4 frames"),
        ({"time": [0, 33, 67], "2": 0}, "time \\(ms\\)"),
        ({"time": [0, 1], "2 angle": 0, "Alder angle": 0}, "'Alder angle' name no bus.*--ignore columns"),
        ({"time": [0, 1], "Bus 2 VA_ANG": 0, "Bus 3 VB_ANG": 0}, "neither phase A"),
        ({"time": [0, 1], "Bus 2 angle": 0, "Bus 2 load angle": -25}, "25 degrees apart"),
        ({"time": [0], "2": [0]}, "only one frame"),
        ({"time": [0, 1], "2": [0, "x"]}, "not a finite number"),
    ],
)
def test_bad_recordings(columns, message):
    with pytest.raises(gl.InputError, match=message):
        read_recording(pd.DataFrame(columns))


@pytest.mark.filterwarnings("ignore:.*no use for")
@pytest.mark.parametrize(
    ("used", "others"),
    [
        (
            "BUS{}_VA_ANG BUS{}_VA_MAG",
            "BUS{}_VB_ANG BUS{}_VB_MAG BUS{}_VC_ANG BUS{}_IA_ANG BUS{}_IB_ANG BUS{}_IC_MAG",
        ),
        ("BUS{}_V1_ANG BUS{}_V1_MAG", "BUS{}_VA_ANG BUS{}_VA_MAG BUS{}_V0_ANG BUS{}_V2_ANG BUS{}_I1_ANG"),
        ("Bus{}:VAPA Bus{}:VAPM", "Bus{}:VBPA Bus{}:VBPM Bus{}:IAPA Bus{}:IAPM"),
        ("Bus{}-L1-Ang Bus{}-L1-Mag", "Bus{}-L2-Ang Bus{}-L2-Mag Bus{}-L3-Ang Bus{}-C1-Ang"),
        (
            "Bus_{}_phase_A_angle Bus_{}_phase_A_voltage_(pu)",
            "Bus_{}_phase_B_angle Bus_{}_phase_B_voltage_(pu)",
        ),
    ],
)
@pytest.mark.parametrize("mapped", [False, True])
def test_one_voltage_is_read_at_each_bus(used, others, mapped):
    values = dict.fromkeys(others.split(), 120.0) | dict(zip(used.split(), (-7.0, 1.02), strict=True))
    buses = {heading.format(bus): (bus, value) for bus in (2, 9) for heading, value in values.items()}
    table = pd.DataFrame({"time": [0, 0.02]} | {heading: value for heading, (_, value) in buses.items()})
    read = read_recording(table, channels={name: bus for name, (bus, _) in buses.items()} if mapped else None)
    assert read.pmu_buses.tolist() == [2, 9] and (read.angles_deg == -7).all() and (read.vm_pu == 1.02).all()


def test_a_name_counts_before_a_number_in_it():
    names = ["BUS1", "BUS10", "BUS2", "Station B", "North 2", *"fghijklmn"]
    net = case("case14").replace(bus_names=names)

    def buses(*headings):
        table = pd.DataFrame({"time": [0, 0.02]} | dict.fromkeys(headings, 1.0))
        return read_recording(table, network=net, unit="deg").pmu_buses.tolist()

    assert buses("BUS2 angle", "bus10_va_ang", "Station B angle", "PMU north 2", "10") == [3, 2, 4, 5, 10]
    with pytest.raises(gl.InputError, match="may mean bus 2, or bus 3"):
        buses("Bus 2 angle")


@pytest.mark.parametrize(
    ("row", "stamp"),
    [(40, 39), (40, 41), (40, 900), (40, -900), (40, None), (0, None), (0, -(10**7)), (99, 10**7), (99, 0)],
)
@pytest.mark.parametrize("dated", [False, True])
def test_a_bad_time_costs_only_its_frame(row, stamp, dated):
    frames = np.arange(100.0)
    frames[row] = np.nan if stamp is None else stamp
    times = pd.Timestamp("2024-05-01") + pd.to_timedelta(frames / 50, "s") if dated else frames / 50
    with pytest.warns(gl.InputWarning, match="left out for that: 1"):
        read = read_recording(pd.DataFrame({"time": times, "2": np.arange(100.0)}))
    kept = np.delete(np.arange(100), row)
    assert read.rate_hz == 50 and read.angles_deg[:, 0].tolist() == kept.tolist()
    np.testing.assert_allclose(read.times_s, (kept - kept[0]) / 50, atol=1e-9)


def test_a_real_export():
    path = shared("systems/pmu/lbnl_upmu_2017-01-10_sag.csv")
    with pytest.warns(gl.InputWarning, match="base kV"):
        recording = read_recording(path, channels={"L1-Ang [Deg]": 4, "L2-Ang [Deg]": 5}, ignore="magnitudes")
    assert recording.rate_hz == 120
    assert recording.angles_deg[0] == pytest.approx([113.818695, 353.844940])
