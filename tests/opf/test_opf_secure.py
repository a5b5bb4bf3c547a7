"""The secure dispatch, judged by contingency analyses; and its command and report."""

import json

import numpy as np
import pytest

import gridlane as gl
from gridlane.network import columns as col
from gridlane.report import Report
from gridlane.report.dispatch import dispatch_section
from opf.problems import DATA, edited, least_cost, pglib, valley
from support import case


def tight():
    """With its 230 kV lines rated at 400 MVA, not 500."""
    net = case("case24_ieee_rts")
    return edited(net, "branch", net.branch[:, col.RATE_A] == 500, RATE_A=400)


def secure(net, outages="all", **options):
    return least_cost(net, outages=outages, threads=1, **options)


def loadings(result, **options):
    return gl.contingency_analysis(result.network, threads=1, **options).max_loading


def test_the_reliability_test_system():
    net = tight()
    plain, result = least_cost(net), secure(net)
    security = result.security
    assert np.array_equal(security.secured, loadings(result) <= 1 + 1e-6)
    assert security.secured.sum() > np.count_nonzero(loadings(plain) <= 1)
    assert security.price == pytest.approx(result.objective - plain.objective)
    assert security.price > 0
    # Either line to bus 6 is too weak for its load and its reactor together.
    assert set(security.unsecured.index) == set(np.flatnonzero(~security.secured)) == {4, 9}
    assert not result.secure


def test_a_pglib_case_says_what_could_not_be_secured():
    net = pglib("case118_ieee")[0]
    result = secure(net, outage_loading=1.5)
    before, after = (loadings(found) <= 1.5 + 1e-6 for found in (least_cost(net), result))
    assert np.array_equal(result.security.secured, after)
    assert after.sum() > before.sum()
    assert len(result.security.unsecured) == np.count_nonzero(~after)


def test_an_outage_that_no_dispatch_can_secure_spoils_no_other():
    net = edited(case("case14"), "branch", [0, 16], RATE_A=[140, 10])  # bus 14 draws 14.9 MW
    result = secure(net, [1, 19])
    assert result.converged
    assert not result.secure
    assert list(result.security.secured) == [True, False]
    assert "not secured: losing branch 19 (13-14) loads branch 16 (9-14)" in str(result)
    assert "the prices include a penalty" in str(result)
    assert loadings(result, branches=[1])[0] <= 1


@pytest.mark.parametrize("method", ["ac", "dc"])
def test_prices_include_the_limits_after_outages(method):
    net = edited(case("case14"), "branch", 5, RATE_A=40)
    result = secure(net, [2], method=method)
    assert result.secure
    assert loadings(result, branches=[2], model=method)[0] == pytest.approx(1, abs=1e-4)
    more, less = (secure(edited(net, "bus", 2, PD=94.2 + move), [2], method=method) for move in (1, -1))
    assert result.price_per_mw[2] == pytest.approx((more.objective - less.objective) / 2, rel=2e-3)
    more, less = (secure(edited(net, "branch", 5, RATE_A=40 + move), [2], method=method) for move in (1, -1))
    saved = (less.objective - more.objective) / 2
    assert result.security.binding.shadow_price[0] == pytest.approx(saved, rel=2e-2)


def test_the_dc_dispatch_is_optimal_and_secure():
    result = secure(tight(), method="dc")
    assert result.secure
    assert result.exact
    assert loadings(result, model="dc").max() == pytest.approx(1, abs=1e-6)


def test_generator_outages_and_currents():
    net = edited(case("case14"), "branch", 0, RATE_A=135)
    result = secure(net, [gl.Outage(generators=(1,))], flow_limit="current")
    after = gl.power_flow(result.network.without(generators=[1]).replace(current_ratings=np.ones(20)))
    assert result.secure
    assert after.loading[0] == pytest.approx(1, abs=1e-4)


def test_voltages_after_outages():
    rows = [2, 3, 6]
    loose, held = (secure(case("case24_ieee_rts"), rows, secure_voltages=asked) for asked in (False, True))
    before, after = (gl.contingency_analysis(found.network, branches=rows) for found in (loose, held))
    assert "undervoltage" in set(before.violations.kind)
    assert "break voltage limits, which were not asked for" in str(loose)
    assert after.violations.empty
    assert held.secure


@pytest.mark.parametrize("control", ["q_limits", "taps", "shunts", "phase_shifters"])
def test_the_power_flows_after_outages_take_the_controls(control):
    net = edited(edited(valley(), "branch", 1, RATE_A=75), "bus", 5, QD=55)
    options = {control: control != "q_limits"}  # a RAW file enforces reactive limits unless told not to
    outages = gl.load_outages(DATA / "valley.con", net)[1:]
    result = gl.optimal_power_flow(net, outages=outages, threads=1, **options)
    found, usual = (loadings(result, outages=outages, **given) for given in (options, {}))
    assert result.secure == (control in ("q_limits", "shunts"))  # only these give the mill its reactive power
    assert np.array_equal(result.security.secured, found <= 1 + 1e-6)
    assert np.array_equal(result.security.contingencies.max_loading, found)
    assert not np.array_equal(found, usual)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "cone"}, "cannot secure outages"),
        ({"method": "dc", "taps": True}, "cannot honour taps"),
        ({"flow_limit": "none"}, "flow_limit must be"),
        ({"outage_loading": 0.5}, "at least 1"),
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
    remote = case("case14").replace(regulation=[[0, 0], [4, 1], [0, 0], [0, 0], [0, 0]])
    with pytest.warns(gl.InputWarning, match="generator 1 holds its own bus"):
        secure(remote, [3])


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
    assert (status, answer["outages"], answer["secured"]) == (0, 8, expected.security.secured.sum())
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


def test_the_report_shows_prices_and_limits():
    flow = gl.power_flow(case("case30"))
    page = Report(flow, {"opf": dispatch_section(flow)}).to_html()
    section = page[page.index('<section id="opf"') :]
    assert "The best dispatch costs 576.9 per hour" in section
    assert "2 ratings bind" in section
    assert "The limits that bind, and their shadow prices" in section
    assert "What one more MW of load at each bus would cost" in section
