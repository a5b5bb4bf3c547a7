import signal
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridlane as gl
from gridlane.planning import TransferStatus, minimum_loss_flow
from gridlane.planning.candidates import find_candidates
from gridlane.planning.routes import bottleneck, open_to, shortest_routes

TWO_WAYS = [("A", "p", 0.5), ("B", "p", 0.5), ("A", "q", 1.5), ("q", "B", 1.5)]


def every_route(area, path, sink):
    """By exhaustion: the corridors of each simple path to `sink` that passes no other substation."""
    for corridor, ends in enumerate(area.corridor_ends.tolist()):
        if path[-1] in ends and (node := sum(ends) - path[-1]) not in path:
            if node == sink and len(path) > 1:
                yield [corridor]
            elif not area.is_substation[node]:
                yield from ([corridor, *rest] for rest in every_route(area, [*path, node], sink))


def test_capacity_is_the_reach_current_capped_at_the_ampacity(make_area):
    table = make_area([("A", "p", 0.1), ("p", "B", 5)]).capacities()
    reach_a = 500 / (np.sqrt(3) * (0.3 * 0.9 + 0.4 * np.sqrt(0.19)) * np.array([0.1, 5]))
    np.testing.assert_allclose(table.reach_current_a, reach_a)
    np.testing.assert_allclose(table.capacity_mw, np.sqrt(3) * 10 * 0.9 * np.array([400, reach_a[1]]) / 1000)


def test_flow_divides_like_a_current(make_area):
    flow = minimum_loss_flow(make_area(TWO_WAYS), "A", "B", "wire", transfer_mw=4)
    np.testing.assert_allclose(flow.table.flow_mw, [3, -3, 1, 1], atol=1e-7)
    assert flow.loss_kw == pytest.approx(1000 * 0.3 * (1 * 3**2 + 3 * 1**2) / 9**2)
    assert "4 of 4 corridors" in str(flow)
    assert flow.plot().axes


@pytest.mark.parametrize("segments", [None, 8])
def test_a_full_corridor_pushes_flow_aside_until_none_fits(make_area, segments):
    area = make_area(TWO_WAYS)
    flow = minimum_loss_flow(area, "A", "B", "wire", transfer_mw=10, segments=segments)
    assert flow.flow_mw[[0, 2]] == pytest.approx([flow.capacity_mw[0], 10 - flow.capacity_mw[0]])
    flow = minimum_loss_flow(area, "A", "B", "wire", transfer_mw=13, segments=segments)
    assert flow.status is TransferStatus.INFEASIBLE
    assert np.isnan(flow.loss_kw)
    assert np.isnan(flow.flow_mw).all()


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.floats(0.1, 9))
def test_linear_program_tends_to_the_quadratic_from_above(random_area, seed, size_mw):
    area = random_area(np.random.default_rng(seed))
    exact, coarse, fine = (
        minimum_loss_flow(area, "A", "B", "wire", transfer_mw=size_mw, segments=n) for n in (None, 4, 64)
    )
    assert exact.status is fine.status is not TransferStatus.FAILED
    if exact.converged:
        assert exact.loss_kw * (1 - 1e-8) <= fine.loss_kw <= coarse.loss_kw * (1 + 1e-8)
        assert fine.loss_kw == pytest.approx(exact.loss_kw, rel=5e-3)


@pytest.mark.parametrize(
    ("sink", "spread_kw", "single_kw"), [(52, 115.772, 298.088), (53, 79.912, 188.632), (54, 63.614, 133.231)]
)
def test_published_area(published, sink, spread_kw, single_kw):
    found, _ = find_candidates(published("node54"), 1, 3.0, 0.05)
    (best,) = (c for c in found if c.conductor == 2 and tuple(c.route.nodes[[0, -1]] + 1) == (51, sink))
    assert best.transfer_bound_kw == pytest.approx(spread_kw, abs=5e-4)
    assert best.transfer_loss_kw == pytest.approx(single_kw, abs=5e-4)


@given(st.integers(0, 2**32))
def test_routes_and_bottleneck_match_exhaustive_search(random_area, seed):
    rng = np.random.default_rng(seed)
    area = random_area(rng)
    routes, allowed = list(every_route(area, [0], 1)), open_to(area, 0, 1)
    found = shortest_routes(area, 0, 1, allowed, 6)
    lengths = [area.length_km[route.corridors].sum() for route in found]
    assert lengths == sorted(area.length_km[route].sum() for route in routes)[:6]
    assert len({tuple(route.corridors) for route in found} & set(map(tuple, routes))) == len(found)
    capacity = rng.random(len(area.length_km))
    weakest = bottleneck(area, 0, 1, allowed, capacity)
    widest = max((capacity[route].min() for route in routes), default=None)
    assert widest == (None if weakest is None else capacity[weakest])


@pytest.mark.parametrize("segments", [None, 2])
def test_ctrl_c_stops_either_solver(make_area, segments):
    names = np.array([f"n{k}" for k in range(900)]).reshape(30, 30)
    names[0, 0], names[-1, -1] = "A", "B"
    ends = np.r_[names[:, :-1].ravel(), names[:-1].ravel()], np.r_[names[:, 1:].ravel(), names[1:].ravel()]
    area = make_area(list(zip(*ends, np.random.default_rng(0).uniform(0.05, 2, 1740), strict=True)))
    minimum_loss_flow(make_area(TWO_WAYS), "A", "B", "wire", segments=segments)  # imports the solver
    timer = threading.Timer(0.15, signal.raise_signal, [signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        for _ in range(500):
            assert minimum_loss_flow(area, "A", "B", "wire", transfer_mw=2, segments=segments).converged
    timer.join()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("A", "p", "wire"), {}, "no substation 'p'; the area has A, B"),
        (("A", "A", "wire"), {}, "both substation A"),
        (("A", "B", "gold"), {}, "no conductor 'gold'"),
        (("A", "B", "wire"), {"segments": 0}, "segments must be at least 1"),
        (("A", "B", "wire"), {"segments": 10**12}, "memory.*fewer segments"),
        (("A", "B", "wire"), {"transfer_mw": "all"}, "'share', 'total'"),
        (("A", "B", "wire"), {"max_drop_pu": 5}, "5 % is 0.05"),
    ],
)
def test_bad_input(make_area, arguments, options, message):
    with pytest.raises(gl.InputError, match=message):
        minimum_loss_flow(make_area(TWO_WAYS), *arguments, **options)
