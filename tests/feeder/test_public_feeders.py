"""The IEEE, EPRI and NREL feeders, against OpenDSS."""

import numpy as np
import pytest

import gridlane as gl
from feeders import PUBLIC, STILL, OpenDSS, assert_same_state, daily_scales, loaded, public_script, scaled


@pytest.mark.parametrize("name", PUBLIC)
def test_snapshot_with_devices_still_and_acting(name):
    script = public_script(name)
    feeder, peer = loaded(script), OpenDSS(script, controls=False)
    assert list(feeder.node_names) == peer.node_names
    assert_same_state(gl.power_flow(feeder, **STILL), peer.solve())
    peer.run("set ControlMode=static")
    flow = gl.power_flow(feeder)
    assert_same_state(flow, peer.solve())
    np.testing.assert_allclose(flow.loading, peer.loading(feeder.branch_names), atol=1e-5)


@pytest.mark.parametrize(("name", "steps"), [("ieee34", 100), ("ieee37", 100), ("ieee123", 200)])
def test_series_from_arrays(name, steps):
    feeder = loaded(public_script(name))
    scales = daily_scales(feeder, steps)
    theirs = OpenDSS(public_script(name)).series(steps, scales=scales)
    for tolerance in 1e-8, 1e-6:
        assert_same_state(gl.time_series(feeder, **scaled(feeder, scales), tolerance=tolerance), theirs)


@pytest.mark.parametrize(
    ("name", "step_s"), [("european_lv", 3000), ("smart_ds", 5400), ("epri_ckt5", 86400 * 9.1)]
)
def test_series_from_shapes(name, step_s):
    ours = gl.time_series(loaded(public_script(name)), steps=20, step_s=step_s)
    assert_same_state(ours, OpenDSS(public_script(name)).series(20, step_s))


def test_cascade_of_jumping_loads_is_solved_and_only_a_cycle_is_not():
    """J1's loads jump at their limits. Near 75 %, the largest one's jump takes it back across its own."""
    script = public_script("epri_j1")
    feeder, levels = loaded(script), np.array([0.5, 0.73, 0.74, 0.755, 0.77, 0.79, 0.8, 0.824, 0.895, 1])
    batch = gl.power_flow_batch(feeder, **scaled(feeder, levels[:, None]), **STILL)
    assert set(batch.status) == {gl.Status.SOLVED, gl.Status.LOADS_UNSETTLED}
    peer = OpenDSS(script, controls=False)
    for level, voltage, solved in zip(levels, batch.voltage, batch.converged, strict=True):
        peer.run(f"set LoadMult={level} MaxIterations=50")
        peer.circuit.Solution.Solve()
        assert peer.circuit.Solution.Converged == solved
        assert not solved or peer.residual(voltage) < 1e-6


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "ieee123", "neutral_earth", "ieee342", "smart_ds"])
def test_loose_tolerance_bounds_the_error(name):
    """It takes single precision, except where a floating delta would spoil that."""
    feeder = loaded(public_script(name))
    rows = scaled(feeder, daily_scales(feeder, 48))
    loose, tight = (
        gl.power_flow_batch(feeder, **rows, **STILL, keep="flows", tolerance=t) for t in (1e-6, 1e-10)
    )
    assert abs(loose.voltage - tight.voltage).max() < 1e-6
    np.testing.assert_allclose(loose.loading, tight.loading, atol=3e-4)
    np.testing.assert_allclose(loose.loss_mw, tight.loss_mw, rtol=1e-4)
