"""Branches and generators by name and identifier: in calls, in edits and in saved cases."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gridlane as gl
from gridlane.network import columns as col
from networks import edited, outage_rows

DATA = Path(__file__).parent / "data"


def named(outages):
    return [(outage.name, outage) for outage in outages]


@pytest.mark.filterwarnings("ignore::gridlane.InputWarning")
@pytest.mark.parametrize("way", [".m", ".mat", "pickle", "dict"])
def test_names_and_controls_survive_storing(way, devices, tmp_path):
    if way == "pickle":
        again = pickle.loads(pickle.dumps(devices))
    elif way == "dict":
        again = gl.Network.from_matpower(devices.to_matpower())
    else:
        gl.save(devices, tmp_path / f"saved{way}")
        again = gl.load(tmp_path / f"saved{way}")
    for key, value in devices.to_matpower().items():
        np.testing.assert_array_equal(again.to_matpower()[key], value, key)
    assert named(gl.load_outages(DATA / "devices.con", again)) == named(
        gl.load_outages(DATA / "devices.con", devices)
    )


def test_identifiers_follow_edits(meshed):
    edited = meshed.replace(branch=meshed.branch[[3, 1, 0]], gen=meshed.gen[::-1]).with_generators([2])
    assert edited.unit_ids == ("B", "A", "1", "1")
    assert outage_rows(gl.contingency_analysis(edited, generators=["2:A", "2:1"]).outages) == [
        ([], [1]),
        ([], [3]),
    ]
    assert edited.circuit_ids[1] == "1"


def test_outages_by_name_in_python(meshed, devices):
    study = gl.contingency_analysis(
        meshed,
        branches=["2-1:2", ("2-3", 2), "bank", "1", "1-2 ckt 1"],
        generators=np.array(["2:a", "bus 2 unit B"]),
        outages=[gl.Outage(("1-2-3",), ("1",), name="MIXED")],
    )
    assert [branches for branches, _ in outage_rows(study.outages)[:5]] == [[3], [1, 2], [4, 5, 6], [1], [0]]
    assert outage_rows(study.outages)[5:] == [([], [1]), ([], [2]), ([4, 5, 6], [1])]
    assert study.table.outage[[0, 5]].tolist() == [
        "branch 3 (1-2 ckt 2) 'BUS 1 - BUS 2'",
        "generator 1 (bus 2 unit A) 'BUS 2'",
    ]
    assert outage_rows(gl.contingency_analysis(devices, branches="COAST", generators="LINK").outages) == [
        ([0], []),
        ([], [2, 3]),
    ]
    assert not devices.without(branches=pd.Series(["VALLEY"])).branch_in_service[1]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("1-2", r"any of 1-2:1 \(row 0\), 1-2:2"),
        ("BANC", "did you mean 'BANK'"),
        ("1-7:1", "there is no bus 7"),
    ],
)
def test_a_name_that_is_not_one_element_is_refused(name, message, meshed):
    with pytest.raises(gl.InputError, match=message):
        gl.contingency_analysis(meshed, branches=[name])


def test_identifiers_label_the_inputs_of_rows_and_the_columns_of_a_profile(meshed):
    from gridlane.io.profiles import read_profiles

    labelled = {
        "branch_in_service": pd.DataFrame({"2-1:2": [True, False]}),
        "gen_p_mw": pd.DataFrame({"2:b": [5, 9]}),
    }
    inputs, _ = read_profiles(
        pd.DataFrame({"2-1:2 status": [1, 0], "2:B MW": [5, 9]}),
        meshed,
        ["load_p_mw", "load_q_mvar", *labelled],
    )
    expected = gl.power_flow(edited(meshed.without(branches=[3]), "gen", 2, col.PG, 9)).voltage
    for given in (labelled, inputs):
        assert_allclose(gl.power_flow_batch(meshed, **given).voltage[1], expected, atol=1e-7)
    with pytest.raises(gl.InputError, match="1-2"):
        gl.power_flow_batch(meshed, branch_in_service=pd.DataFrame({"1-2": [False]}))
