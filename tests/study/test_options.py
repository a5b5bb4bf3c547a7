"""The solver's options are declared once, and reach every study and command."""

import inspect
import json

import pytest

import gridlane as gl
from gridlane._study.options import SolveOptions, SolverKeywords, solve_options
from support import case

NET = case("case14").with_distributed_slack()
GIVEN = {
    "q_limits": True,
    "p_limits": True,
    "taps": True,
    "shunts": True,
    "phase_shifters": True,
    "tolerance": 1e-7,
    "max_iterations": 41,
}
STUDIES = {
    "power_flow": {},
    "power_flow_batch": {"load_p_mw": NET.load_p_mw},
    "contingency_analysis": {"branches": [3]},
    "contingency_batch": {"load_p_mw": NET.load_p_mw, "branches": [3]},
    "continuation": {},
    "outage_margins": {"branches": [3]},
    "hosting_capacity": {"buses": [14]},
    "voltage_bounds": {"p_mw": {14: 1}},
    "place_generation": {"unit_mw": 5},
}
COMMANDS = [
    "flow",
    "batch --samples 3",
    "margin",
    "hosting --buses 14",
    "bounds --percent 1",
    "place",
    "contingency --branches 3",
]


def test_the_type_checker_and_the_core_know_the_same_options():
    declared = set(inspect.signature(solve_options).parameters) - {"net"}
    assert declared == set(SolverKeywords.__annotations__) == set(SolveOptions._fields) == set(GIVEN)


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_shows_and_takes_them_all(name):
    study = getattr(gl, name)
    assert set(GIVEN) <= set(inspect.signature(study).parameters)
    assert "p_limits: True stops each unit" in study.__doc__
    assert GIVEN.items() <= study(NET, **STUDIES[name], **GIVEN).summary().items()
    with pytest.raises(TypeError, match="qlimits"):
        study(NET, **STUDIES[name], qlimits=True)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_takes_them_all(cli, command):
    flags = ["--" + name.replace("_", "-") + f"={on}" * (on is not True) for name, on in GIVEN.items()]
    _, out, _ = cli(*command.split(), "case14", "--distributed-slack", "--json", *flags)
    assert GIVEN.items() <= json.loads(out).items()


@pytest.mark.parametrize("name", ["q_limits", "taps", "shunts", "phase_shifters"])
def test_none_follows_the_file_except_in_dc(name):
    net = NET.replace(**{f"default_{name}": True})
    assert gl.power_flow(net).summary()[name]
    assert not gl.power_flow(net, **{name: False}).summary()[name]
    assert not gl.contingency_analysis(net, branches=[3], model="dc").summary()[name]
    with pytest.raises(gl.InputError, match=name):
        gl.contingency_analysis(net, model="dc", **{name: True})
