import pickle

import numpy as np
import pandas as pd
import pytest

import gridlane as gl
from gridlane.flow.injection import Injector
from gridlane.placement import PlacementEnd, loop
from gridlane.placement.stages import StageSolver
from networks import edited, random_network, scaled
from support import case, pypower_voltage, shared


@pytest.fixture(scope="module")
def stressed():
    net = case("case24_ieee_rts")
    net = edited(net, "bus", slice(10), slice(2, 4), net.bus[:10, 2:4] * 1587 / 1332)
    return edited(edited(net, "gen", slice(None), 5, 1), "branch", net.branch[:, 8] != 0, 8, 1)


def test_the_24_bus_study(stressed):
    placed = gl.place_generation(stressed, unit_mw=50, vm_min_pu=0.95)
    assert placed.buses.tolist() == [3, 3, 3, 9, 8]
    assert (placed.converged, placed.total_mw) == (True, 250)
    assert abs(pypower_voltage(placed.network)) == pytest.approx(placed.after.vm_pu, abs=1e-7)
    assert placed.even_split.min_vm_pu == pytest.approx(0.946793321, abs=1e-7)  # from MATPOWER 8.1
    assert gl.place_generation(stressed, unit_mw=50, rule="nose").buses.tolist() == [3, 3, 9, 3, 8]
    trial = gl.place_generation(stressed, unit_mw=50, rule="trial")
    assert trial.converged
    assert trial.total_mw <= 250


@pytest.mark.parametrize(
    ("rule", "name"), [("tangent", "tangent_at_operating_point"), ("nose", "tangent_at_nose")]
)
def test_every_step_matches_matpower(stressed, rule, name):
    table = pd.read_csv(shared("reference/dg_placement_steps.csv"))
    expected = table[table["rule"].str.startswith(name)]
    placed = gl.place_generation(stressed, unit_mw=50, rule=rule)
    weak = stressed.bus_rows([3, 4, 8, 9])
    for stage, row in zip([*placed.stages, placed.even_split], expected.itertuples(), strict=True):
        assert stage.vm_pu[weak] == pytest.approx([row.vm3, row.vm4, row.vm8, row.vm9], abs=1e-7)
        assert (stage.loss_mw, stage.lambda_max) == pytest.approx((row.loss_mw, row.lambda_max), abs=1e-5)
        score, within = (100 * stage.dvm_dp_pu_per_mw, 1e-8) if rule == "tangent" else (stage.weakness, 1e-3)
        assert score[weak] == pytest.approx([row.tv3, row.tv4, row.tv8, row.tv9], abs=within)


def test_candidates_caps_and_power_factor():
    net = case("case33bw")
    placed = gl.place_generation(
        net, unit_mw=0.1, power_factor=0.8, candidates=[6, 17, 32], max_per_bus_mw=0.3
    )
    assert placed.converged
    assert set(placed.buses) == {6, 17, 32}
    assert placed.after.dg_mw.max() == pytest.approx(0.3)
    assert placed.network.gen[1:, 2] == pytest.approx(0.75 * placed.network.gen[1:, 1])
    assert abs(pypower_voltage(placed.network)).min() >= 0.95


@pytest.mark.parametrize(
    ("net", "options", "end", "words"),
    [
        (case("case33bw"), {"budget_mw": 0.3}, PlacementEnd.BUDGET_SPENT, "budget of 3"),
        (case("case33bw"), {"candidates": [18], "max_per_bus_mw": 0.2}, PlacementEnd.NO_ROOM, "room"),
        (case("case33bw"), {"candidates": [1]}, PlacementEnd.NO_GAIN, "no further unit"),
        (case("case118"), {}, PlacementEnd.HELD_LOW, "hold bus 76"),
        (scaled(case("case33bw"), 9), {}, PlacementEnd.BASE_UNSOLVED, "overloaded"),
        (case("case14"), {}, PlacementEnd.LIMIT_MET, "0 MW placed"),
    ],
)
def test_says_why_it_stops(net, options, end, words):
    placed = gl.place_generation(net, unit_mw=0.1, **options)
    assert placed.end == end
    assert words in str(placed)
    assert len(placed.table) == len(placed.buses) + 1


@pytest.mark.parametrize(
    ("name", "unit_mw", "released"),
    [
        ("case33bw", 0.1, [18, 18, 18, 18, 18, 33, 33, 33, 33, 33, 33]),
        ("case69", 0.1, [65, 65, 65, 65, 65, 65, 65, 65, 64, 63]),
        ("case141", 0.25, [87, 52, 87, 87, 87, 52, 87, 87, 87, 84, 80]),
    ],
)
def test_the_sequences_of_the_first_release(name, unit_mw, released):
    assert gl.place_generation(case(name), unit_mw=unit_mw).buses.tolist() == released


@pytest.mark.parametrize("q_limits", [False, True])
@pytest.mark.parametrize("model", [{}, {"loads": True, "remote": True, "shared_slack": True}])
def test_the_sensitivities_match_finite_differences(model, q_limits):
    net = random_network(4, **model)
    flow, rows = gl.power_flow(net, q_limits=q_limits), np.flatnonzero(net.bus[:, 1] == 1)
    solver = StageSolver(Injector(flow, rows, 1), 0.5)
    dg_mw, weights = 8.0 * np.isin(np.arange(len(net.bus)), rows[:2]), np.linspace(0, 1, len(net.bus))
    at = solver.solve(dg_mw)
    up, down = (solver.try_each(dg_mw, rows, step, 1e-12).vm_pu @ weights for step in (1e-3, -1e-3))
    assert solver.gain_per_mw(at, weights)[rows] == pytest.approx((up - down) / 2e-3, rel=1e-4, abs=1e-8)
    tangent = abs(solver.growth_response(at)) / net.load_p_mw.sum()
    assert tangent == pytest.approx(at.stage.dvm_dp_pu_per_mw, abs=1e-9)


def test_a_large_network_is_lifted_until_no_unit_is_worth_it():
    placed = gl.place_generation(case("case2383wp"), unit_mw=5, vm_min_pu=0.92, threads=1)
    assert placed.end == PlacementEnd.NO_GAIN and "per 100 MW" in placed.reason
    assert placed.after.min_vm_pu > 0.9 and len(placed.buses) < 400
    assert gl.power_flow(placed.network).vm_pu == pytest.approx(placed.after.vm_pu, abs=1e-7)


def test_the_shortlist_does_as_well_as_trying_every_bus(monkeypatch):
    every = gl.place_generation(case("case141"), unit_mw=0.1, rule="trial")
    monkeypatch.setattr(loop, "_MOST_BUSES_ALL_TRIED", 0)
    few = gl.place_generation(case("case141"), unit_mw=0.1, rule="trial")
    assert few.converged and len(few.buses) <= len(every.buses) + 1


def test_a_limit_that_the_units_break_is_said():
    net = edited(case("case33bw"), "branch", 16, 5, 1.0)
    placed = pickle.loads(
        pickle.dumps(gl.place_generation(net, unit_mw=0.5, vm_min_pu=0.97, candidates=[18]))
    )
    highest = abs(pypower_voltage(placed.network)).max()
    assert f"bus 18, at {highest:.4f} p.u. against 1.1" in str(placed)
    assert set(placed.broken_limits.kinds) == {"overvoltage", "overload"}
    assert not gl.place_generation(case("case14"), unit_mw=5, vm_min_pu=1.01).broken_limits


def test_candidates_may_be_a_mask_and_are_never_auxiliary_buses_by_default():
    net = case("case33bw")
    mask = pd.Series(net.bus_ids > 25, net.bus_ids)[::-1]
    assert gl.place_generation(net, unit_mw=0.3, candidates=mask).buses.min() > 25
    assert 18 not in gl.place_generation(net.replace(auxiliary_buses=net.bus_ids == 18), unit_mw=0.1).buses


@pytest.mark.parametrize(
    "options",
    [{"unit_mw": -1}, {"power_factor": 1.2}, {"candidates": [99]}, {"rule": "x"}, {"vm_min_pu": np.nan}],
)
def test_bad_arguments(options):
    with pytest.raises(gl.InputError):
        gl.place_generation(case("case33bw"), **({"unit_mw": 1} | options))


def test_the_command_fails_if_the_units_break_another_limit(cli):
    status, out, _ = cli("place", "case33bw", "--unit-mw", 5, "--vm-min-pu", 0.93)
    assert status == 1 and "But the units break other limits" in out
