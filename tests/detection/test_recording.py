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
        ({"time": [0, 1, 1], "2": [0, 1, 2]}, "no later"),
        ({"time": [0], "2": [0]}, "only one frame"),
        ({"time": [0, 1], "2": [0, "x"]}, "not a finite number"),
    ],
)
def test_bad_recordings(columns, message):
    with pytest.raises(gl.InputError, match=message):
        read_recording(pd.DataFrame(columns))


def test_a_real_export():
    path = shared("systems/pmu/lbnl_upmu_2017-01-10_sag.csv")
    recording = read_recording(path, channels={"L1-Ang [Deg]": 4, "L2-Ang [Deg]": 5})
    assert recording.rate_hz == 120
    assert recording.angles_deg[0] == pytest.approx([113.818695, 353.844940])
