"""The secure dispatch, judged by contingency analyses and by PYPOWER; and its command."""

import json

import numpy as np
import pytest

import gridlane as gl
from gridlane._study.criteria import Interface
from gridlane.network import columns as col
from networks import some_outages
from opf.problems import DATA, edited, least_cost, linear_costs, pglib, valley
from plain_judgement import is_within_limits, judge, solve, weak_network
from support import case


def tight():
    """With its 230 kV lines rated at 400 MVA, not 500."""
    net = case("case24_ieee_rts")
    return edited(net, "branch", net.branch[:, col.RATE_A] == 500, RATE_A=400)


def secure(net, outages="all", **options):
    return least_cost(net, outages=outages, threads=1, **options)


def rated(net, outages="all", **options):
    return secure(net, outages, secure_voltages=False, **options)


def loadings(result, **options):
    return gl.contingency_analysis(result.network, threads=1, **options).max_loading


def test_the_reliability_test_system():
    net = tight()
    plain, result = least_cost(net), rated(net)
    security = result.security
    assert np.count_nonzero(loadings(result) <= 1 + 1e-6) == 36 > np.count_nonzero(loadings(plain) <= 1)
    assert security.price == pytest.approx(result.objective - plain.objective)
    assert security.price > 0
    # Either line to bus 6 is too weak for its load and its reactor together.
    assert set(security.unsecured.index) == set(np.flatnonzero(~security.secured)) == {4, 9, 10}
    assert list(np.flatnonzero(security.beyond_help)) == [10]  # the only line to bus 7
    assert not result.secure


def test_a_pglib_case_says_what_could_not_be_secured():
    net = pglib("case118_ieee")[0]
    result = rated(net, outage_loading=1.5)
    before, after = (loadings(found) <= 1.5 + 1e-6 for found in (least_cost(net), result))
    assert after.all() and not before.all()
    unsecured = result.security.unsecured
    assert set(unsecured.index) == set(np.flatnonzero(gl.contingency_analysis(net).lost_load_mw))
    assert unsecured.beyond_help.all()
    assert f"{len(unsecured)} that cut off load, which no dispatch can help" in str(result)
    assert not result.secure


def test_pglib_cases_need_few_rounds_and_leave_few_overloads():
    for name, voltages, most in ("case118_ieee", True, 12), ("case300_ieee", False, 26):
        result = secure(pglib(name)[0], secure_voltages=voltages)
        assert np.count_nonzero(loadings(result) > 1 + 1e-6) <= most
        assert result.security.rounds < 30


def test_an_outage_that_no_dispatch_can_secure_spoils_no_other():
    net = edited(case("case14"), "branch", [0, 16], RATE_A=[140, 10])  # bus 14 draws 14.9 MW
    result = rated(net, [1, 19])
    assert result.converged
    assert not result.secure
    assert list(result.security.secured) == [True, False]
    assert "not secured: losing branch 19 (13-14): " in str(result)
    assert list(result.security.unsecured.element) == ["branch 16 (9-14)"]
    assert "the prices include a penalty" in str(result)
    assert loadings(result, branches=[1])[0] <= 1


@pytest.mark.parametrize("method", ["ac", "dc"])
def test_prices_include_the_limits_after_outages(method):
    net = edited(case("case14"), "branch", 5, RATE_A=40)
    result = rated(net, [2], method=method)
    assert result.secure
    assert loadings(result, branches=[2], model=method)[0] == pytest.approx(1, abs=1e-4)
    more, less = (rated(edited(net, "bus", 2, PD=94.2 + move), [2], method=method) for move in (1, -1))
    assert result.price_per_mw[2] == pytest.approx((more.objective - less.objective) / 2, rel=2e-3)
    more, less = (rated(edited(net, "branch", 5, RATE_A=40 + move), [2], method=method) for move in (1, -1))
    saved = (less.objective - more.objective) / 2
    assert result.security.binding.shadow_price[0] == pytest.approx(saved, rel=2e-2)


def test_the_dc_dispatch_is_optimal_and_secure():
    result = secure(tight(), np.arange(38) != 10, method="dc")
    assert result.secure
    assert result.exact
    assert loadings(result, model="dc").max() == pytest.approx(1, abs=1e-6)


def test_generator_outages_and_currents():
    net = edited(case("case14"), "branch", 0, RATE_A=135)
    result = rated(net, [gl.Outage(generators=(1,))], flow_limit="current")
    after = gl.power_flow(result.network.without(generators=[1]))
    assert result.secure
    assert after.loading[0] == pytest.approx(1, abs=1e-4)


def test_voltages_after_outages():
    rows = [2, 3, 6]
    loose, held = (secure(case("case24_ieee_rts"), rows, secure_voltages=asked) for asked in (False, None))
    before, after = (gl.contingency_analysis(found.network, branches=rows) for found in (loose, held))
    assert "undervoltage" in set(before.violations.kind)
    assert after.violations.empty
    assert held.secure


@pytest.mark.parametrize("control", ["q_limits", "taps", "shunts", "phase_shifters"])
def test_the_power_flows_after_outages_take_the_controls(control):
    net = edited(edited(valley(), "branch", 1, RATE_A=75), "bus", 5, QD=55)
    options = {control: control != "q_limits"}  # a RAW file enforces reactive limits unless told not to
    outages = gl.load_outages(DATA / "valley.con", net)[1:-1]
    result = gl.optimal_power_flow(net, outages=outages, secure_voltages=False, threads=1, **options)
    found, usual = (loadings(result, outages=outages, **given) for given in (options, {}))
    assert result.secure == (control in ("q_limits", "shunts"))  # only these give the mill its reactive power
    assert np.array_equal(result.security.secured, found <= 1 + 1e-6)
    assert np.array_equal(result.security.contingencies.max_loading, found)
    assert not np.array_equal(found, usual)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "cone"}, "cannot secure outages"),
        ({"method": "dc", "taps": True}, "taps"),
        ({"flow_limit": "none"}, "flow_limit must be"),
        ({"outage_loading": 0}, "outage_loading"),
        ({"outage_loading": 1.2, "criteria": gl.Criteria(max_loading=1.1)}, "only one of them"),
        ({"secure_voltages": False, "criteria": gl.Criteria(max_drop_pu=0.1)}, "only one of them"),
        ({"criteria": "B"}, "gridlane.Criteria"),
        ({"outages": "every"}, 'must be "all"'),
        ({"outages": [99]}, "99"),
        ({"shunts": "yes"}, "shunts must be False or True"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(gl.InputError, match=message):
        secure(case("case14"), **options)


def test_what_has_no_effect_is_warned_of():
    with pytest.warns(gl.InputWarning, match="no outages are given.*taps"):
        least_cost(case("case14"), taps=True)


def test_remote_regulation_acts_after_outages():
    net = case("case14").replace(regulation=[[0, 1], [4, 1], [0, 1], [0, 1], [0, 1]])
    result = secure(edited(net, "bus", ..., VMIN=1, VMAX=1.1), [3])
    after = gl.power_flow(result.network.without(branches=[3]))
    assert result.secure
    assert after.vm_pu[3] == pytest.approx(result.vm_pu[3]) == result.gen_vm_pu[1]
    assert gl.power_flow(result.network).vm_pu == pytest.approx(result.vm_pu, abs=1e-7)


@pytest.mark.parametrize("method", ["ac", "dc"])
@pytest.mark.parametrize(("lost", "slack"), [(1, 0), (0, None)])
def test_the_slack_keeps_room_for_a_lost_unit(method, lost, slack):
    net = edited(case("case14"), "gen", 0, PMAX=200)
    result = rated(net, [gl.Outage(generators=(lost,))], method=method)
    after = (gl.power_flow if method == "ac" else gl.dc_power_flow)(result.network.without(generators=[lost]))
    assert result.secure
    assert (after.gen_p_mw - net.gen[:, col.PMAX])[slack].max() == pytest.approx(0, abs=0.05)
    assert list(result.security.binding.kind) == ["active limit"]


def test_free_power_does_not_make_a_limit_cheap_to_break():
    bus, line = [[1, 3, 0, 0], [2, 2, 100, 0]], [1, 2, 0.001, 0.05, 0, 60, 0, 0, 0, 0, 1]
    gen = [[at, 0, 0, 99, -99, 1, 100, 1, 200, 0] for at in (1, 2)]
    net = gl.Network(100, bus, gen, [line, line], gencost=linear_costs([1e-3, 50]))
    result = secure(net)
    assert result.secure
    assert result.gen_p_mw[1] == pytest.approx(40, abs=0.1)


def test_an_interface_that_the_intact_network_cannot_keep_is_not_secure():
    cut = Interface("BUS 14", (16, 19), (False, False), (10,))  # it draws 14.9 MW
    result = rated(case("case14"), [2], criteria=gl.Criteria(interfaces=(cut,)))
    assert result.security.secured.all()
    assert not result.secure
    assert "with no outage, interface" in str(result)


def test_a_drop_limit():
    def drop(result):
        return (result.vm_pu - gl.power_flow(result.network.without(branches=[2])).vm_pu).max()

    allowed = 0.7 * drop(least_cost(case("case14")))
    result = secure(case("case14"), [2], criteria=gl.Criteria(max_drop_pu=allowed))
    assert result.secure
    assert drop(result) == pytest.approx(allowed, abs=1e-4)


def test_criteria_with_a_rating_and_an_interface():
    net = edited(case("case14"), "branch", 5, RATE_A=30, RATE_B=40)
    cut = Interface("WEST", (0, 1), (False, False), (150,))
    criteria = gl.Criteria("B", vm_max_pu=1.1, interfaces=(cut,))
    result = secure(net, [2, 3, 9], criteria=criteria)
    n1 = gl.contingency_analysis(result.network, branches=[2, 3, 9], criteria=criteria)
    assert np.array_equal(result.security.secured, n1.secure)
    assert n1.secure.all()
    assert {"overload", "interface"} <= set(result.security.binding.kind)
    assert result.p_from_mw[:2].sum() < 150


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 7])
def test_pypower_agrees_wherever_a_dispatch_is_called_secure(seed):
    rng, net, dc = np.random.default_rng(seed), weak_network(seed), seed % 4 == 3
    units, (at_from, at_to) = len(net.gen) - 2, net.gen[-2:, col.GEN_BUS]
    line = [at_from, at_to, 1, 0, 0, 0, 0, 1, 1, -20, 20, 0, 0, 0, 0, 0, 0.02]
    net = edited(net, "gen", slice(units), PMAX=1.4 * net.gen[:units, col.PMAX], QMIN=-200, QMAX=200)
    net = edited(
        net, "branch", ..., RATE_A=1.3 * net.branch[:, col.RATE_A], RATE_B=1.5 * net.branch[:, col.RATE_A]
    )
    net = net.replace(
        gencost=linear_costs([*rng.uniform(10, 50, units), 0, 0]), extra_fields={"dcline": np.array([line])}
    )
    criteria = gl.Criteria("B", max_drop_pu=0.02) if seed % 2 else gl.Criteria()
    outages = some_outages(net, seed)
    plain = least_cost(net, "dc" if dc else "ac")
    result = secure(net, outages, criteria=criteria, method=plain.method)
    base = solve(result.network, dc=dc)
    assert is_within_limits(result.network, base)
    for outage, secured in zip(outages, result.security.secured, strict=True):
        verdict = judge(result.network, outage, base, criteria, dc=dc)
        assert secured == verdict.secure or (verdict.doubtful and verdict.broken.keys() <= verdict.doubtful)
    before = gl.contingency_analysis(plain.network, outages=outages, criteria=criteria, model=plain.method)
    assert result.security.secured.sum() > before.secure.sum()


def test_the_command(cli, tmp_path):
    plot = "--plot", tmp_path / "prices.png", "--show", "network"
    outages = "--branches", "0-5,6+7", "--generator-outages", 2
    status, out, _ = cli(
        "opf", "case24_ieee_rts", "--objective", "cost", "--method", "ac", *outages, "--json", *plot
    )
    answer = json.loads(out)
    expected = secure(
        case("case24_ieee_rts"),
        [*(gl.Outage((k,)) for k in range(6)), gl.Outage((6, 7)), gl.Outage((), (2,))],
    )
    assert (status, answer["outages"], answer["secured"]) == (1, 8, expected.security.secured.sum())
    assert answer["price_of_security"] == pytest.approx(expected.security.price)
    assert {"binding", "outages", "unsecured", "binding_after_outages"} < set(answer["tables"])
    assert (tmp_path / "prices.png").stat().st_size > 10_000


def test_the_command_reads_a_list_of_outages(cli):
    arguments = "opf", DATA / "valley.raw", "--outages", DATA / "valley.con", "--json"
    tables = [
        json.loads(cli(*arguments, *flags)[1])["tables"]["outages"]
        for flags in ([], ["--taps", "--no-q-limits"])
    ]
    assert "MILL CAPACITOR" in json.dumps(tables[0])
    assert tables[0] != tables[1]
    status, _, err = cli("opf", "case14", "--generator-outages", "nowhere")
    assert (status, "--generator-outages:" in err) == (2, True)


def test_the_command_takes_criteria_and_succeeds_only_if_all_is_secured(cli):
    arguments = "opf", "case24_ieee_rts", "--branches", "4,9", "--no-secure-voltages"
    assert cli(*arguments)[0] == 1
    status, out, _ = cli(*arguments, "--rating", "C", "--outage-loading", 1.2)
    assert (status, "120% of RATE_C" in out) == (0, True)
