import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gridlane as gl
from networks import random_network, some_outages, with_injections
from support import case

FIGURES = [
    "min_vm_pu",
    "max_vm_pu",
    "max_loading",
    "loss_mw",
    "lost_load_mw",
    "lost_generation_mw",
    "severity",
    "p_excess_mw",
]
FLAGS = ["converged", "secure", "islanded", "new_violations"]


def hours(net, rows, spread=0.2):
    rng = np.random.default_rng(0)
    return {
        name: getattr(net, name) * rng.uniform(1 - spread, 1 + spread, (rows, len(getattr(net, name))))
        for name in ("load_p_mw", "load_q_mvar", "gen_p_mw")
    }


@pytest.mark.parametrize(
    "options", [{}, {"q_limits": True}, {"q_limits": True, "p_limits": True}, {"model": "dc"}]
)
@pytest.mark.parametrize("seed", range(4))
def test_each_row_is_a_contingency_analysis(seed, options):
    shared = seed % 2 == 1 or "p_limits" in options
    net = random_network(seed, loads=seed == 0, remote=seed > 1, shared_slack=shared)
    given, options = hours(net, 5), options | {"outages": some_outages(net, seed), "keep_voltages": True}
    year = gl.contingency_batch(net, **given, **options, max_violations=100, threads=1)
    assert year.converged.mean() > 0.9
    for row, values in enumerate(zip(*given.values(), strict=True)):
        hour = gl.contingency_analysis(with_injections(net, *values), **options)
        assert_allclose(year.voltage[row], hour.voltage, atol=2e-7, rtol=0)
        for name in FIGURES:
            assert_allclose(getattr(year, name)[row], getattr(hour, name), atol=1e-4, rtol=0, err_msg=name)
        for name in FLAGS:
            assert_array_equal(getattr(year, name)[row], getattr(hour, name), err_msg=name)
        assert year.base_violations[row] == len(hour.base_violations)
        assert (year.violations["row"] == row).sum() == len(hour.violations)
    assert_array_equal(gl.contingency_batch(net, **given, **options, threads=2).voltage, year.voltage)


def test_chunks_of_rows_and_parts_of_a_long_list(monkeypatch):
    net = case("case24_ieee_rts")
    given = hours(net, 7, 0.05) | {"branches": [(a, b) for a in range(38) for b in range(a)]}
    whole, told = gl.contingency_batch(net, **given), []
    last = gl.contingency_analysis(
        with_injections(net, *(rows[6] for rows in hours(net, 7, 0.05).values())), branches=given["branches"]
    )
    assert_allclose(whole.loss_mw[6], last.loss_mw, atol=1e-4)
    monkeypatch.setattr("gridlane._study.run._PART_VALUES", 200_000)
    chunked = gl.contingency_batch(net, **given, progress=lambda *at: told.append(at))
    assert_allclose(chunked.severity, whole.severity, atol=1e-5)
    assert chunked.violations.groupby(["row", "outage_row"])["severity"].max().to_dict() == pytest.approx(
        whole.violations.groupby(["row", "outage_row"])["severity"].max().to_dict(), abs=1e-5
    )
    assert told == sorted(told)
    assert told[-1] == (7 * 703, 7 * 703)


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_a_bad_row_spoils_no_other(model):
    net = case("case14")
    loads = np.array([[1], [np.nan], [30], [1.1]]) * net.load_p_mw
    year = gl.contingency_batch(net, load_p_mw=loads, branches=[2, 5], model=model)
    assert year.converged.all(axis=1).tolist() == [True, False, model == "dc", True]
    assert year.status[1].tolist() == [gl.Status.INVALID_INPUT] * 2
    assert not year.secure[1].any()
    assert "base case itself has no solution" in str(year)


def test_flows_and_the_callers_array():
    net = case("case14")
    given, out = hours(net, 3), np.empty((3, 2, 14), np.complex64)
    year = gl.contingency_batch(net, **given, branches=[2, 5], keep="flows")
    flow = gl.power_flow(with_injections(net, *(rows[1] for rows in given.values())).without(branches=[5]))
    assert year.p_from_mw[1, 1] == pytest.approx(flow.p_from_mw, abs=1e-5)
    assert gl.contingency_batch(net, **given, branches=[2, 5], out=out).voltage is out
    assert out == pytest.approx(year.voltage, abs=1e-6)
    assert gl.contingency_batch(net, **given).voltage is None


def test_tables_and_plot_name_the_worst_outage_of_each_hour():
    net = case("case24_ieee_rts")
    times = pd.date_range("2026-01-01", periods=6, freq="h", name="time")
    loads = pd.DataFrame(np.linspace(0.7, 1.05, 6)[:, None] * net.load_p_mw, times, net.bus_ids)
    year = gl.contingency_batch(net, load_p_mw=loads.iloc[:, ::-1])
    by_hour, by_outage = year.tables().values()
    last = gl.contingency_analysis(with_injections(net, loads.to_numpy()[-1]))
    assert by_hour["time"].tolist() == times.tolist()
    assert by_hour["outage"].iloc[-1] == last.outages[last.ranking[0]].describe(net)
    assert by_hour["insecure_outages"].iloc[-1] == (~last.secure).sum()
    assert by_outage["insecure_rows"].sum() == (~year.secure).sum()
    assert len(year.table) == 6 * 38
    assert by_outage["outage"].iloc[0] in str(year)
    drawn = np.concatenate(
        [line.get_ydata() for line in year.plot().axes[0].lines if line.get_marker() == "o"]
    )
    assert np.sort(drawn) == pytest.approx(np.sort(100 * np.nanmax(year.max_loading, axis=1)))
    plt.close("all")


@pytest.mark.parametrize(("rows", "branches"), [(0, [1]), (2, [])])
def test_nothing_to_do_is_no_error(rows, branches):
    year = gl.contingency_batch(case("case14"), load_p_mw=np.ones((rows, 14)), branches=branches)
    assert year.secure.shape == (rows, len(branches))
    assert "of 0 cases" in str(year)
    assert all(table.empty for table in year.tables().values())
    plt.close(year.plot())


def test_the_command_takes_a_profile(cli, tmp_path):
    (tmp_path / "day.csv").write_text("time,load_scale\n08:00,0.8\n09:00,1.0\n")
    arguments = (
        "contingency",
        "case24_ieee_rts",
        "--profile",
        tmp_path / "day.csv",
        "--distributed-slack",
        "--p-limits",
    )
    status, out, _ = cli(*arguments, "--generators", "all", "--json", "--plot", tmp_path / "day.png")
    printed = json.loads(out)
    assert (status, printed["rows"], printed["outages"]) == (0, 2, 33)
    assert [row["time"] for row in printed["tables"]["scenarios"]] == ["08:00", "09:00"]
    assert (tmp_path / "day.png").stat().st_size > 0
