"""The interior-point method: optima, prices, and how it ends without them."""

import signal
import threading

import numpy as np
import pytest

import gridlane as gl
from gridlane.network import columns as col
from gridlane.opf import OpfStatus
from opf.problems import (
    assert_operating_point,
    edited,
    least_cost,
    open_feeder,
    paper_feeder,
    pglib,
    pypower_opf,
    scaled,
    solar_feeder,
)
from support import case

LAM_P, LAM_Q, MU_SF, MU_ST = 13, 14, 17, 18


@pytest.mark.parametrize("rating_mva", [0, 150])
def test_an_optimum_at_the_nose_says_so(rating_mva):
    """The cheap unit sends all that the line can carry: without a rating, 200 MW at 90 degrees."""
    bus = [[k, kind, load, 0, 0, 0, 1, 1, 0, 230, 1, 1, 1] for k, kind, load in ((1, 3, 0), (2, 2, 500))]
    gen = [[k, 0, 0, 999, -999, 1, 100, 1, 999, 0] for k in (1, 2)]
    costs = [[2, 0, 0, 2, price, 0] for price in (10, 50)]
    best = gl.optimal_power_flow(gl.Network(100, bus, gen, [[1, 2, 0, 0.5, 0, rating_mva]], gencost=costs))
    assert (best.gen_p_mw[0] == pytest.approx(200, abs=1e-3)) == best.at_collapse == (not rating_mva)
    assert ("voltage collapse" in str(best)) == best.summary()["at_collapse"] == best.at_collapse


@pytest.mark.parametrize("name", ["case30", "case118"])
def test_the_dispatch_and_its_prices_are_pypowers(name):
    result, expected = least_cost(case(name)), pypower_opf(case(name))
    assert (result.status, result.method) == (OpfStatus.FEASIBLE, "ac")
    assert np.isnan(result.lower_bound)
    assert result.objective == pytest.approx(expected["f"], rel=1e-7)
    assert result.gen_p_mw == pytest.approx(expected["gen"][:, col.PG], abs=1e-2)
    assert result.price_per_mw == pytest.approx(expected["bus"][:, LAM_P], abs=1e-3)
    assert result.price_per_mvar == pytest.approx(expected["bus"][:, LAM_Q], abs=1e-3)
    assert result.shadow_price_per_mva == pytest.approx(
        expected["branch"][:, [MU_SF, MU_ST]].sum(1), abs=1e-3
    )
    assert_operating_point(result)


def slope(net, table, row, name, step, **options):
    now = getattr(net, table)[row, getattr(col, name)]
    more, less = (
        least_cost(edited(net, table, row, **{name: now + move}), **options) for move in (step, -step)
    )
    return (more.objective - less.objective) / (2 * step)


@pytest.mark.parametrize(("name", "rows"), [("case30", [7, 29]), ("case118", [40, 88])])
def test_prices_are_the_slopes_of_the_cost(name, rows):
    result = least_cost(net := case(name))
    for row in rows:
        assert result.price_per_mw[row] == pytest.approx(slope(net, "bus", row, "PD", 0.02), rel=1e-3)
        assert result.price_per_mvar[row] == pytest.approx(slope(net, "bus", row, "QD", 0.02), abs=5e-3)


@pytest.mark.parametrize("options", [{}, {"flow_limit": "current"}, {"method": "dc"}], ids=str)
def test_shadow_prices_are_the_slopes_of_the_cost(options):
    net = edited(case("case14"), "branch", 0, RATE_A=100)
    net = edited(edited(net, "branch", 2, ANGMAX=3.5), "gen", 1, PMAX=30)
    binding = least_cost(net, **options).binding.drop_duplicates("limit")
    assert {"RATE_A", "ANGMAX", "PMAX"} <= set(binding.limit)
    for element, index, limit, _, unit, price, *_ in binding.itertuples(index=False):
        table, row = {"generator": "gen"}.get(element, element), index - (element == "bus")
        found = slope(net, table, row, limit, 1e-4 if unit == "p.u." else 1e-2, **options)
        assert price == pytest.approx(found if limit.endswith("MIN") else -found, rel=5e-3, abs=5e-3), limit


@pytest.mark.parametrize("objective", ["cost", "loss", "voltage", {"cost": 1, "voltage_drop": 5}], ids=str)
@pytest.mark.parametrize("feeder", [paper_feeder, open_feeder, solar_feeder])
def test_ac_and_cone_agree_on_feeders(feeder, objective):
    ac, cone = (gl.optimal_power_flow(feeder(), objective, method=method) for method in ("ac", "cone"))
    assert (ac.method, cone.method) == ("ac", "cone")
    assert ac.objective == pytest.approx(cone.objective, rel=2e-6, abs=1e-8)
    assert ac.vm_pu == pytest.approx(cone.vm_pu, abs=2e-4)
    assert ac.price_per_mw == pytest.approx(cone.price_per_mw, rel=1e-2, abs=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        *("case3_lmbd", "case5_pjm", "case24_ieee_rts__sad", "case30_as__api", "case89_pegase"),
        *("case118_ieee__api", "case179_goc", "case240_pserc", "case300_ieee__sad", "case500_goc"),
    ],
)
def test_pglibs_published_optima(name):
    net, optimum, _ = pglib(name)
    result = least_cost(net)
    flow = gl.power_flow(result.network, start="stored")
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert flow.vm_pu == pytest.approx(result.vm_pu, abs=1e-6)
    assert np.nanmax(flow.loading) < 1 + 1e-5
    assert np.all((flow.vm_pu > net.bus[:, col.VMIN] - 1e-6) & (flow.vm_pu < net.bus[:, col.VMAX] + 1e-6))


@pytest.mark.parametrize("name", ["case5_pjm", "case14_ieee__sad", "case30_ieee__sad", "case118_ieee__sad"])
def test_pglibs_published_gaps(name):
    net, optimum, gap_percent = pglib(name)
    result = gl.optimal_power_flow(net, "cost")
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert 100 * result.gap == pytest.approx(gap_percent, abs=0.015)


def assert_nothing_is_given(result, status):
    assert result.status is status
    assert not result.converged
    assert np.isnan([result.objective, *result.gen_p_mw, *result.vm_pu, *result.price_per_mw]).all()


@pytest.mark.parametrize(
    ("method", "status"),
    [("ac", OpfStatus.LOCALLY_INFEASIBLE), ("auto", OpfStatus.INFEASIBLE), ("dc", OpfStatus.INFEASIBLE)],
)
def test_an_infeasible_case_ends_soon_and_names_the_limit(method, status):
    result = least_cost(edited(case("case30"), "branch", 33, RATE_A=2), method=method)  # a spur with 3.5 MW
    assert_nothing_is_given(result, status)
    worst = result.violations[0]
    assert (worst.element, worst.index, worst.limit) == ("branch", 33, "RATE_A")
    assert result.iterations < 100
    assert "above RATE_A 2" in str(result)
    assert result.tables()["violations"].limit[0] == "RATE_A"


def test_too_little_generation():
    net = edited(case("case14"), "gen", slice(None), PMAX=40)
    result = least_cost(net)
    assert_nothing_is_given(result, OpfStatus.LOCALLY_INFEASIBLE)
    lack = sum(broken.value - broken.allowed for broken in result.violations if broken.limit == "PMAX")
    assert 59 < lack < 63  # 259 MW of load, and the losses


def test_a_load_that_no_limit_would_let_through():
    result = least_cost(scaled(case("case33bw"), 20))
    assert_nothing_is_given(result, OpfStatus.LOCALLY_INFEASIBLE)
    assert result.violations[0].limit == "PD"


def test_the_iteration_limit_is_no_success():
    result = least_cost(case("case30"), max_iterations=3)
    assert_nothing_is_given(result, OpfStatus.ITERATION_LIMIT)
    assert result.iterations == 3


@pytest.mark.parametrize("method", ["ac", "dc"])
def test_unlimited_trade_is_unbounded(method):
    net = edited(paper_feeder(), "gen", 0, PMIN=-np.inf).with_generators([1], p_max_mw=np.inf, cost_per_mwh=1)
    assert_nothing_is_given(least_cost(net, method=method), OpfStatus.UNBOUNDED)


@pytest.mark.parametrize("study", ["single", "batch", "secure"])
def test_ctrl_c(study):
    net = case("case118")
    calls = {
        "single": lambda: [least_cost(net) for _ in range(10**4)],
        "batch": lambda: gl.optimal_power_flow_batch(
            net, load_p_mw=np.broadcast_to(net.load_p_mw, (10**5, 118)), keep="summary", threads=2
        ),
        "secure": lambda: [least_cost(net, outages="all", threads=1) for _ in range(10**4)],
    }
    expected = least_cost(net, outages=[0]).objective
    timer = threading.Timer(0.1, signal.raise_signal, [signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        calls[study]()
    timer.join()
    assert least_cost(net).objective == expected
