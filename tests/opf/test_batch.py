"""Many scenarios of loads, limits, commitment and topology."""

import numpy as np
import pandas as pd
import pytest

import gridlane as gl
from gridlane.network import columns as col
from gridlane.opf import OpfStatus
from opf.problems import edited, least_cost, scaled, valley
from support import case

FIELDS = (
    "objective",
    "gen_vm_pu",
    "shadow_price_per_mva",
    "gen_p_mw",
    "gen_q_mvar",
    "vm_pu",
    "va_deg",
    "price_per_mw",
    "p_from_mw",
    "loading",
)


def loads(net, shares):
    return {"load_p_mw": np.outer(shares, net.load_p_mw), "load_q_mvar": np.outer(shares, net.load_q_mvar)}


def batch(shares, **options):
    return gl.optimal_power_flow_batch(case("case30"), "cost", **loads(case("case30"), shares) | options)


@pytest.mark.parametrize("method", ["ac", "dc"])
def test_each_row_is_a_single_call_and_a_bad_one_spoils_no_other(method):
    found = batch([0.8, np.nan, 3, 1], method=method, threads=2)
    assert list(found.converged) == [True, False, False, True]
    assert found.status[1] is OpfStatus.INVALID_INPUT
    assert found.status[2] is (OpfStatus.LOCALLY_INFEASIBLE if method == "ac" else OpfStatus.INFEASIBLE)
    for row, share in (0, 0.8), (3, 1):
        single = least_cost(scaled(case("case30"), share), method=method)
        for name in FIELDS:
            assert getattr(found, name)[row] == pytest.approx(getattr(single, name), abs=1e-3), name
            assert np.isnan(getattr(found, name)[1:3]).all()
    assert "2 of 4 scenarios" in str(found)


def market_day(net, rows=6):
    """Each row has its own loads and limits, a unit off, and a branch out."""
    rng = np.random.default_rng(0)
    return loads(net, rng.uniform(0.5, 0.7, rows)) | {
        "gen_p_min_mw": rng.uniform(0, 0.1, (rows, len(net.gen))) * net.gen[:, col.PMAX],
        "gen_p_max_mw": rng.uniform(0.7, 1, (rows, len(net.gen))) * net.gen[:, col.PMAX],
        "gen_in_service": ~np.eye(rows, len(net.gen), dtype=bool),
        "branch_in_service": ~np.eye(rows, len(net.branch), 1, dtype=bool),
    }


@pytest.mark.parametrize("method", ["ac", "dc"])
def test_each_row_is_the_dispatch_of_the_edited_network(method):
    net = case("case30")
    given = market_day(net)
    day = gl.optimal_power_flow_batch(net.without(generators=[2], branches=[9]), **given, method=method)
    assert day.converged.all()
    for row in range(len(day)):
        p, q, low, high, units, branches = (values[row] for values in given.values())
        hour = edited(edited(net, "bus", ..., PD=p, QD=q), "branch", ..., BR_STATUS=branches)
        single = least_cost(edited(hour, "gen", ..., PMIN=low, PMAX=high, GEN_STATUS=units), method=method)
        for name in FIELDS:
            assert getattr(day, name)[row] == pytest.approx(getattr(single, name), abs=1e-6), name


@pytest.mark.parametrize("objective", ["cost", "loss"])
def test_without_ratings_a_price_is_energy_and_loss(objective):
    net = edited(edited(case("case9"), "bus", slice(3, None), VMAX=2), "branch", ..., RATE_A=0)
    given = loads(net, [0.8, 0.9]) | {"gen_in_service": [[1, 1, 1], [0, 1, 1]]}
    day = gl.optimal_power_flow_batch(net, objective, **given)
    assert day.congestion_price_per_mw == pytest.approx(0, abs=1e-5)
    assert np.ptp(day.loss_price_per_mw, axis=1).min() > 0.01
    single = gl.optimal_power_flow(scaled(net, 0.8), objective)
    assert single.bus.loss_price_per_mw.to_numpy() == pytest.approx(day.loss_price_per_mw[0], abs=1e-6)
    assert single.energy_price_per_mw == pytest.approx(single.price_per_mw[0])


def test_dc_congestion_prices_follow_from_the_shadow_prices():
    net = edited(case("case30"), "branch", ..., RATE_A=0.72 * case("case30").branch[:, col.RATE_A])
    found = least_cost(net, method="dc")
    shift = (gl.dc_power_flow(edited(found.network, "bus", 7, PD=31)).p_from_mw - found.p_from_mw) * np.sign(
        found.p_from_mw
    )
    assert abs(found.congestion_price_per_mw[7]) > 0.01
    assert found.congestion_price_per_mw[7] == pytest.approx(shift @ found.shadow_price_per_mva, abs=1e-5)
    assert not found.loss_price_per_mw.any()


def test_a_row_with_impossible_limits_says_so_and_spoils_no_other():
    high = np.tile(case("case30").gen[:, col.PMAX], (3, 1))
    high[1, 2], high[2, 4] = -1, np.nan
    day = batch([1], gen_p_max_mw=high)
    assert list(day.status) == [OpfStatus.FEASIBLE, *[OpfStatus.INVALID_INPUT] * 2]
    assert "row 1: generator 2: no value lies between PMIN = 0 and PMAX = -1" in str(day)


def test_a_part_that_a_row_cuts_off_is_dead():
    net = edited(case("case9"), "gen", 2, PMIN=50)
    day = gl.optimal_power_flow_batch(net, branch_in_service=[np.arange(9) != 3, np.arange(9) != 0])
    assert day.converged[0]
    assert day.objective[0] == pytest.approx(least_cost(net.without(generators=[2])).objective)
    assert np.isnan(day.vm_pu[0, 2])
    replayed = gl.power_flow_batch(net, **day.inputs)
    np.testing.assert_allclose(replayed.vm_pu, day.vm_pu, atol=1e-7)


@pytest.mark.parametrize("extra", ["nothing", "DC line", "remote regulation"])
def test_a_contingency_batch_replays_the_dispatch(extra):
    net = case("case30").with_generators([30], p_max_mw=5, q_min_mvar=-3, q_max_mvar=3)
    if extra == "DC line":
        net = net.replace(
            extra_fields={"dcline": np.array([[2, 21, 1, 0, 0, 0, 0, 1, 1, 5, 25, -9, 9, 0, 0, 0.5, 0.02]])}
        )
    elif extra == "remote regulation":
        net = net.replace(regulation=[[0, 1], [0, 1], [21, 1], [0, 1], [0, 1], [12, 1], [0, 1]])
    day = gl.optimal_power_flow_batch(net, **market_day(net))
    assert day.converged.all()
    flows = gl.power_flow_batch(day.network, **day.inputs, tolerance=1e-10)
    np.testing.assert_allclose(flows.vm_pu, day.vm_pu, atol=1e-7)
    np.testing.assert_allclose(flows.p_from_mw, day.p_from_mw, atol=1e-5)
    after = gl.contingency_batch(day.network, **day.inputs, branches=[1, 20])
    assert after.min_vm_pu[0, 0] == pytest.approx(
        day.vm_pu[0].min(), abs=1e-7
    )  # row 0 has branch 1 out already


def test_a_day_goes_from_a_profile_to_the_outages_of_its_dispatch(cli, tmp_path):
    net = case("case30").replace(gen_names=["coal", "gas", "hydro", "oil", "wind", "solar"])
    gl.save(net, grid := tmp_path / "grid.m")
    (profile := tmp_path / "day.csv").write_text(
        "time,load_scale,wind max MW,solar max MW,oil status\n"
        "2026-07-01 03:00,0.6,30,0,0\n2026-07-01 12:00,0.9,4,40,1\n2026-07-01 21:00,0.8,12,0,1\n"
    )
    assert cli("opf", grid, "--profile", profile, "--out", tmp_path / "day")[0] == 0
    outputs = pd.read_csv(tmp_path / "day" / "gen_p_mw.csv", index_col=0).to_numpy()
    assert (outputs[[0, 2], 5].max(), outputs[0, 3], outputs[1, 4]) == pytest.approx((0, 0, 4), abs=1e-4)
    cli("contingency", grid, "--profile", tmp_path / "day", "--out", tmp_path / "n1")
    hours = pd.read_csv(tmp_path / "n1" / "scenarios.csv")
    high, running = np.tile(net.gen[:, col.PMAX], (3, 1)), np.ones((3, 6), bool)
    high[:, 4:], running[0, 3] = [[30, 0], [4, 40], [12, 0]], False
    day = gl.optimal_power_flow_batch(
        net, **loads(net, [0.6, 0.9, 0.8]), gen_p_max_mw=high, gen_in_service=running
    )
    expected = gl.contingency_batch(net, **day.inputs).tables()["scenarios"]
    assert hours.max_loading.to_numpy() == pytest.approx(expected.max_loading.to_numpy(), abs=1e-5)
    status, _, err = cli("opf", grid, "--profile", profile, "--branches", "all")
    assert (status, "--profile takes no outages" in err) == (2, True)


def test_the_saved_case_replays_a_profile_with_its_dc_line(cli, tmp_path):
    line = np.array([[2, 21, 1, 0, 0, 0, 0, 1, 1, 5, 25, -9, 9, 0, 0, 0.5, 0.02]])
    net = case("case30").replace(extra_fields={"dcline": line})
    gl.save(net, grid := tmp_path / "grid.m")
    (profile := tmp_path / "day.csv").write_text("hour,load_scale\n1,0.6\n2,0.9\n")
    saved, folder = tmp_path / "day.m", tmp_path / "day"
    assert cli("opf", grid, "--profile", profile, "--out", folder, "--save", saved)[0] == 0
    status, _, err = cli("batch", saved, folder, "--out", tmp_path / "flows")
    assert (status, err) == (0, "")
    found, expected = (pd.read_csv(of / "scenarios.csv").loss_mw for of in (tmp_path / "flows", folder))
    assert found.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-5)


def test_devices_keep_their_part_of_the_load():
    net = valley().with_generators([5], q_mvar=-20).replace(reactive_shares=[[0, 0], [0, 0], [1, 0], [1, 1]])
    found = gl.optimal_power_flow_batch(net, **loads(net, [0.7]))
    single = gl.optimal_power_flow(scaled(net, 0.7), method="ac")
    assert found.gen_q_mvar[0] == pytest.approx(single.gen_q_mvar, abs=1e-6)


def test_threads_and_the_summary_change_nothing():
    shares, calls = np.linspace(0.7, 1, 9), []
    one, two = (
        batch(shares, threads=1),
        batch(shares, threads=2, keep="summary", progress=lambda *n: calls.append(n)),
    )
    pd.testing.assert_frame_equal(one.table, two.table)
    assert (two.vm_pu, list(two.tables()), calls[-1]) == (None, ["scenarios"], (9, 9))
    assert np.array_equal(two.plot().axes[0].lines[0].get_ydata(), one.price_per_mw.max(axis=1))


def test_rows_keep_their_labels():
    net = case("case30")
    table = pd.DataFrame(np.outer([0.8, 0.9], net.load_p_mw), ["night", "day"], net.bus_ids)
    prices = gl.optimal_power_flow_batch(net, "cost", load_p_mw=table).tables()["price_per_mw"]
    assert prices.loc["day", 8] > prices.loc["night", 8]


def test_on_dask():
    array, distributed = pytest.importorskip("dask.array"), pytest.importorskip("distributed")
    shares = [0.7, 0.8, np.inf, 0.9, 1]
    with np.errstate(invalid="ignore"):
        given = loads(case("case30"), shares)
    lazy = {name: array.from_array(values, chunks=(2, -1)) for name, values in given.items()}
    expected = batch([], **given)
    assert isinstance(batch([], **lazy).gen_p_mw, array.Array)
    results = [batch([], **lazy).compute()]
    local = {"processes": False, "host": "127.0.0.1", "dashboard_address": None, "set_as_default": False}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, threads_per_worker=2, protocol="tcp://", **local) as client:
        results += [batch([], **given, client=client), batch([], **lazy, client=client).compute()]
    for found in results:
        assert list(found.status) == list(expected.status)
        np.testing.assert_array_equal(found.price_per_mw, expected.price_per_mw)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "cone"}, "method must be one of"), ({"load_p_mw": np.ones((1, 29))}, "load_p_mw")],
)
def test_bad_arguments(options, message):
    with pytest.raises(gl.InputError, match=message):
        batch([1], **options)
