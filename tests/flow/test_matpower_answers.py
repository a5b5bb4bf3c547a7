"""Against MATPOWER 8.1's answers."""

import numpy as np
import pandas as pd
import pytest

import gridlane as gl
from networks import assert_limits_hold
from support import SHARED, case, shared

CASES = sorted(path.name.split(".")[0] for path in (SHARED / "reference/pf").glob("*.csv*"))


def assert_agrees(flow, path):
    expected = pd.read_csv(path).set_index("bus").loc[flow.network.bus_ids]
    assert flow.converged
    assert np.abs(flow.vm_pu - expected["vm"]).max() < 1e-6
    assert np.abs((flow.va_deg - expected["va_deg"] + 180) % 360 - 180).max() < 1e-4


@pytest.mark.parametrize("name", CASES)
def test_standard_case(name):
    summary = pd.read_csv(shared("reference/pf_summary.csv"), index_col="case").loc[name]
    for start in ("auto", "flat"):
        flow = gl.power_flow(case(name), start=start)
        assert_agrees(flow, next(shared("reference/pf").glob(f"{name}.csv*")))
        assert flow.loss_mw == pytest.approx(summary["loss_mw"], rel=1e-6, abs=1e-5)
        slack = np.isin(flow.gen["bus"], flow.reference_buses)
        assert flow.gen_p_mw[slack].sum() == pytest.approx(summary["slack_p_mw"], abs=1e-3)


@pytest.mark.parametrize(
    "file",
    [
        *("case39", "case57", "case118", "case1354pegase", "case2869pegase"),
        *("case14_slack_unlimited", "case_ieee30_slack_unlimited", "case300_slack_unlimited"),
    ],
)
def test_reactive_limits(file):
    path = shared(f"reference/pf_qlim/{file}.csv")
    assert_agrees(gl.power_flow(case(file.removesuffix("_slack_unlimited")), q_limits=True), path)


@pytest.mark.parametrize("name", ["case2383wp", "case_ACTIVSg2000", "case9241pegase", "case_ACTIVSg10k"])
def test_limits_are_consistent_where_matpower_never_releases(name):
    flow = gl.power_flow(case(name), q_limits=True)
    assert flow.gen_q_limit.any()
    assert_limits_hold(flow.network, flow.voltage)


@pytest.mark.parametrize("name", ["case39", "case118", "case300", "case1354pegase"])
def test_outages(name):
    expected = pd.read_csv(shared(f"reference/n1/{name}.csv"))
    n1 = gl.contingency_analysis(case(name), branches=expected["branch_row"])
    solved = (expected["converged"] == 1).to_numpy()
    assert np.array_equal(n1.islanded, expected["islanding"] == 1)
    assert n1.converged[solved].all()
    assert n1.min_vm_pu[solved] == pytest.approx(expected["min_vm"][solved], abs=1e-6)
    assert n1.loss_mw[solved] == pytest.approx(expected["loss_mw"][solved], abs=1e-5)


def test_noses():
    expected = pd.read_csv(shared("reference/cpf.csv")).query("q_limits == 0")
    assert len(expected) == 16
    for row in expected.itertuples():
        curve = gl.continuation(case(row.case))
        assert curve.end.name == "NOSE"
        assert curve.lambda_max == pytest.approx(row.lambda_max, abs=1e-6), row.case
        assert curve.critical_bus == row.critical_bus or row.second_over_first_dv > 0.999


@pytest.mark.parametrize("name", ["case14", "case30", "case57", "case300", "case1354pegase"])
def test_noses_with_limits(name):
    path = shared("reference/cpf.csv" if name == "case1354pegase" else "reference/cpf_slack_unlimited.csv")
    expected = pd.read_csv(path).query("q_limits == 1 and case == @name")["lambda_max"].item()
    assert gl.continuation(case(name), q_limits=True).lambda_max == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("p_mw", [0, 0.05, 0.1, 0.2])
def test_feeder_with_regulators_solves_from_flat(p_mw):
    feeder = gl.load(shared("systems/feeders/ieee34_balanced.m"))
    net = feeder.with_generators([3, 7, 10, 15, 18, 23, 27, 29, 30, 34], p_mw=p_mw)
    expected = gl.power_flow(net, start=gl.power_flow(feeder, start="stored").voltage)
    assert expected.converged
    for start in ("auto", "flat"):
        assert gl.power_flow(net, start=start).voltage == pytest.approx(expected.voltage, abs=1e-6)
