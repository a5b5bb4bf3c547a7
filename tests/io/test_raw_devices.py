"""Machines, FACTS devices, DC lines and substations of RAW files, against plain files of their circuits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq, fsolve

import gridlane as gl
from gridlane.network import columns as col
from raw_files import (
    RATINGS,
    RING,
    assert_same,
    buses,
    line,
    load,
    raw,
    read,
    transformer,
    unit,
    voltages,
)

PV_AT_2 = buses((3, 2, 1))


def with_loads(*more, **given):
    return raw(load=[load(3, 80, 40), *(load(*each, name="2") for each in more)], **given)


@pytest.mark.parametrize("q_limits", [False, True])
@pytest.mark.parametrize("tail", ["", ",100,0,1,0,0,1,1,100,99,0,1,1,0,1,0,1,0,1,4"])
def test_equal_limits_and_infeed_machines_fix_the_reactive_power(tail, q_limits):
    machine = unit(2, 20, 10, vs=1.05) + tail if tail else unit(2, 20, 3, 10, 10, 1.05)
    assert_same(raw(bus=PV_AT_2, gen=[unit(1), machine]), with_loads((2, -20, -10)), q_limits=q_limits)


def test_a_fixed_unit_does_not_take_over_from_its_neighbour():
    net = raw(bus=PV_AT_2, gen=[unit(1), unit(2, vs=1.02), unit(2, 20, 10, 10, 10, 1.05, "2")])
    assert abs(voltages(net)[1]) == pytest.approx(1.02)
    assert_same(net.without(generators=[1]), with_loads((2, -20, -10)), q_limits=False)


def test_a_machine_at_a_load_bus_is_off_and_counted():
    net, warning = read(gen=[unit(1), unit(2, 50, 20), unit(3, -5)])
    assert_same(net, raw())
    assert "type 1 buses (2, 55 MW, from line 12)" in warning


@pytest.mark.parametrize(("setting", "limited"), [("", True), ("VARLIM=0", True), ("VARLIM = -1", False)])
def test_limits_are_on_unless_the_solver_settings_turn_them_off(setting, limited):
    net = raw(35, system=[f"SOLVER, FNSL, {setting}"], bus=PV_AT_2, gen=[unit(1), unit(2, q_max=1, vs=1.05)])
    assert net.default_q_limits is limited
    assert (abs(voltages(net)[1]) < 1.04) == limited


@pytest.mark.parametrize(
    ("impedance", "joins"),
    [("0,0.001", True), ("0,-0.0005", True), ("0,0.0011", False), ("1e-6,0.0005", False)],
)
def test_only_a_line_without_resistance_and_under_the_threshold_is_a_tie(impedance, joins):
    net = raw(35, system=["GENERAL, THRSHZ=0.001"], branch=[line(1, 2), line(2, 3, z=impedance)])
    assert (abs(np.diff(voltages(net)[1:])) < 1e-8) == joins
    longer = net.branch.copy()
    longer[1, col.BR_X] *= 50
    assert abs(np.diff(voltages(net.replace(branch=longer))[1:])) > 0.01


def test_units_that_hold_tied_buses_share_the_duty():
    """Each on its own would fight the other through no impedance."""
    branch = [line(1, 2), line(2, 3, z="0,0.0001"), line(2, 4), line(3, 5)]
    gen = [unit(1), unit(4, vs=1.01, holds=2), unit(5, vs=1.02, holds=3)]
    net, warning = read(bus=buses((3, 1, 1, 2, 2)), branch=branch, gen=gen)
    flow = gl.power_flow(net)
    assert_allclose(flow.vm_pu[1:3], 1.01)
    assert flow.gen_q_mvar[1] == pytest.approx(flow.gen_q_mvar[2])
    assert "different set-points (1)" in warning


def test_ratings_as_currents():
    for flags, expected in (("0,1", [1, 1, 1, 0]), ("1,0", [0, 0, 0, 1])):
        assert (
            raw(33, f"0,100,33,{flags}", transformer=transformer(2, 3)).current_ratings.tolist() == expected
        )


def test_a_statcom_holds_its_own_bus_or_another_and_is_a_current_at_its_limit():
    assert abs(voltages(raw(facts=["'S',3,0,1,0,0,1.01,200"]))[2]) == pytest.approx(1.01)
    remote = raw(facts=["'S',2,0,1,0,0,1.01,500,0,0.9,1.1,1,0,0.05,100,1,0,0,0,3"])
    assert abs(voltages(remote)[2]) == pytest.approx(1.01)
    assert_same(raw(facts=["'S',3,0,1,0,0,1.05,20"]), raw(load=["3,'1',1,1,1,80,40,0,-20"]))
    assert_same(raw(facts=["'S',3,0,0,0,0,1.05,20"]), raw())


def test_a_statcom_leaves_the_set_point_to_a_machine():
    net, warning = read(bus=PV_AT_2, gen=[unit(1), unit(2, vs=1.02)], facts=["'S',2,0,1,0,0,0.99,200"])
    assert abs(voltages(net)[1]) == pytest.approx(1.02)
    assert "set-points" in warning


def test_a_upfc_at_the_limit_of_its_shunt_part():
    sending, terminal = voltages(net := raw(facts=["'U',2,3,1,50,10,1.1,12"]))[1:]
    drawn = sending * (50 + 10j) / terminal
    shunt_mvar = np.sqrt((12 * abs(sending)) ** 2 - (50 - drawn.real) ** 2)
    assert_same(net, with_loads((2, 50, drawn.imag - shunt_mvar), (3, -50, -10)))


@pytest.mark.parametrize(("mode", "impedance"), [(2, "0,0"), (3, "0.01,0.04")])
def test_a_series_part_may_be_a_short_or_an_impedance(mode, impedance):
    net = raw(facts=[f"'U',2,3,{mode},50,10,1,0,0,0.9,1.1,1,0,0.05,100,1,0.01,0.04"])
    assert_same(net, raw(branch=[*(line(*ends) for ends in RING), line(2, 3, "2", impedance)]))


@pytest.mark.parametrize(
    ("record", "said"),
    [
        ("'U',2,3,4,30", "series voltage (1, 30 MW"),
        ("'U',2,3,1,50,10,1,500,500,0.9,1.1,1,20", "limit (1, 50 MW"),
    ],
)
def test_what_a_series_device_lacks_is_counted_with_its_power(record, said):
    with pytest.raises(gl.InputError, match=r'not modelled.*ignore="facts"'):
        read(facts=[record])
    assert said in read(facts=[record], ignore="facts")[1]


def bridge(vm, dc_kv, current, ebas, xc, count=2):
    """Angle and Mvar, from the fundamental of the valve current's waveform."""
    valve_kv = vm * ebas
    start = np.arccos((dc_kv / count + 3 / np.pi * xc * current) / (3 * np.sqrt(2) / np.pi * valve_kv))
    end = np.arccos(np.cos(start) - np.sqrt(2) * current * xc / valve_kv)
    # The current rises as cos(start) - cos(t), so its phasor is that of the slope sin(t).
    lagging, active = (quad(lambda t, f=f: np.sin(t) * f(t), start, end)[0] for f in (np.sin, np.cos))
    return np.degrees(start), dc_kv * current * lagging / active


def dc_line(ratio=0.9, taps="1,1,1"):
    return ["'D',1,5.0,100,500", f"2,2,40,5,0,10,230,{ratio},{taps}", f"3,2,40,5,0,10,230,0.9,{taps}"]


@pytest.mark.parametrize("stored", [0.93, 1.06])
@pytest.mark.parametrize("ratio", [0.9, 0.82])
def test_converters_are_exact_at_the_solved_voltage(ratio, stored):
    """At the lower ratio the rectifier stays at 5 degrees, and the DC voltage falls."""
    net = raw(dc=dc_line(ratio), bus=buses(vm=stored))
    sending, receiving = abs(voltages(net)[1:])
    at_least_angle = 6 * np.sqrt(2) / np.pi * sending * 230 * ratio * np.cos(np.radians(5))
    current = 2 * 100 / (500 + np.sqrt(500**2 + 4 * 5 * 100))
    dc_kv = min(100 / current, brentq(lambda kv: kv + 60 / np.pi * 100 / kv - at_least_angle, 100, 900))
    assert (dc_kv < 499) == (ratio < 0.9)
    current = 100 / dc_kv
    rectifier = 2, 100, bridge(sending, dc_kv, current, 230 * ratio, 10)[1]
    inverter = 3, 5 * current**2 - 100, bridge(receiving, dc_kv - 5 * current, current, 207, 10)[1]
    assert_same(net, with_loads(rectifier, inverter), 1e-6)


@pytest.mark.parametrize("set_point", [1.02, 1.05])
def test_converters_follow_the_voltage_in_later_studies(set_point):
    net, raised = (raw(dc=dc_line(), gen=[unit(1, vs=vs)]) for vs in (1.0, set_point))
    gen = net.gen.copy()
    gen[0, col.VG] = set_point
    before, fitted, exact = (
        gl.power_flow(each).gen_q_mvar[1:] for each in (net, net.replace(gen=gen), raised)
    )
    assert (abs(fitted - exact) < 0.35 * abs(before - exact)).all()


def test_without_limits_the_terminals_hold_their_solved_voltages():
    net = raw(dc=dc_line(), bus=buses(vm=1.05))
    assert_allclose(voltages(net, q_limits=False), voltages(net), atol=1e-6)


def test_a_tap_that_no_solution_left_is_moved_and_counted():
    net, warning = read(dc=dc_line(1.3, "1,1.5,0.5"))
    assert "taps do not suit their voltage (1, 100 MW" in warning
    assert -gl.power_flow(net).gen_q_mvar[1] < 60


@pytest.mark.parametrize(
    ("ratio", "limits", "tap"), [(0.82, "1.5,0.5", 0.96), (0.82, "1.5,0.99", 0.99), (0.9, "1.5,0.5", 1)]
)
def test_converter_taps_move_if_the_solver_line_says_so(ratio, limits, tap):
    """At 0.82 the rectifier is short of voltage; at 0.9 its angle is in range."""

    def with_tap(tap, moving):
        line, rectifier, _ = dc_line(ratio, f"{tap},{limits},0.01")
        return raw(35, system=[f"SOLVER, FNSL, DCTAPS={moving}"], dc=[line, rectifier, dc_line()[2]])

    assert_same(with_tap(1, 1), with_tap(tap, 0), 1e-6)
    assert (abs(voltages(with_tap(1, 1)) - voltages(with_tap(1, 0))).max() > 1e-5) == (tap != 1)
    if tap == 0.96:
        sending, current = abs(voltages(with_tap(1, 1))[1]), 0.2 / (0.5 + np.sqrt(0.25 + 0.002))
        needed_kv = 100 / current + 60 / np.pi * current
        at_least_angle = 6 * np.sqrt(2) / np.pi * sending * 230 * ratio * np.cos(np.radians(5)) / needed_kv
        assert abs(at_least_angle - tap) < 0.01


@pytest.mark.parametrize(
    ("given", "kind"),
    [
        ({"system": ["SOLVER, FNSL, DCTAPS=0"], "dc": dc_line(1.3, "1,1.5,0.5")}, "dclines"),
        ({"dc": dc_line(0.9, "1,1,1,0.01,0,0,0,0,'1',200")}, "dclines"),
        (
            {"system": ["SOLVER, FNSL, SWSHNT=1"], "switched": ["3,'1',3,0,1,0.9,0.1,1,0,100,'',0,1,2,10"]},
            "controls",
        ),
        (
            {"system": ["SOLVER, FNSL, DCTAPS=1"], "transformer": transformer(2, 3, f"1,0,0,{RATINGS},4")},
            "controls",
        ),
        (
            {"system": ["SOLVER, FNSL, SWSHNT=1"], "switched": ["3,'1',1,0,1,0.95,1.05,0,0,100,'',0,1,2,10"]},
            "controls",
        ),
        (
            {
                "system": ["SOLVER, FNSL, ACTAPS=1"],
                "transformer": transformer(2, 3, f"1,0,0,{RATINGS},1,3,0,0.9,1.1"),
            },
            "controls",
        ),
    ],
    ids=["locked taps that do not suit", "large capacitors", "MODSW 3", "COD 4", "band", "range"],
)
def test_what_the_file_switches_on_and_is_not_modelled_is_refused(given, kind):
    with pytest.raises(gl.InputError, match=f'ignore="{kind}"'):
        read(35, **given)
    assert "not modelled as written" in read(35, **given, ignore=kind)[1]
    if "system" in given:
        assert read(35, **given | {"system": []})[1]


def dc_network(settings=(500, 100, -60), mode=1, links=("2,1,'1',1,5.0", "1,3,'1',1,8.0")):
    records = [f"'M',3,3,{len(links)},{mode},1"]
    records += [f"{k},4,40,5,0,10,230,0.452,1,1,1,0.01,{value}" for k, value in enumerate(settings, 1)]
    return [*records, *(f"{k},{k}" for k in (1, 2, 3)), *links]


@pytest.mark.parametrize("mode", [1, 2])
def test_a_multi_terminal_line_against_its_dc_circuit(mode):
    flow = gl.power_flow(
        raw(multiterminal=dc_network((500, 100, -60) if mode == 1 else (500, 200, -120), mode))
    )
    ohms, current = np.array([5, 8]), np.array([0.2, -0.12])
    if mode == 1:
        current = fsolve(lambda i: (500 + ohms * i) * i - [100, -60], current)
    dc_kv, current = np.r_[500, 500 + ohms * current], np.r_[-current.sum(), current]
    assert_allclose(flow.gen_p_mw[1:], -dc_kv * current, atol=1e-7)
    points = zip(flow.vm_pu, dc_kv, abs(current), strict=True)
    assert_allclose(
        -flow.gen_q_mvar[1:], [bridge(*point, 230 * 0.452, 10, 4)[1] for point in points], atol=1e-4
    )


def test_two_poles_return_the_difference_of_their_currents_through_the_ground():
    bus = buses((3, 1, 1, 1))
    ends = zip((1, 2, 3, 4), (500, 200, 500, 100), (1, 1, -1, -1), strict=True)
    records = [
        "'M',4,5,2,2,1,0,3",
        *(f"{k},4,40,5,0,10,230,0.5,1,1,1,0,{v},1,0,{pole}" for k, v, pole in ends),
    ]
    records += ["1,1", "2,2,1,1,'',5", "3,3", "4,4,1,1,'',5", "5,0,1,1,'',0,20", "1,2,'1',1,5", "3,4,'1',1,5"]
    net = raw(bus=bus, branch=[*(line(*ends) for ends in RING), line(1, 4)], multiterminal=records)
    assert_allclose(net.gen_p_mw[1:], [100, -0.2 * (501 + 2), 50, -0.1 * (500.5 - 2)])


def test_a_dc_network_without_a_solution_is_left_out_with_its_power():
    net, warning = read(multiterminal=dc_network(links=["2,1,'1',1,5.0"]), ignore="dclines")
    assert_same(net, raw())
    assert "no solution (1, 100 MW, at line 22): left out" in warning


def test_a_vsc_holds_a_remote_bus_and_is_never_the_slack():
    net = raw(vsc=["'V',1,1.0", "1,1,2,300,1.0", "2,2,1,50,1.01,0,0,0,0,0,1,200,-200,3"])
    assert abs(voltages(net)[2]) == pytest.approx(1.01)
    assert not gl.power_flow(net.without(generators=[0])).energized.any()


@pytest.mark.parametrize(("code", "p_mw"), [(2, 40), (2, -30), (1, 35)])
def test_an_induction_machine_with_two_cages(code, p_mw):
    circuit = "0.01,0.1,3.0,0.02,0.08,0.1,0.03,0.01"
    net = raw(induction=[f"2,'1',1,1,0,1,1,1,1,2,50,220,{code},{p_mw},1,1,1,1,1,{circuit}"])
    vm = abs(voltages(net)[1]) * 230 / 220

    def powers(slip):
        rotor = 0.01j + 1 / (1 / (0.02 / slip + 0.08j) + 1 / (0.1 / slip + 0.03j))
        current = vm / (0.01 + 0.1j + 1 / (1 / 3j + 1 / rotor))
        shaft = abs(current * 3j / (3j + rotor)) ** 2 * rotor.real * (1 - slip)
        return 50 * shaft, 50 * vm * np.conj(current)

    drawn = powers(brentq(lambda slip: powers(slip)[code - 1].real - p_mw, -0.05, 0.051))[1]
    assert_same(net, with_loads((2, drawn.real, drawn.imag)))


@pytest.mark.parametrize("p_mw", [9, -9])
def test_a_standard_design_is_refused_or_gets_a_usual_power_factor(p_mw):
    record = [f"2,'1',1,1,2,1,1,1,1,2,10,0,2,{p_mw}"]
    with pytest.raises(gl.InputError, match=r'standard design.*ignore="motors"'):
        read(induction=record)
    net, warning = read(induction=record, ignore="motors")
    flow = gl.power_flow(net)
    assert flow.gen_q_mvar[1] < 0
    assert 0.85 < 9 / np.hypot(flow.gen_p_mw[1], flow.gen_q_mvar[1]) < 0.89
    assert "in no record (1, 9 MW" in warning


def station(terminals, *open_nodes, nodes=4, bus=3):
    """Each node has a breaker to node 1."""
    switches = [f"1,{k},'1','',2,{int(k not in open_nodes)}" for k in range(2, nodes + 1)]
    return [
        "1,'S'",
        *(f"{k},'N{k}',{bus}" for k in range(1, nodes + 1)),
        "0",
        *switches,
        "0",
        *terminals,
        "0",
    ]


TERMINALS = ["3,2,'B',1,'1'", "3,3,'B',2,'1'", "3,4,'L','1'"]


def test_closed_switches_leave_the_bus_whole():
    assert len(raw(35, substation=station(TERMINALS)).bus) == 3


def test_a_line_behind_an_open_breaker_keeps_its_charging():
    branch = [line(*ends) + ",0.2" for ends in RING]
    net = raw(35, branch=branch, substation=station(TERMINALS, 2))
    assert_same(net, raw(bus=buses((3, 1, 1, 1)), branch=[*branch[:2], line(1, 4) + ",0.2"]))
    assert (net.bus_ids[3], net.bus_names[3]) == (11, "BUS 3 N2")


def test_a_load_or_a_machine_behind_an_open_breaker_is_off():
    assert_same(raw(35, substation=station(TERMINALS, 4)), raw(load=[]))
    terminals = ["2,2,'B',1,'1'", "2,3,'B',3,'1'", "2,4,'M','1'"]
    assert_same(
        raw(35, bus=PV_AT_2, gen=[unit(1), unit(2, 30)], substation=station(terminals, 4, bus=2)), raw()
    )


def test_a_swing_bus_that_loses_its_machine_is_not_given_another():
    terminals = ["1,2,'B',2,'1'", "1,3,'B',3,'1'", "1,4,'M','1'"]
    net = raw(35, bus=PV_AT_2, gen=[unit(1), unit(2, 30)], substation=station(terminals, 4, bus=1))
    assert gl.power_flow(net).reference_buses.tolist() == [2]


def test_equipment_that_is_off_makes_no_new_bus():
    assert len(raw(35, load=["3,'1',0,1,1,80,40"], substation=station(TERMINALS, 4)).bus) == 3


def test_an_open_coupler_splits_the_bus_and_the_controls_follow():
    nodes = ["1,'A',2", "2,'B',2", "0", "1,2,'1','COUPLER',2,0", "0"]
    terminals = ["2,1,'B',1,'1'", "2,1,'L','1'", "2,1,'F','1'", "2,2,'2',3,'T'", "2,2,'M','1'", "0"]
    net = raw(
        35,
        bus=PV_AT_2,
        gen=[unit(1), unit(2, 30, vs=1.02, holds=2)],
        load=[load(3, 80, 40), load(2, 10, 5)],
        branch=[line(1, 2), line(1, 3)],
        transformer=transformer(2, 3, f"1,0,0,{RATINGS},1,2,0,1.1,0.9,1.1,0.9,33"),
        substation=["1,'S'", *nodes, *terminals],
    )
    plain = {"bus": buses((3, 1, 1, 2)), "gen": [unit(1), unit(4, 30, vs=1.02)]}
    assert_same(net, with_loads((2, 10, 5), branch=[line(1, 2), line(1, 3), line(4, 3)], **plain))
    assert net.branch_controls[2, [col.HELD_BUS, col.DIRECTION]].tolist() == [11, 1]


def test_a_closed_switch_between_two_buses_joins_them():
    net = raw(35, substation=["1,'S'", "1,'A',2", "2,'B',3", "0", "1,2,'1','TIE',2,1", "0", "0"])
    assert net.branch_names[-1] == "TIE"
    assert abs(np.diff(voltages(net)[1:])) < 1e-8
