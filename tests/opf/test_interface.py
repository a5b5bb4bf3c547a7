"""Arguments, tables of generators, results and the command line."""

import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gridlane as gl
from gridlane.opf import add_generators
from gridlane.opf.cone import program as conic
from opf.problems import edited, open_feeder, paper_feeder
from support import case

UNITS = """bus,p_min_mw,p_max_mw,q_min_mvar,q_max_mvar,cost_per_mwh
7,0.1,0.35,0,0.25,79
12,0.075,0.3,0,0.2,87
13,,0.32,,,70
15,0.075,0.08,0,0.2,92
16,0.3,0.3,0,0,70
24,0.1,0.41,0,0.2,81
"""


@pytest.fixture
def units(tmp_path):
    (path := tmp_path / "units.csv").write_text(UNITS)
    return path


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "losses"}, "objective must be one of 'loss', 'cost'"),
        ({"objective": {"loss": -1}}, "weight of loss must be zero or more"),
        ({"objective": {"loss": 0}}, "positive weight"),
        ({"objective": {"money": 1}}, "not 'money'"),
        ({"vm_target_pu": np.nan}, "vm_target_pu must be finite"),
        ({"flow_limit": "amps"}, "flow_limit must be one of"),
        ({"max_recovery_steps": -1}, "at least 0"),
        ({"method": "newton"}, "method must be one of"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(gl.InputError, match=message):
        gl.optimal_power_flow(case("case33bw"), **options)


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("bus", {"VMIN": 1.2}, "bus 3: no value lies between VMIN = 1.2 and VMAX = 1.1"),
        ("bus", {"VMIN": 0, "VMAX": 0}, "bus 3: VMAX must be positive"),
        ("gen", {"PMAX": np.nan}, "generator 2: no value lies between PMIN = 0 and PMAX = nan"),
        ("branch", {"ANGMIN": 5, "ANGMAX": -5}, "branch 2: no value lies between ANGMIN"),
    ],
)
def test_bad_limits(table, change, message):
    with pytest.raises(gl.InputError, match=message):
        gl.optimal_power_flow(edited(open_feeder(), table, 2, **change))


@pytest.mark.parametrize(
    ("gencost", "message"),
    [
        (None, "no gencost"),
        ([[2, 0, 0, 3, 1, 1]], "fewer numbers"),
        ([[2, 0, 0, 2, np.nan, 1]], "not finite"),
        ([[3, 0, 0, 2, 1, 1]], "MODEL"),
        ([[1, 0, 0, 3, 0, 0, 1, 9, 2, 10]], "slope that falls"),
        ([[1, 0, 0, 2, 1, 0, 1, 9]], "increasing order"),
    ],
)
def test_unusable_costs_stop_only_the_cost_objective(gencost, message):
    net = case("case33bw").replace(gencost=gencost)
    with pytest.raises(gl.InputError, match=message):
        gl.optimal_power_flow(net, "cost")
    result = gl.optimal_power_flow(net, "loss")
    assert result.exact
    assert np.isnan(result.cost_per_hour)


@pytest.mark.parametrize(
    ("cost", "message"),
    [([4, 1, 1, 1, 1], "generator 0 is of a degree above 2"), ([3, -1, 30, 1], "concave")],
)
def test_only_the_ac_method_takes_any_polynomial(cost, message):
    net = case("case33bw").replace(gencost=[[2, 0, 0, *cost]])
    for method in "cone", "dc":
        with pytest.raises(gl.InputError, match=message):
            gl.optimal_power_flow(net, "cost", method=method)
    result = gl.optimal_power_flow(net, "cost")
    assert result.objective == pytest.approx(np.polyval(cost[1:], gl.power_flow(net).gen_p_mw[0]))


def test_a_table_of_generators(units):
    assert np.array_equal(add_generators(case("case33bw"), units).gen, paper_feeder().gen)
    in_kw = pd.DataFrame({"Node": [18], "P max (kW)": [500], "Q (kvar)": [-100], "Name": ["school"]})
    expected = case("case33bw").with_generators([18], p_max_mw=0.5, q_mvar=-0.1)
    assert np.array_equal(add_generators(case("case33bw"), in_kw).gen, expected.gen)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus,p_max_mw\n5,1\n99,1\n", "line 3, column 'bus': '99' is not a bus of case33bw"),
        ("bus,p_min_mw,p_max_mw\n5,2,1\n", "line 2, column 'p_min_mw': '2' is above"),
        ("bus,size\n5,2\n", "has no column 'p_max_mw' or 'p_mw'"),
        ("bus,p_mw,cost\n5,2,9\n6,2,\n", "line 3, column 'cost': an empty cell must hold a number"),
        ("bus,p_mw,p_kw\n5,2,2000\n", "has both 'p_mw' and 'p_kw'"),
    ],
)
def test_bad_tables(units, text, message):
    units.write_text(text)
    with pytest.raises(gl.InputError, match=message):
        add_generators(case("case33bw"), units)


def test_likely_slips_are_refused(units):
    with pytest.raises(gl.InputError, match="has costs, but case33bw has none"):
        add_generators(case("case33bw").replace(gencost=None), units)
    with pytest.raises(gl.InputError, match="column 'qmax' is not read"):
        add_generators(case("case33bw"), pd.DataFrame({"bus": [5], "p_mw": [1], "qmax": [1]}))


def test_tables_follow_the_file():
    result = pickle.loads(pickle.dumps(gl.optimal_power_flow(open_feeder().without(generators=[1]), "cost")))
    assert list(result.gen.bus) == [1, 14, 25, 30]
    assert result.gen.p_mw[1] == 0
    assert result.bus.vm_pu[18] == result.vm_pu[17]
    assert list(result.branch.p_from_mw[32:]) == [0] * 5


def test_plots():
    result = gl.optimal_power_flow(paper_feeder())
    voltages, angles = result.plot().axes
    assert np.array_equal(voltages.lines[0].get_ydata(), result.vm_pu)
    assert np.array_equal(angles.lines[1].get_ydata(), result.va_linear_deg)
    assert np.array_equal(result.plot(show="price").axes[0].lines[0].get_ydata(), result.price_per_mw)
    plt.close("all")


def test_a_long_solve_gives_the_same_answer_in_its_thread(monkeypatch):
    expected = gl.optimal_power_flow(open_feeder()).lower_bound
    monkeypatch.setattr(conic, "_LONG_SOLVE_ROWS", 0)
    assert gl.optimal_power_flow(open_feeder()).lower_bound == expected


def test_the_relaxation_is_solved_once_and_only_for_the_bound(monkeypatch):
    calls, solve = [], conic.Program.solve
    monkeypatch.setattr(conic.Program, "solve", lambda program: calls.append(1) or solve(program))
    result = gl.optimal_power_flow(open_feeder())
    assert result.converged
    assert all(len(table) for table in (result.gen, result.bus, result.branch, result.network.bus))
    assert not calls
    copy = pickle.loads(pickle.dumps(result))
    assert (result.exact, result.gap < 1e-6, len(calls)) == (True, True, 1)
    assert copy.lower_bound == result.lower_bound


def test_the_default_objective_is_the_cost_if_there_is_one():
    net = case("case9")
    free = net.replace(gencost=[[2, 0, 0, 2, 0, 0]] * 3)
    found = [list(gl.optimal_power_flow(of).weights) for of in (net, net.replace(gencost=None), free)]
    assert found == [["cost"], ["loss"], ["loss"]]


def test_command(cli, units, tmp_path):
    files = "--out", tmp_path / "out", "--plot", tmp_path / "opf.png", "--save", tmp_path / "best.m"
    status, out, _ = cli(
        "opf",
        "case33bw",
        "--generators",
        units,
        "--substation-cost",
        90,
        "--objective",
        "cost",
        "--json",
        *files,
    )
    answer = json.loads(out)
    assert (status, answer["status"], answer["exact"]) == (0, "optimal", True)
    assert answer["objective"] == pytest.approx(319.804863)
    assert pd.read_csv(tmp_path / "out" / "gen.csv").p_mw[0] == pytest.approx(2.028276)
    assert gl.power_flow(gl.load(tmp_path / "best.m")).loss_mw == pytest.approx(answer["loss_mw"])
    assert (tmp_path / "opf.png").stat().st_size > 10_000


def test_command_exit_statuses(cli, tmp_path):
    status, out, _ = cli("opf", "case33bw", "--objective", "cost, loss=50")
    assert status == 0
    assert "optimal, cost + 50 x loss = " in out
    status, out, _ = cli("opf", "case33bw", "--vm-min-pu", 0.95, "--plot", tmp_path / "none.png")
    assert status == 1
    assert "bus 18 at 0.91309 p.u., below VMIN 0.95" in out
    status, _, err = cli("opf", "case33bw", "--objective", "loss=much")
    assert status == 2
    assert "the weight of loss must be a number" in err
