"""PSS/E RAW files, against circuits worked out here in ohms and kV."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gridlane as gl
from gridlane._base.unmodelled import ignoring
from gridlane.io.psse import read_raw

pytestmark = pytest.mark.filterwarnings("ignore::gridlane._base.errors.InputWarning")

DATA = Path(__file__).parent / "data"
BUS_KV = np.array([230, 110, 20.0])
WINDING_KV = np.array([236.9, 107.8, 21.0])
SHIFT_DEG = np.array([5, 0, -30])
RATED_MVA = np.array([200, 60, 40])
WINDING_PU = np.array([0.001 + 0.05j, 0.002 + 0.02j, 0.004 + 0.11j])
MAGNETISING_PU = 0.001 - 0.004j


def transformer_file(windings, cw, cz, cm, nominal_kv, status=1):
    """One physical transformer, in the units that the codes ask for."""
    rated_kv = np.where(nominal_kv, nominal_kv, BUS_KV)
    ratios = [WINDING_KV / BUS_KV, WINDING_KV, WINDING_KV / rated_kv][cw - 1]
    z = (WINDING_PU + np.roll(WINDING_PU, -1)) * (1 if cz == 1 else RATED_MVA / 100)
    r, x = (z.real * RATED_MVA * 1e6, abs(z)) if cz == 3 else (z.real, z.imag)
    siemens = MAGNETISING_PU * 100 / BUS_KV[0] ** 2
    measured = siemens.real * (1e3 * rated_kv[0]) ** 2, abs(siemens) * rated_kv[0] ** 2 / RATED_MVA[0]
    first, second = (MAGNETISING_PU.real, MAGNETISING_PU.imag) if cm == 1 else measured
    lines = [
        "0,100,33",
        "",
        "",
        *(f"{k + 1},'',{BUS_KV[k]},{1 if k else 3}" for k in range(windings)),
        *"00000",
    ]
    lines.append(f"1,2,{3 * (windings == 3)},'1',{cw},{cz},{cm},{first},{second},2,'',{status}")
    lines.append(",".join(f"{r[k]},{x[k]},{RATED_MVA[k]}" for k in range(1 if windings == 2 else 3)))
    lines += [f"{ratios[k]},{nominal_kv[k]},{SHIFT_DEG[k]}" for k in range(windings)]
    return "\n".join([*lines, "0", "Q"]).encode()


@pytest.mark.parametrize("windings", [2, 3])
@pytest.mark.parametrize("nominal_kv", [[0, 0, 0], [225, 115, 22]])
def test_every_form_of_a_transformer_is_the_same_circuit(windings, nominal_kv):
    y = 1 / WINDING_PU[:windings]
    ratio = (WINDING_KV / BUS_KV * np.exp(1j * np.radians(SHIFT_DEG)))[:windings]
    expected = (np.diag(y) - np.outer(y, y) / y.sum()) / np.outer(ratio.conj(), ratio)
    expected[0, 0] += MAGNETISING_PU
    for cw, cz, cm in itertools.product([1, 2, 3], [1, 2, 3], [1, 2]):
        full = gl.admittance_matrix(
            read_raw(transformer_file(windings, cw, cz, cm, nominal_kv), "t")
        ).matrix.toarray()
        if windings == 3:
            full = full[:3, :3] - np.outer(full[:3, 3], full[3, :3]) / full[3, 3]
        assert_allclose(full, expected, rtol=1e-10, err_msg=f"CW {cw}, CZ {cz}, CM {cm}")


@pytest.mark.parametrize(
    ("status", "closed"), [(0, [0, 0, 0]), (2, [1, 0, 1]), (3, [1, 1, 0]), (4, [0, 1, 1])]
)
def test_one_winding_may_be_open(status, closed):
    assert read_raw(transformer_file(3, 1, 1, 1, [0, 0, 0], status), "t").branch[:, 10].tolist() == closed


@pytest.mark.parametrize("version", [30, 35])
def test_the_oldest_and_newest_layouts_hold_the_same_data(version):
    net = gl.load(DATA / f"version{version}.raw")
    assert net.bus_names[0] == "A/B, C"
    assert net.bus[1, :6].tolist() == [2, 1, 50, 10, 1.5, 25]
    assert net.branch[0, :6].tolist() == [1, 2, 0.01, 0.1, 0.02, 250]
    assert net.branch_shunts[0].tolist() == [0, 0.03, 0, -0.04]
    assert net.gen[0, :6].tolist() == [1, 0, 0, 99, -99, 1.02]


def test_version_35_generators_switches_and_correction_tables():
    net = gl.load(DATA / "version35.raw")
    assert net.gen[0, 6:].tolist() == [120, 1, 80, 10]
    assert_allclose(net.branch[1:, [0, 1, 3, 5, 8]], [[2, 3, 1e-4, 0, 0], [3, 4, 0.11, 90, 1.05]])


def test_one_of_everything_with_one_warning():
    with pytest.warns(gl.InputWarning) as caught:
        net = gl.load(DATA / "version33.raw", ignore="gne,dclines")
    assert len(caught) == 1
    for part in ("type 1 buses (1, 8 MW, at line 17)", "multi-terminal", "GNE"):
        assert part in str(caught[0].message)
    assert net.bus_ids.tolist() == [1, 2, 3, 4, 5, 11]
    assert net.bus[1, 2:6].tolist() == [80, 20, 1.5, 25]
    assert net.load_shares[1].tolist() == [0.25] * 4
    assert net.regulation[0].tolist() == [4, 60]
    assert net.branch[-1, 3] == pytest.approx(0.11)

    wind, swing, rectifier, inverter, balancing, scheduled, statcom = net.gen[1:]
    assert statcom[:6].tolist() == [2, 0, 0, 9999, -9999, 1]
    assert_allclose(wind[1:5], [8, -6, -6, -6])
    assert swing[[0, 5]].tolist() == [1, 1.02]
    # 20 MW at 200 kV is 0.1 kA, which loses 0.1 MW in 10 ohms.
    assert_allclose([rectifier[:2], inverter[:2]], [[1, -20.1], [5, 20]], rtol=1e-4)
    assert_allclose([balancing[1], *scheduled[1:3]], [-4.2, 4, 3])

    flow = gl.power_flow(net)
    assert flow.converged
    assert gl.power_flow(net, q_limits=False).vm_pu[3] == pytest.approx(1.01)
    # With XC = 0, the power factor is the DC voltage over the no-load voltage.
    no_load_kv = 3 * np.sqrt(2) / np.pi * 230 * 0.7 * flow.vm_pu[0]
    assert flow.gen_q_mvar[3] == pytest.approx(-20.1 * np.tan(np.arccos(201 / no_load_kv)))


def test_switched_shunts_are_found_although_an_empty_section_is_missing():
    text = (
        (DATA / "version33.raw")
        .read_text()
        .replace("0 / END OF ZONE DATA, BEGIN INTER-AREA TRANSFER DATA", "")
    )
    text = text.replace("'STATCOM',2,0,1", "")
    with ignoring("all"):
        assert read_raw(text.encode(), "t").bus[1, 5] == 25


def test_loads_that_cancel_at_nominal_voltage_keep_their_admittance():
    text = (DATA / "version33.raw").read_text().replace("40,10,20,5,20,-5", "40,10,0,0,0,10")
    with ignoring("all"):
        net = read_raw(text.encode(), "t")
    assert net.bus[1, 2:6].tolist() == [40, 10, 1.5, 35]
    assert net.load_shares is None


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0, 100.0, 33", "0, 100.0, 37", "line 1: RAW version 37 is not supported"),
        ("'STATCOM',2,0,1", "'STATCOM',9,0,1", "line 52, FACTS device data: I is 9, which is not in the bus"),
        ("5,'FIVE'", "4,'FIVE'", "line 8, bus data: I is 4, .* earlier bus"),
        ("'FIVE'", "'FIVE", "line 8: a quote is never closed"),
        (
            "1,5,'1',0.01,0.1",
            "1,6,'1',0.01,0.1",
            "line 20, branch data: J is 6, which is not in the bus data",
        ),
        ("1,5,'1',0.01,0.1", "1,5,'1',0.01", "line 20, branch data: X is left out"),
        ("1,5,'1',0.01,0.1", "1,5,'1',O.01,0.1", "line 20, branch data: R is O.01, but must be a number"),
        ("'1',2,3,2,", "'1',4,3,2,", "line 22, transformer data: CW is 4"),
    ],
)
def test_refusals_name_the_line_and_section(old, new, message):
    with pytest.raises(gl.InputError, match=message):
        read_raw((DATA / "version33.raw").read_text().replace(old, new).encode(), "t")


def test_a_file_that_is_cut_short_is_refused():
    text = (DATA / "version33.raw").read_bytes()
    with pytest.raises(gl.InputError, match="in its branch data and without a Q, so it is cut short"):
        read_raw(text[: text.index(b"1,5,'1'")], "t")
    with pytest.raises(gl.InputError, match="ends inside a record of transformer data"):
        read_raw(text[: text.index(b"110,0,0")], "t")
