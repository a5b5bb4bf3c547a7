import numpy as np
import pytest
from scipy.optimize import Bounds, rosen

import gridlane as gl
from gridlane.detection import evaluate_detection, simulate_pmus
from gridlane.detection.model import AngleModel
from gridlane.detection.settings import make_settings
from support import case


def rastrigin(x):
    return ((x - 1) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - 1))).sum(0)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (1e6, -1e7)])
def test_finds_the_global_minimum_at_any_scale(scale, offset):
    result = gl.spider_search(lambda x: scale * rastrigin(x) + offset, [(-5, 5)] * 5, vectorized=True)
    assert result.x == pytest.approx(np.ones(5), abs=1e-4)
    assert result.fun == pytest.approx(offset, abs=1e-6 * scale)
    assert (np.diff(result.history) <= 0).all()


def test_same_answer_plain_vectorised_and_threaded():
    def search(**options):
        return gl.spider_search(
            lambda x: x[0] * x[1] + abs(x[2]), Bounds([-2] * 3, [2] * 3), **options
        ).history

    plain = search(max_evaluations=900).tolist()
    assert search(max_evaluations=900, threads=3).tolist() == plain
    assert search(max_evaluations=900, vectorized=True).tolist() == plain
    assert search(max_evaluations=900, seed=1).tolist() != plain


def test_a_swarm_large_enough_to_move_in_parallel():
    options = {"spiders": 400, "max_evaluations": 2000, "vectorized": True}
    one, three = (gl.spider_search(rosen, [(-2, 2)] * 20, threads=threads, **options) for threads in (1, 3))
    assert one.x.tolist() == three.x.tolist()


def test_keeps_to_the_box_and_the_budget_and_avoids_nan():
    seen = []

    def function(x):
        seen.append(x.copy())
        return np.nan if x[0] < 0.5 else x.sum()

    result = gl.spider_search(function, [(0, 1), (2, 2), (-3, 4)], max_evaluations=4000, x0=[1, 2, 4])
    assert seen[0].tolist() == [1, 2, 4]
    assert len(seen) == result.nfev <= 4000
    assert (np.min(seen, 0) >= [0, 2, -3]).all() and (np.max(seen, 0) <= [1, 2, 4]).all()
    assert result.x == pytest.approx([0.5, 2, -3], abs=1e-2)
    assert "Best value" in str(result) and result.plot().axes
    assert not gl.spider_search(lambda x: np.nan, [(0, 1)], max_evaluations=90).success


def test_the_functions_exception_passes_through():
    with pytest.raises(ZeroDivisionError):
        gl.spider_search(lambda x: 1 // 0, [(0, 1)], threads=2)


@pytest.mark.parametrize(
    ("function", "bounds", "message"),
    [
        (sum, [(1, 0)], "in order"),
        (sum, [(0, np.inf)], "finite"),
        (sum, [0, 1], "pair per dimension"),
        (lambda x: x, [(0, 1)] * 2, "one number per point"),
        (lambda x: None, [(0, 1)], "None"),
    ],
)
def test_bad_input(function, bounds, message):
    with pytest.raises(gl.InputError, match=message):
        gl.spider_search(function, bounds)


def test_the_spiders_find_the_scans_pair_and_random_search_does_not():
    net = case("case1354pegase")
    model = AngleModel(net, make_settings(net, None, 3.0, 0.01))
    lines = np.random.default_rng(0).choice(model.branches[~model.grid.bridges()], (5, 2))
    agreed = {"spider": 0, "random": 0}
    for pair in lines:
        shift = np.radians(np.diff(simulate_pmus(net, 2, outages={1: pair}), axis=0)[0])
        exact = model.estimator.find_pairs(shift, "scan", 1, 0)
        for method in agreed:
            found = model.estimator.find_pairs(shift, method, 1, 0)
            assert found.evaluations <= 0.05 * exact.evaluations
            agreed[method] += found.best[0].score == pytest.approx(exact.best[0].score)
    assert agreed["spider"] >= 4 and agreed["random"] <= 2


def test_placement_beats_random_buses():
    net = case("case118")

    def share(buses):
        options = {"false_alarm_intervals_s": 86400, "quiet_frames": 1, "threads": 1}
        return evaluate_detection(net, buses, branches=range(0, 180, 9), **options).summary()["right"]

    placed = gl.place_pmus(net, count=15, max_evaluations=1000, threads=1)
    assert share(placed.buses) > share(np.random.default_rng(0).choice(net.bus_ids, 15, replace=False))


def test_no_pmu_is_placed_at_a_star_point():
    net = case("case14").replace(auxiliary_buses=np.arange(14) == 6)
    assert 7 not in gl.place_pmus(net, 13, max_evaluations=100, threads=1).buses


def test_placement_keeps_its_constraints_at_any_thread_count():
    options = {"existing": [1], "candidates": range(1, 10), "max_evaluations": 240}
    one, three = (gl.place_pmus(case("case14"), 3, threads=threads, **options) for threads in (1, 3))
    assert one.buses.tolist() == three.buses.tolist()
    assert len(set(one.buses)) == 4 and one.buses[0] == 1 and one.buses.max() < 10
    assert "4 PMUs" in str(one) and one.plot().axes
    with pytest.raises(gl.InputError, match="only 14 buses"):
        gl.place_pmus(case("case14"), 15)
    with pytest.raises(gl.InputError, match="radial"):
        gl.place_pmus(case("case33bw"), 5)
