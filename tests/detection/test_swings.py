"""The detector on streams from swinging machines."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridlane as gl
from detection.swing import Grid, Stream
from support import case, shared

pytestmark = pytest.mark.filterwarnings("error::gridlane.InputWarning")

FEW = [2, 4, 6, 9, 10, 12]
STORIES = {
    "quiet": {},
    "trip": {45: [("open", 3)]},
    "between machines": {45: [("open", 2)]},
    "fault and trip": {45: [("fault", 9, 0.7)], 48: [("clear",), ("open", 16)]},
    "fault": {45: [("fault", 5, 0.7)], 48: [("clear",)]},
    "slowly cleared": {45: [("fault", 9, 0.7)], 57: [("clear",), ("open", 16)]},
    "reclosing": {45: [("open", 3)], 70: [("close", 3)]},
    "fast reclosing": {45: [("fault", 4, 0.6)], 48: [("clear",), ("open", 3)], 57: [("close", 3)]},
    "two trips": {45: [("open", 3)], 70: [("open", 4)]},
    "two at once": {45: [("open", 3), ("open", 12)]},
    "lost machine": {45: [("lose", 1)]},
    "load step": {45: [("load", 9, 1.4)]},
}


@cache
def simulated(story, frames=90):
    return Grid(case("case14")).run(frames, STORIES[story])


def follow(stream, buses=None, net=None, **options):
    """The events and the disturbances, in short."""
    detector = gl.OutageDetector(net or case("case14"), buses, **options)
    events = detector.process(*stream) + detector.flush()
    return (
        [(event.kind, event.onset_frame, *event.branches) for event in events],
        [(item.kind, item.frame, item.bus) for item in detector.disturbances],
    )


EXPECTED = {
    "quiet": ([], []),
    "trip": ([("trip", 45, 3)], []),
    "between machines": ([("trip", 45, 2)], []),
    "fault and trip": ([("trip", 48, 16)], [("fault", 45, 9)]),
    "fault": ([], [("fault", 45, 5)]),
    "slowly cleared": ([("trip", 57, 16)], [("fault", 45, 9)]),
    "reclosing": ([("trip", 45, 3), ("reclose", 70, 3)], []),
    "fast reclosing": ([("trip", 48, 3), ("reclose", 57, 3)], [("fault", 45, 4)]),
    "two trips": ([("trip", 45, 3), ("trip", 70, 4)], []),
    "two at once": ([("trip", 45, 3, 12)], []),
    "lost machine": ([], [("generator_trip", 45, 2)]),
    "load step": ([], [("load_step", 45, 9)]),
}


@pytest.mark.parametrize("story", STORIES)
def test_each_story_is_told(story):
    assert follow(simulated(story).measured()) == EXPECTED[story]


@pytest.mark.parametrize("story", ["fault and trip", "fault", "reclosing", "lost machine", "load step"])
def test_with_angles_alone_and_with_few_pmus(story):
    assert follow(simulated(story).measured()[:1])[0] == EXPECTED[story][0]
    assert follow(simulated(story).measured(np.subtract(FEW, 1)), FEW)[0] == EXPECTED[story][0]


def test_the_model_follows_the_switchings():
    detector, (angles, vm) = gl.OutageDetector(case("case14")), simulated("reclosing").measured()
    (trip,) = detector.process(angles[:65], vm[:65])
    assert trip.frame == 58 and not detector.network.branch_in_service[3]
    (closing,) = detector.process(angles[65:], vm_pu=vm[65:])
    assert detector.network.branch_in_service.all()
    assert "branch 3 (2-4) back in since frame 70" in str(closing)


@settings(max_examples=4)
@given(st.lists(st.integers(0, 90) | st.integers(44, 62), min_size=2, max_size=20))
def test_cuts_do_not_matter(cuts):
    def findings(cuts):
        angles, vm = simulated("fast reclosing").measured()
        angles[20:, 7], angles[30:33], vm[50:, 12] = angles[20, 7], np.nan, np.nan
        detector = gl.OutageDetector(case("case14"))
        chunks = zip(np.split(angles, cuts), np.split(vm, cuts), strict=True)
        with pytest.warns(gl.InputWarning):
            return [event for chunk in chunks for event in detector.process(*chunk)], detector.disturbances

    whole = findings([])
    assert len(whole[0]) == 2 and findings(sorted(cuts)) == whole


def test_frame_by_frame_equals_all_at_once():
    stream, detector = simulated("reclosing").measured(), gl.OutageDetector(case("case14"))
    events = [event for frame in zip(*stream, strict=True) for event in detector.process(*frame)]
    assert len(events) == 2 and events == list(detector.analyze(*stream).events)


def test_flush_settles_a_jump_near_the_end():
    assert follow([part[:52] for part in simulated("trip").measured()]) == EXPECTED["trip"]
    assert follow([part[:51] for part in simulated("slowly cleared").measured()]) == ([], [("fault", 45, 9)])


def test_lines_that_the_pmus_cannot_tell_apart_are_listed():
    """Two circuits whose impedances differ by 3 %, which is more than twins' may."""
    branch = case("case14").branch[[*range(20), 3]]
    branch[20, 2:4] *= 1.03
    net = case("case14").replace(branch=branch)
    stream = Grid(net).run(62, {45: [("open", 20)]}).measured([0, 4, 8, 11])
    (event,) = gl.OutageDetector(net, [1, 5, 9, 12]).process(*stream)
    assert {event.branches, *event.indistinguishable} == {(3,), (20,)}


def test_a_line_that_closed_unseen_goes_back_into_the_model():
    angles, vm = simulated("reclosing", 200).measured()
    angles[62:95] = np.nan
    detector = gl.OutageDetector(case("case14"), memory_frames=30)
    with pytest.warns(gl.InputWarning) as caught:
        (event,) = detector.process(angles, vm)
    assert any("branch 3 (2-4) was reported out, but is in service" in str(each.message) for each in caught)
    assert event.kind == "trip" and detector.network.branch_in_service.all()
    assert [(item.kind, item.branches) for item in detector.disturbances] == [("correction", (3,))]


def test_a_line_that_stays_out_is_not_taken_back():
    stream = Grid(case("case14")).run(300, {45: [("open", 3)], 120: [("load", 4, 0.5)]}).measured()
    assert follow(stream) == ([("trip", 45, 3)], [("load_step", 120, 4)])


def test_a_wrong_line_gives_way_to_the_right_one():
    """For a third of a second the stream is that of another outage."""
    wrong, right = (Grid(case("case14")).run(130, {45: [("open", row)]}).measured() for row in (3, 4))
    detector = gl.OutageDetector(case("case14"), memory_frames=30)
    angles, vm = (
        np.vstack([first[:60], np.full((35, 14), np.nan), second[95:]])
        for first, second in zip(wrong, right, strict=True)
    )
    angles, vm = (np.vstack([part, part[:-30:-1]]) for part in (angles, vm))
    with pytest.warns(gl.InputWarning):
        events = detector.process(angles, vm)
    assert [(event.kind, event.onset_frame, event.branches) for event in events] == [
        ("trip", 45, (3,)),
        ("trip", 45, (4,)),
    ]
    assert np.flatnonzero(~detector.network.branch_in_service).tolist() == [4]


def spoil(trouble, stream, frame, column):
    angles, vm = stream
    if trouble == "dropped":
        angles[frame : frame + 3, column] = vm[frame : frame + 3, column] = np.nan
    elif trouble == "silent":
        angles[frame:, column] = vm[frame:, column] = np.nan
    elif trouble == "zeros":
        angles[frame:, column] = vm[frame:, column] = 0
    elif trouble == "stuck":
        angles[frame:, column], vm[frame:, column] = angles[frame, column], vm[frame, column]
    elif trouble == "spike":
        angles[frame, column] += 40
    else:
        angles[frame:, column] += trouble
    return stream


@pytest.mark.parametrize(("frame", "magnitudes"), [(25, True), (70, False)])  # in the calm; in the swing
@pytest.mark.parametrize(
    ("trouble", "words"),
    [
        ("dropped", "missing"),
        ("silent", "missing"),
        ("stuck", "stuck"),
        ("spike", "clock"),
        (0.4, "clock"),
        (-21.6, "clock"),
    ],
)
def test_bad_data_names_its_pmu_and_no_line(trouble, words, frame, magnitudes):
    stream = spoil(trouble, simulated("trip").measured(), frame, 9)
    with pytest.warns(gl.InputWarning, match=f"bus 10.*{words}|{words}.*bus 10") as caught:
        events, disturbances = follow(stream[: 1 + magnitudes])
    assert events == EXPECTED["trip"][0] and len(caught) == 1
    assert disturbances == [("pmu_jump", frame, 10)] * (words == "clock")


@pytest.mark.parametrize("step_deg", [0.3, -25])
@pytest.mark.parametrize("buses", [(6, 11), (4, 7, 9)])
def test_pmus_on_one_clock_step_together_and_hide_no_later_trip(buses, step_deg):
    angles = simulated("trip").measured().angles_deg
    angles[25:, np.subtract(buses, 1)] += step_deg
    detector = gl.OutageDetector(case("case14"))
    with pytest.warns(gl.InputWarning, match="move together.*their clock"):
        (event,) = detector.process(angles)
    assert (event.onset_frame, event.branches) == (45, (3,))
    assert [(item.kind, item.bus, *item.same_clock) for item in detector.disturbances] == [
        ("pmu_jump", *buses)
    ]


def test_zeros_are_missing_readings():
    with pytest.warns(gl.InputWarning, match="missing from the PMU at bus 10"):
        assert follow(spoil("zeros", simulated("trip").measured(), 25, 9)) == EXPECTED["trip"]


def test_a_pmu_that_is_stuck_from_the_start():
    with pytest.warns(gl.InputWarning, match="stuck.*bus 10"):
        assert follow(spoil("stuck", simulated("trip").measured(), 0, 9)) == EXPECTED["trip"]


@pytest.mark.parametrize(("gap", "onset"), [(range(43, 47), 47), (range(40, 60), 60), (range(60, 75), 45)])
def test_dropped_frames_across_a_trip_and_in_its_swing(gap, onset):
    detector, came = gl.OutageDetector(case("case14")), np.setdiff1d(range(90), gap)
    with pytest.warns(gl.InputWarning, match=f"dropped for all PMUs, first at frame {gap[0]}"):
        (event,) = detector.process(*(part[came] for part in simulated("trip").measured()), times_s=came / 30)
    assert (event.onset_frame, event.branches) == (onset, (3,)) and not detector.disturbances


def test_a_reference_channel_and_coarse_rounding_are_not_sticking():
    angles, vm = simulated("trip").measured()
    assert follow([(angles - angles[:, [4]]).round(2), vm.round(3)]) == EXPECTED["trip"]


def test_instruments_and_a_case_that_are_not_exact():
    """Constant errors, the PMUs' filter, other impedances and loads, and two channels at one bus."""
    net, random, columns = case("case14"), np.random.default_rng(0), [*range(14), 3]
    filtered = [0.2 * part[2:] + 0.6 * part[1:-1] + 0.2 * part[:-2] for part in simulated("fault and trip")]
    angles, vm = Stream(*(part[:, columns] for part in filtered)).measured()
    branch, bus = net.branch.copy(), net.bus.copy()
    branch[:, 2:4] *= random.normal(1, 0.02, (20, 1))
    bus[:, 2:4] *= random.normal(0.95, 0.05, (14, 1))
    stream = angles + random.normal(0, 0.3, 15), vm * random.normal(1, 0.005, 15)
    found = follow(stream, net.bus_ids[columns], net.replace(bus=bus, branch=branch))
    assert found == ([("trip", 47, 16)], [("fault", 44, 9)])


@pytest.mark.parametrize(("rate_hz", "onset"), [(15, 23), (120, 180)])
def test_other_rates(rate_hz, onset):
    frames = np.arange(0, 89, 30 / rate_hz)
    stream = Stream(
        *(
            np.array([np.interp(frames, range(90), series) for series in part.T]).T
            for part in simulated("trip")
        )
    )
    assert follow(stream.measured(), rate_hz=rate_hz) == ([("trip", onset, 3)], [])


def test_the_dc_option_follows_swings_too():
    assert follow(simulated("reclosing").measured(), model="dc") == EXPECTED["reclosing"]


def test_a_large_network_is_cut_to_the_events_surroundings():
    net = case("case1354pegase")
    stream = Grid(net).run(45, {30: [("open", 1000)]}).measured()
    detector = gl.OutageDetector(net)
    (event,) = detector.process(*stream)
    assert (1000,) in (event.branches, *event.indistinguishable) and not detector.disturbances


def test_magnitudes_in_a_table_may_leave_buses_out():
    angles, vm = (pd.DataFrame(part, columns=range(1, 15)) for part in simulated("fault and trip").measured())
    assert follow([angles.iloc[:, ::-1], vm[[10, 9, 4, 14, 7]]]) == EXPECTED["fault and trip"]


@pytest.mark.parametrize("few_pmus", [False, True])
def test_streams_of_another_simulator(few_pmus):
    """One stream of each kind. benchmarks/detection_swings.py scores them all."""
    path = shared("streams/ieee14.npz")
    net, data = gl.load(path.with_suffix(".m")), dict(np.load(path))
    buses = data["pmu_buses" if few_pmus else "bus_ids"]
    for k in (1, 14, 22, 28, 32, 38):
        stream = Stream(data["angles_deg"][k], data["vm_pu"][k]).measured(net.bus_rows(buses))
        switchings = [(kind, data[f"{kind}_frame"][k], data["branch"][k]) for kind in ("trip", "reclose")]
        assert follow(stream, buses, net)[0] == [each for each in switchings if each[1] >= 0]
