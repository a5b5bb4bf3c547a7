"""Refusals, plots and the command line."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gridlane as gl
from gridlane.bounds import Ellipsoid
from support import case


def shaped(shape):
    return {"ellipsoid": Ellipsoid(shape, p_buses=range(2, 2 + len(shape)))}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"p_mw": {4: -1}}, "p_mw: the half-width at bus 4 is -1; it must not be negative"),
        ({"q_mvar": {4: np.nan}}, "q_mvar: the half-width at bus 4 is nan; it must be finite"),
        ({"p_mw": {99: 1}}, "p_mw: case14 has no bus 99"),
        ({"p_mw": {4: (1, 2)}}, "one number per bus"),
        ({"p_mw": {4: "much"}}, "real numbers"),
        ({"p_mw": [1, 2]}, "must map bus numbers"),
        ({}, "either as a box"),
        ({"p_mw": {4: 1}} | shaped([[1]]), "either as a box"),
        ({"ellipsoid": np.eye(2)}, "must be a gridlane.bounds.Ellipsoid"),
        ({"ellipsoid": Ellipsoid([[1]], q_buses=[99])}, "q_buses: case14 has no bus 99"),
        ({"ellipsoid": Ellipsoid(np.eye(2), p_buses=[4])}, "must be 1 by 1"),
        (shaped([[1, 2], [2, 1]]), "not positive semidefinite: rows 0 and 1"),
        (shaped([[1, 0], [0, -1e-3]]), "not positive semidefinite: its diagonal is -0.001 in row 1"),
        (shaped(1.9 * np.eye(3) - 0.9), "not positive semidefinite: .* eigenvalue -0.8"),
        (shaped([[1, 0.5], [0, 1]]), "not symmetric"),
        (shaped([[np.inf]]), "not finite"),
        ({"p_mw": {4: 1}, "buses": [0]}, "buses: case14 has no bus 0"),
        ({"p_mw": {4: 1}, "buses": []}, "buses is empty"),
        ({"p_mw": {4: 1}, "vm_min_pu": 1.2}, "bus 1: no voltage lies between its limits"),
        ({"p_mw": {4: 1}, "vm_max_pu": [1, 2]}, "one for each of 14 buses"),
        ({"p_mw": {4: 1}, "search": "some"}, "search must be one of"),
        ({"p_mw": {4: 1}, "search": "open", "ac": False}, "cannot go with ac=False"),
        ({"p_mw": {4: 1}, "near_limit_pu": -1}, "near_limit_pu must be zero or more"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(gl.InputError, match=message):
        gl.voltage_bounds(case("case14"), **arguments)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda bounds: bounds.worst_case(5), "not searched"),
        (lambda bounds: bounds.worst_case(4, "low"), "side must be"),
        (lambda bounds: bounds.project(), "at least one bus"),
        (lambda bounds: bounds.project([4, 5], directions=[1, 2, 3]), "rows of 2"),
        (lambda bounds: bounds.project([4]).plot(), "two axes"),
        (lambda bounds: bounds.project([4, 5]).plot(samples=bounds.sample(5)), "did not keep bus 5"),
        (lambda bounds: bounds.sample(0), "count must be at least 1"),
        (lambda bounds: bounds.sample(10**13), "needs .* of memory.*fewer samples"),
        (lambda bounds: bounds.sample(5).percentile(101), "between 0 and 100"),
    ],
)
def test_bad_questions_are_named(ask, message):
    with pytest.raises(gl.InputError, match=message):
        ask(gl.voltage_bounds(case("case14"), p_mw={4: 1}, buses=[4]))


def test_reactive_error_that_cannot_be_modelled_is_refused():
    net = case("case14").replace(load_shares=np.full((14, 4), 0.2))
    with pytest.raises(gl.InputError, match="bus 3: with q_limits"):
        gl.voltage_bounds(net, q_mvar={3: 1}, q_limits=True)


def test_a_series_may_repeat_a_bus():
    twice = gl.voltage_bounds(case("case33bw"), p_mw=pd.Series([0.1, 0.2], index=[18, 18]))
    once = gl.voltage_bounds(case("case33bw"), p_mw={18: 0.3})
    assert_allclose([twice.vm_min_pu, twice.linear_min_pu], [once.vm_min_pu, once.linear_min_pu], atol=1e-8)
    assert twice.worst_case(18).p_mw[18] == pytest.approx(-0.3)


def test_labels_and_masks_name_the_buses():
    net = case("case33bw")
    widths, limits = (pd.Series(np.linspace(*ends, 33), net.bus_ids) for ends in ((0, 0.02), (0.9, 0.95)))
    plain = gl.voltage_bounds(net, p_mw=widths.to_dict(), vm_min_pu=limits.to_numpy(), buses=[18, 33])
    mask = pd.Series(np.isin(net.bus_ids, [18, 33]), net.bus_ids)[::-1]
    for given in (
        widths[::-1],
        widths.reset_index(drop=True),
        widths.add_prefix("Bus ")[::-1],
        widths.to_numpy(),
    ):
        labelled = gl.voltage_bounds(net, p_mw=given, vm_min_pu=limits[::-1], buses=mask)
        assert_allclose(labelled.bus.room_pu, plain.bus.room_pu, atol=1e-8)

    ellipses = plain.project([18, 33])
    assert ellipses.contains(pd.DataFrame([ellipses.center[::-1]], columns=[33, 18])).all()
    assert ellipses.contains(pd.Series(ellipses.center, ellipses.axes)[::-1]).all()


@pytest.mark.parametrize(("labels", "q_buses"), [([6, 18, 33], [33]), (["p_6", "p_18", "q_6"], [6])])
def test_a_labelled_shape_matrix_goes_by_its_labels(labels, q_buses):
    shape = pd.DataFrame(np.diag([0.09, 0.01, 0.04]) + 0.005, labels, labels)
    plain, shuffled = (
        gl.voltage_bounds(
            case("case33bw"), ellipsoid=Ellipsoid(given, p_buses=[6, 18], q_buses=q_buses), ac=False
        )
        for given in (shape.to_numpy(), shape.iloc[[2, 1, 0], [1, 2, 0]])
    )
    assert_allclose(shuffled.linear_min_pu, plain.linear_min_pu)


@pytest.mark.parametrize(
    "flags", [["--linear", "--near-limit", 0.1], ["--linear", "--search", "all"], ["--seed", 3]]
)
def test_no_flag_is_ignored(cli, flags):
    status, _, err = cli("bounds", "case14", "--percent", 10, *flags)
    assert status == 2 and flags[-2] in err


def test_plots_name_what_they_draw():
    bounds = gl.voltage_bounds(case("case33bw"), p_mw={18: 0.2, 25: 0.3, 33: 0.3})
    samples = bounds.sample(100)
    for figure, labels in (
        (bounds.plot(), {"linear bound", "proved band", "AC range", "AC range, outside"}),
        (samples.plot(), {"median", "5 to 95 %"}),
        (
            bounds.project([18, 33]).plot(samples=samples),
            {"intersection", "tight 1", "AC solutions", "limit"},
        ),
        (gl.voltage_bounds(case("case33bw"), p_mw={18: 4}).plot(), {"linear bound"}),
    ):
        assert labels <= {text.get_text() for text in figure.axes[0].get_legend().get_texts()}
        plt.close(figure)


def test_command_with_a_table_of_sources(cli, tmp_path):
    sources = tmp_path / "sources.csv"
    sources.write_text("Name;Bus;P (MW);Q (MVAr)\nhill;18;0,1;0\ndale;18;0,2;0,05\nroof;33;0;0,1\n")
    extras = (
        "--samples",
        200,
        "--ellipses",
        "18,33",
        "--plot",
        tmp_path / "p.png",
        "--out",
        tmp_path / "out",
    )
    status, out, _ = cli("bounds", "case33bw", "--sources", sources, "--json", *extras)
    found = json.loads(out)
    bounds = gl.voltage_bounds(case("case33bw"), p_mw={18: 0.3}, q_mvar={18: 0.05, 33: 0.1})
    assert status == 0 and not found["within_limits"] and found["samples"] == 200
    assert_allclose([row["vm_min_pu"] for row in found["tables"]["bus"]], bounds.vm_min_pu)
    assert pd.read_csv(tmp_path / "out" / "worst_case.csv").p_mw.tolist() == pytest.approx([-0.3, 0])
    assert (tmp_path / "p.png").stat().st_size > 10_000


def test_command_with_percentages(cli):
    net = case("case14")
    status, out, _ = cli("bounds", "case14", "--percent", 50, "--load-percent", 10, "--linear", "--json")
    p_mw, q_mvar = (pd.Series(abs(load) / 10, net.bus_ids) for load in (net.load_p_mw, net.load_q_mvar))
    p_mw[2] += 20
    bounds = gl.voltage_bounds(net, p_mw=p_mw, q_mvar=q_mvar, ac=False)
    assert status == 0
    assert_allclose([row["linear_min_pu"] for row in json.loads(out)["tables"]["bus"]], bounds.linear_min_pu)


@pytest.mark.parametrize(
    ("text", "expected", "message"),
    [
        ("bus,p_mw\n18,4\n", 1, "no solution"),
        ("bus,p_mw\n18,0.1\n99,1\n", 2, "line 3, column 'bus': '99' is not a bus of case33bw"),
        ("bus,p_mw\n18,-1\n", 2, "line 2, column 'p_mw': '-1' is a negative half-width"),
        ("bus,p_mw\n18,1\n17,\n", 2, "line 3, column 'p_mw': an empty cell"),
        ("bus,size\n18,1\n", 2, "or 'p_mw' or"),
        ("bus,P (%)\n18,10\n", 2, "column 'P (%)' is in"),
        ("bus,size,q_mvar\n18,100,0\n", 0, "column 'size' is not used"),
        ("Bus,P (kW)\n18,4000\n", 1, "total -4 MW"),
        ("Bus,Q (kvar)\n17,4000\n18,4000\nTotal,8000\n", 1, "-8 MVAr"),
    ],
)
def test_command_failures(cli, tmp_path, text, expected, message):
    (tmp_path / "sources.csv").write_text(text)
    status, out, err = cli("bounds", "case33bw", "--sources", tmp_path / "sources.csv")
    assert status == expected and message in out + err


def test_command_needs_something_uncertain(cli):
    assert "say what is uncertain" in cli("bounds", "case14")[2]
    assert "no generation except at its reference" in cli("bounds", "case33bw", "--percent", 10)[2]


def test_a_column_of_powers_that_is_not_read_is_refused(cli, tmp_path):
    (tmp_path / "sources.csv").write_text("bus,p_mw,reactive_mvar,owner\n18,0.01,0.5,Ada\n")
    status, _, err = cli("bounds", "case33bw", "--sources", tmp_path / "sources.csv")
    assert status == 2 and "reactive_mvar" in err and "owner" not in err
