"""Batches of Dask arrays, on Dask's threads."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gridlane as gl
from support import case

da = pytest.importorskip("dask.array")
zarr = pytest.importorskip("zarr")

NET = case("case24_ieee_rts")
FIELDS = (
    *(
        "status",
        "converged",
        "loss_mw",
        "min_vm_pu",
        "max_vm_pu",
        "max_loading",
        "min_vm_bus",
        "worst_branch",
    ),
    *("voltage", "vm_pu", "va_deg", "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading"),
)
LOADS = np.random.default_rng(0).uniform(0.8, 1.2, (250, 24)) * NET.load_p_mw
LOADS[7], LOADS[130, 3] = 30 * LOADS[7], np.nan


def lazy(chunks=(100, -1), **options):
    return gl.power_flow_batch(NET, load_p_mw=da.from_array(LOADS, chunks), **options)


@pytest.mark.parametrize("chunks", [(100, -1), (64, 5), ((3, 200, 47), (24,))])
def test_every_field_equals_the_plain_batch(chunks):
    batch, plain = lazy(chunks), gl.power_flow_batch(NET, load_p_mw=LOADS)
    computed = batch.compute()
    assert np.flatnonzero(~plain.converged).tolist() == [7, 130]
    for name in FIELDS:
        field, expected = getattr(batch, name), getattr(plain, name)
        assert (field.shape, field.dtype) == (expected.shape, expected.dtype)
        assert_allclose(field.compute(), expected, atol=1e-5)
        assert_allclose(getattr(computed, name), expected, atol=1e-5)


def test_dask_and_numpy_inputs_mix_and_single_rows_serve_all():
    inputs = {"load_p_mw": LOADS, "load_q_mvar": 1.1 * NET.load_q_mvar, "gen_p_mw": 0.9 * NET.gen_p_mw}
    plain = gl.power_flow_batch(NET, **inputs, q_limits=True)
    for name, value in inputs.items():
        mixed = gl.power_flow_batch(NET, **inputs | {name: da.from_array(value, 20)}, q_limits=True)
        assert_allclose(mixed.voltage.compute(), plain.voltage, atol=1e-7)


@pytest.mark.parametrize("rows", [0, 1, 5])
def test_few_rows(rows, tmp_path):
    batch = gl.power_flow_batch(
        NET, load_p_mw=np.broadcast_to(NET.load_p_mw, (rows, 24)), load_q_mvar=da.from_array(NET.load_q_mvar)
    )
    batch.to_zarr(tmp_path / "out")
    expected = np.tile(gl.power_flow(NET).voltage, (rows, 1))
    assert_allclose(batch.compute().voltage, expected, atol=1e-7)
    assert_allclose(zarr.open_group(tmp_path / "out")["voltage"][:], expected, atol=1e-7)


def test_nothing_is_solved_until_asked_and_tasks_stay_small():
    batch = gl.power_flow_batch(NET, load_p_mw=da.ones((10**8, 24), chunks=-1))
    assert batch.voltage.shape == (10**8, 24)
    assert np.prod(batch.voltage.chunksize) <= 2**21
    assert "100,000,000 scenarios" in repr(batch)


def test_summary_has_no_voltages():
    batch = lazy(keep="summary")
    assert batch.voltage is None
    assert batch.compute().voltage is None
    with pytest.raises(gl.InputError, match="only its summary"):
        batch.vm_pu.compute()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"load_p_mw": da.ones((5, 23))}, r"shape \(rows, 24\)"),
        ({"load_p_mw": da.ones((5, 24)), "load_q_mvar": np.ones((4, 24))}, "rows do not match"),
        ({"load_p_mw": da.ones((5, 24), dtype=complex)}, "real numbers"),
        ({"load_p_mw": da.ones((5, 24))[da.ones(5) > 0]}, "unknown size"),
        ({"load_p_mw": da.ones((5, 24)), "progress": print}, "neither out nor progress"),
        ({"load_p_mw": da.ones((5, 24)), "tolerance": -1}, "tolerance"),
    ],
)
def test_bad_input_is_refused_at_once(options, message):
    with pytest.raises(gl.InputError, match=message):
        gl.power_flow_batch(NET, **options)


def test_zarr_holds_what_was_kept(tmp_path):
    batch = lazy(((3, 200, 47), (24,)), keep="flows")
    batch.to_zarr(tmp_path / "out.zarr")
    stored, computed = zarr.open_group(tmp_path / "out.zarr", mode="r"), batch.compute()
    assert_array_equal(stored["bus"][:], NET.bus_ids)
    for name in set(FIELDS) - {"vm_pu", "va_deg"}:
        assert_array_equal(stored[name][:], getattr(computed, name))


def test_zarr_replaces_only_a_store_and_only_if_told(tmp_path):
    path = tmp_path / "out.zarr"
    lazy().to_zarr(path)
    with pytest.raises(gl.InputError, match="overwrite=True"):
        lazy().to_zarr(path)
    with pytest.raises(gl.InputError, match="not a Zarr store"):
        lazy().to_zarr(tmp_path, overwrite=True)
    with pytest.raises(gl.InputError, match="cannot write"):
        lazy().to_zarr(tmp_path / "absent" / "out.zarr")
    lazy().to_zarr(path, fields=["vm_pu"], overwrite=True)
    assert set(zarr.open_group(path, mode="r")) == {"bus", "vm_pu"}
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_a_failed_run_leaves_the_old_store_and_nothing_else(tmp_path, failure):
    seen = []

    def fail_late(block):
        seen.append(block)
        if len(seen) == 4:
            raise failure
        return block

    path = tmp_path / "out.zarr"
    lazy().to_zarr(path, fields="status")
    loads = da.from_array(LOADS, (50, -1)).map_blocks(fail_late, meta=LOADS[:0])
    with pytest.raises(failure):
        gl.power_flow_batch(NET, load_p_mw=loads).to_zarr(path, overwrite=True, scheduler="synchronous")
    assert list(tmp_path.iterdir()) == [path]
    assert set(zarr.open_group(path, mode="r")) == {"bus", "status"}


def test_without_dask_plain_studies_run_and_the_option_says_what_to_install():
    program = (
        "import sys; sys.modules['dask'] = sys.modules['distributed'] = None\n"
        "from gridlane.cli import main\n"
        "assert main(['contingency', 'case14']) == main(['batch', 'case14']) == 0\n"
        "sys.exit(main(['contingency', 'case14', '--scheduler', 'unused']))"
    )
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert ended.returncode == 2
    assert "pip install '.[cluster]'" in ended.stderr
