from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridlane as gl
from gridlane.detection import evaluate_detection, fit_fluctuation, simulate_pmus
from support import case, pypower_voltage, shared

pytestmark = pytest.mark.filterwarnings("ignore:(readings are missing|frames are dropped|the PMU at)")


def stream(frames=130, outages=None, buses=None, **options):
    return simulate_pmus(case("case118"), frames, buses, outages=outages, threads=1, **options)


def named(angles, buses=None, **options):
    return [event.branches for event in gl.OutageDetector(case("case118"), buses, **options).process(angles)]


def test_names_an_outage_in_a_stream_from_pypower():
    net, random = case("case14"), np.random.default_rng(0)
    frames = []
    for frame in range(16):
        bus = net.bus.copy()
        bus[:, 2] += random.normal(0, 3, 14)
        now = net.replace(bus=bus).without(branches=[6] if frame >= 12 else [])
        frames.append(np.angle(pypower_voltage(now), deg=True) + random.normal(0, 0.01, 14))
    (event,) = gl.OutageDetector(net).process(frames)
    assert (event.frame, event.onset_frame, event.branches, event.buses) == (12, 12, (6,), ((4, 5),))
    assert event.time_s == pytest.approx(0.4)
    assert not event.islanding and not event.indistinguishable


def test_names_98_percent_of_case118():
    result = evaluate_detection(case("case118"), false_alarm_intervals_s=86400, quiet_frames=2000, threads=1)
    assert len(result.trials) == 177
    assert result.summary()["right"] >= 0.98
    assert result.summary()["false_alarms"] == 0


def test_names_the_62_bus_systems_outages():
    net = gl.load(shared("systems/case62_indian_secondhand.m"))
    options = {"false_alarm_intervals_s": 86400, "quiet_frames": 100, "frames_before": 30, "threads": 1}
    assert evaluate_detection(net, branches=range(0, 30, 3), **options).summary()["right"] >= 0.9


@pytest.mark.parametrize("options", [{"model": "dc"}, {"search": "spider"}, {"angle_noise_deg": 0.02}])
def test_options_name_the_same_line(options):
    assert named(stream(outages={100: 40}), **options) == [(40,)]


def test_a_stream_without_noise():
    assert named(stream(outages={100: 40}, angle_noise_deg=0), angle_noise_deg=0) == [(40,)]


def test_goes_on_with_the_new_topology_until_reset():
    detector = gl.OutageDetector(case("case118"))
    angles = stream(400, {100: 37, 110: 35, 300: 96})
    assert [(event.frame, event.branches) for event in detector.process(angles)] == [
        (100, (37,)),
        (110, (35,)),
        (300, (96,)),
    ]
    assert np.flatnonzero(~detector.network.branch_in_service).tolist() == [35, 37, 96]
    detector.reset()
    assert detector.process(angles[:105])[0].frame == 100


@pytest.mark.parametrize("search", ["scan", "spider"])
@pytest.mark.parametrize("pair", [(4, 140), (2, 4)])
def test_names_two_lines_that_open_together(pair, search):
    assert named(stream(outages={100: pair}), search=search) == [pair]


def test_two_lines_that_leave_an_island_with_its_own_machine():
    (event,) = gl.OutageDetector(case("case118")).process(stream(outages={100: (172, 173)}))
    assert (event.frame, event.branches, event.islanding) == (100, (172, 173), True)


def test_parallel_circuits_are_reported_as_alike():
    detector = gl.OutageDetector(case("case118"))
    (event,) = detector.process(stream(outages={100: 66}))
    assert (event.frame, {event.branches, *event.indistinguishable}) == (100, {(65,), (66,)})
    assert detector.process([]) == []
    assert gl.OutageDetector(case("case118")).coverage().loc[65, "twins"] == "66"


@pytest.mark.parametrize("branch", [8, 183])  # cuts off a generator; a load
def test_an_outage_that_islands_is_reported_as_such(branch):
    detector = gl.OutageDetector(case("case118"))
    assert detector.coverage().loc[branch, "status"] == "islanding"
    (event,) = detector.process(stream(200, {100: branch}))
    assert event.branches == (branch,) and event.islanding


def test_lines_beyond_all_pmus_are_unseen():
    status = gl.OutageDetector(case("case118"), [1, 5, 12], model="dc").coverage()["status"]
    assert (status[170], status[3]) == ("unseen", "covered")


@cache
def rough_stream():
    """Few PMUs and none at the slack, with offsets, rotation, drift, dropped frames and silent channels."""
    buses = [bus for bus in range(1, 119, 2) if bus != 69]
    drift = np.linspace(1, 1.02, 700)
    angles = stream(700, {300: 37, 550: 96}, buses, frequency_offset_hz=0.13, load_scale=drift)
    random = np.random.default_rng(0)
    angles += random.normal(0, 0.1, len(buses))
    angles[random.random(angles.shape) < 0.01] = np.nan
    angles[random.random(700) < 0.05] = np.nan
    angles[:150, 7] = angles[200:400, 30] = np.nan
    return buses, angles, gl.OutageDetector(case("case118"), buses).process(angles)


def test_a_rough_stream():
    buses, angles, events = rough_stream()
    assert [(event.onset_frame, event.branches) for event in events] == [(300, (37,)), (550, (96,))]
    present = ~np.isnan(angles).all(1)
    detector = gl.OutageDetector(case("case118"), buses)
    again = detector.process(
        np.radians(angles[present]), times_s=1.7e9 + np.flatnonzero(present) / 30, unit="rad"
    )
    assert [(event.frame, event.branches) for event in again] == [
        (event.frame, event.branches) for event in events
    ]
    assert not detector.disturbances


@settings(max_examples=6)
@given(st.lists(st.integers(0, 700) | st.integers(298, 304), max_size=12))
def test_chunks_do_not_matter(cuts):
    buses, angles, events = rough_stream()
    detector = gl.OutageDetector(case("case118"), buses)
    assert [event for chunk in np.split(angles, sorted(cuts)) for event in detector.process(chunk)] == events


def test_flush_settles_a_waiting_alarm():
    buses = [1, 40, 69, 100]
    detector, angles = gl.OutageDetector(case("case118"), buses), stream(103, {100: 50}, buses)
    assert detector.process(angles) == []
    (event,) = detector.flush()
    assert event.frame == 102 and (50,) in (event.branches, *event.indistinguishable)


def test_wandering_or_stronger_load_raises_no_outage():
    net, random = case("case118"), np.random.default_rng(0)
    for spread, wander in ((3, 0.1), (4.5, 0)):
        load = random.normal(0, spread, (3000, 118)) + random.normal(0, wander, (3000, 118)).cumsum(0)
        angles = gl.power_flow_batch(net, load_p_mw=net.load_p_mw + load, threads=1).va_deg
        assert named(angles + random.normal(0, 0.01, angles.shape)) == []


def test_alarms_are_no_more_frequent_than_asked():
    detector = gl.OutageDetector(case("case14"), false_alarm_interval_s=0.2, max_wait_frames=0)
    alarms = 0
    for chunk in np.split(simulate_pmus(case("case14"), 3000, threads=1), 100):
        detector.reset()
        alarms += len(detector.process(chunk)) + len(detector.disturbances)
    assert 0 < alarms < 3000 / 6


@pytest.mark.parametrize("last", [61, 200])
def test_a_bad_channel_is_no_outage(last):
    angles = stream(200, {150: 37})
    angles[60:last, 29] += 5
    detector = gl.OutageDetector(case("case118"))
    assert [event.branches for event in detector.process(angles)] == [(37,)]
    assert [(item.frame, item.kind, item.bus) for item in detector.disturbances] == [(60, "pmu_jump", 30)]


def test_a_reclosing_between_power_flows_and_a_trip_after_it():
    angles = np.vstack([stream(140, {100: 37}), stream(60, {40: 35}, seed=1)])
    detector = gl.OutageDetector(case("case118"))
    found = [(event.kind, event.frame, event.branches) for event in detector.process(angles)]
    assert found == [("trip", 100, (37,)), ("reclose", 140, (37,)), ("trip", 180, (35,))]
    assert np.flatnonzero(~detector.network.branch_in_service).tolist() == [35]


def test_a_line_that_is_open_in_the_case_closes():
    net = case("case118").without(branches=[37])
    (event,) = gl.OutageDetector(net).process(np.vstack([simulate_pmus(net, 60, threads=1), stream(10)]))
    assert (event.kind, event.frame, event.branches) == ("reclose", 60, (37,))


def test_a_load_that_was_cut_off_comes_back():
    detector = gl.OutageDetector(case("case118"))
    events = detector.process(np.vstack([stream(100, {60: 183}), stream(40, seed=1)]))
    assert [(event.kind, event.onset_frame, event.branches) for event in events] == [
        ("trip", 60, (183,)),
        ("reclose", 100, (183,)),
    ]


@pytest.mark.parametrize("unseen", [[], [10]])
def test_a_lost_machine_is_not_its_only_line(unseen):
    buses = np.setdiff1d(case("case118").bus_ids, unseen)
    lost = simulate_pmus(case("case118").without(generators=[4]), 40, buses, seed=1, threads=1)
    detector = gl.OutageDetector(case("case118"), buses)
    assert detector.process(np.vstack([stream(60, buses=buses), lost])) == []
    assert [(item.frame, item.kind, item.bus) for item in detector.disturbances] == [
        (60, "generator_trip", 10)
    ]


def test_a_sag_before_a_trip_between_power_flows_is_a_fault():
    net, vm = case("case14"), np.ones((70, 14))
    vm[47:50, [3, 4]] = 0.6, 0.8
    detector = gl.OutageDetector(net)
    (event,) = detector.process(simulate_pmus(net, 70, outages={50: 6}, threads=1), vm)
    assert (event.onset_frame, event.branches) == (50, (6,))
    assert [(item.frame, item.kind) for item in detector.disturbances] == [(47, "fault")]


def test_tables_go_by_their_bus_numbers():
    net, buses = case("case14"), [12, 2, 5, 10, 4]
    angles = pd.DataFrame(simulate_pmus(net, 60, outages={40: 6}, threads=1), columns=net.bus_ids)
    expected = gl.OutageDetector(net, buses, angle_noise_deg=[0.01, 0.02, 0.01, 0.01, 0.01]).process(
        angles[buses].to_numpy()
    )
    noise = pd.Series(0.01, net.bus_ids).mask(net.bus_ids == 2, 0.02)
    assert (
        gl.OutageDetector(net, buses, angle_noise_deg=noise).process(angles[sorted(angles, key=str)])
        == expected
    )
    assert [event.branches for event in expected] == [(6,)]
    assert (
        fit_fluctuation(net, angles.iloc[:40, ::-1]).tolist()
        == fit_fluctuation(net, angles.to_numpy()[:40]).tolist()
    )
    with pytest.raises(gl.InputError, match="leave out bus 12"):
        gl.OutageDetector(net, buses).process(angles.drop(columns=12))


def test_a_load_step_is_no_outage():
    bus = case("case118").bus.copy()
    bus[44, 2] += 50
    stepped = simulate_pmus(case("case118").replace(bus=bus), 100, seed=1)
    detector = gl.OutageDetector(case("case118"))
    assert detector.process(np.vstack([stream(100), stepped])) == []
    assert [(item.frame, item.kind, item.bus) for item in detector.disturbances] == [(100, "load_step", 45)]


def test_garbage_neither_crashes_nor_blinds():
    angles = stream(200, {170: 37})
    angles[20], angles[40, 3], angles[50, :5] = np.inf, 1e300, -np.inf
    angles[60] = np.random.default_rng(0).uniform(-180, 180, 118)
    assert named(np.asfortranarray(angles)) == [(37,)]


def test_fitted_fluctuation():
    spread = np.linspace(1, 5, 14)
    angles = simulate_pmus(case("case14"), 2000, injection_std_mw=spread, frequency_offset_hz=0.1, threads=1)
    assert fit_fluctuation(case("case14"), angles)[1:] == pytest.approx(spread[1:], rel=0.1)


def test_progress_can_stop_a_long_call():
    def stop(done, total):
        assert done < total
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gl.OutageDetector(case("case118")).process(np.zeros((5000, 118)), progress=stop)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pmu_buses": [1, 99]}, "no bus 99"),
        ({"pmu_buses": [1]}, "at least two"),
        ({"injection_std_mw": [1, 2]}, "one per bus"),
        ({"angle_noise_deg": np.nan}, "angle_noise_deg"),
        ({"rate_hz": 0}, "rate_hz"),
        ({"false_alarm_interval_s": 0.001}, "between two frames"),
        ({"model": "exact"}, "model"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(gl.InputError, match=message):
        gl.OutageDetector(case("case14"), **options)


def test_bad_frames():
    detector = gl.OutageDetector(case("case14"))
    with pytest.raises(gl.InputError, match=r"shape \(frames, 14\)"):
        detector.process(np.zeros((14, 3)))
    with pytest.raises(gl.InputError, match=r"times_s\[1\]"):
        detector.process(np.zeros((2, 14)), times_s=[5, 5])
    with pytest.raises(gl.InputError, match="vm_pu has 3 frames, but the angles have 2"):
        detector.process(np.zeros((2, 14)), np.ones((3, 14)))
    with pytest.raises(gl.InputError, match="per unit, but its median is 138"):
        detector.process(np.zeros((2, 14)), np.full((2, 14), 138.0))


@pytest.mark.parametrize("model", ["ac", "dc"])
@pytest.mark.parametrize("opened", [2, 6])
def test_a_network_with_a_switch_and_a_dead_bus(opened, model):
    branch = case("case14").branch.copy()
    branch[6, 2:4] = 0
    net = case("case14").replace(branch=branch).without(branches=[16, 19])
    events = gl.OutageDetector(net, model=model).process(simulate_pmus(net, 300, outages={200: opened}))
    assert [(event.frame, event.branches) for event in events] == [(200, (opened,))]


@pytest.mark.parametrize("error_deg", [np.full(100, 2.0), -0.13 * np.arange(100)], ids=["step", "drift"])
def test_two_pmus_on_one_clock_name_no_line(error_deg):
    net = case("case14")
    angles = simulate_pmus(net, 230, threads=1)
    angles[130:, net.bus_rows([5, 6])] += error_deg[:, None]
    detector = gl.OutageDetector(net)
    with pytest.warns(gl.InputWarning, match="their clock"):
        assert not detector.process(angles)
    assert {(item.bus, *item.same_clock) for item in detector.disturbances} == {(5, 6)}
