"""pypowsybl's networks and files, against its OpenLoadFlow."""

import sys
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gridlane as gl
from gridlane.io import limits
from gridlane.network import columns as col

pp = pytest.importorskip("pypowsybl")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

TIGHT = {
    "newtonRaphsonConvEpsPerEq": "1e-10",
    "slackBusPMaxMismatch": "1e-5",
    "maxOuterLoopIterations": "100",
}
STATIONS = "four_substations_node_breaker_network"


def example(name):
    if name != "micro_grid":
        return getattr(pp.network, f"create_{name}")()
    network = example("micro_grid_be_network")
    network.merge(example("micro_grid_nl_network"))
    return network


def parameters(**options):
    return pp.loadflow.Parameters(write_slack_bus=False, provider_parameters=TIGHT, **options)


def assert_agrees(network, net=None):
    net = net or gl.Network.from_pypowsybl(network)
    flow = gl.power_flow(net)
    assert pp.loadflow.run_ac(network, parameters())[0].status.name == "CONVERGED"
    buses, lines = network.get_buses().query("connected_component == 0"), network.get_lines()
    rows = [net.bus_names.index(name) for name in buses.index]
    assert_allclose(flow.vm_pu[rows], buses.v_mag / net.base_kv[rows], rtol=0, atol=1e-6)
    assert_allclose(flow.p_from_mw[: len(lines)], lines.p1.fillna(0), atol=1e-3)
    return flow


@pytest.mark.parametrize(
    "name",
    [
        "ieee118",
        "ieee300",
        STATIONS,
        "micro_grid_be_network",
        "micro_grid",
        "eurostag_tutorial_example1_with_tie_lines_and_areas",
    ],
)
def test_the_power_flow_equals_openloadflow(name):
    assert_agrees(example(name))


@pytest.mark.parametrize("name", ["ieee14", "metrix_tutorial_six_buses_network", "micro_grid"])
def test_n_1_flows_equal_its_security_analysis(name):
    network = example(name)
    net, names = (
        gl.Network.from_pypowsybl(network),
        [*network.get_lines().index, *network.get_tie_lines().index],
    )
    analysis = pp.security.create_analysis()
    analysis.add_single_element_contingencies(names)
    analysis.add_monitored_elements(branch_ids=names)
    found = analysis.run_ac(network, parameters()).branch_results.p1.droplevel(1)
    outages = gl.contingency_analysis(net, branches=names, keep_voltages=True, threads=1)
    assert outages.converged.all()
    for k, outage in enumerate(names):
        flow = gl.power_flow(net.without(branches=[outage]))
        live = np.isfinite(outages.voltage[k])
        assert_allclose(abs(outages.voltage[k, live]), flow.vm_pu[live], atol=1e-6)
        theirs = found[outage].reindex(names).dropna()
        assert_allclose(
            flow.p_from_mw[[net.branch_names.index(line) for line in theirs.index]], theirs, atol=1e-3
        )


@pytest.mark.parametrize(
    "edit",
    [
        lambda n: n.update_lines(id="LINE_S2S3", connected1=False),
        lambda n: n.update_static_var_compensators(id="SVC", b_max=-1e-4, b_min=-2e-4),
        lambda n: n.update_static_var_compensators(id="SVC", regulation_mode="REACTIVE_POWER", target_q=30),
        lambda n: n.update_hvdc_lines(
            id="HVDC2", converters_mode="SIDE_1_INVERTER_SIDE_2_RECTIFIER", target_p=20
        ),
        lambda n: n.update_vsc_converter_stations(id="VSC2", connected=False),
        lambda n: n.update_generators(id=["GH1", "GH2"], connected=[False, True], target_v=[400, 370]),
        lambda n: n.update_phase_tap_changers(id="TWT", tap=12),
        lambda n: n.create_extensions(
            "activePowerControl", id=["GH1", "GH2"], participate=[False, True], droop=[4, 2]
        ),
    ],
)
def test_switching_states_and_devices(edit):
    network = example(STATIONS)
    edit(network)
    assert_agrees(network)


def test_an_open_winding_and_an_open_boundary_line():
    network = example("micro_grid")
    network.update_3_windings_transformers(
        id=network.get_3_windings_transformers().index[0], connected3=False
    )
    network.update_boundary_lines(id=network.get_boundary_lines().p0.abs().idxmin(), connected=False)
    assert len(assert_agrees(network).network.three_winding_rows) == 1


def test_a_network_whose_units_all_hold_remote_buses():
    network = example("eurostag_tutorial_example1_network")
    network.update_generators(id=["GEN", "GEN2"], regulated_element_id=["LOAD"] * 2, target_v=[148.0] * 2)
    with pytest.warns(gl.InputWarning, match="holds a remote bus"):
        assert_agrees(network)


def test_ratings_are_its_currents():
    network = example("micro_grid_be_network")
    flow = assert_agrees(network)
    lines, allowed = network.get_lines(), network.get_loading_limits().value
    for row, (name, line) in enumerate(lines.iterrows()):
        assert flow.loading[row] == pytest.approx(
            max(line.i1, line.i2) / allowed[name, :, "CURRENT", -1].min()
        )
        rate_a, rate_b, rate_c = flow.network.branch[row, col.RATE_A : col.RATE_C + 1]
        assert rate_b / rate_a == pytest.approx(
            allowed[name, :, "CURRENT", 20].min() / allowed[name, :, "CURRENT", -1].min()
        )
        assert rate_c > rate_b


@pytest.mark.parametrize("name", ["eurostag_tutorial_example1_network", "micro_grid_be_network"])
def test_a_tap_moves_to_one_of_its_own_steps(name):
    network = example(name)
    changers = network.get_ratio_tap_changers(all_attributes=True).query("regulating")
    (changer,) = changers.index
    if name != "micro_grid_be_network":
        network.update_ratio_tap_changers(id=changer, target_v=170.0, target_deadband=10.0)
    else:  # the generator behind it holds the voltage, so the tap runs to its end
        network.update_generators(id=network.get_generators().index[0], voltage_regulator_on=False)
        network.update_ratio_tap_changers(id=changer, target_v=11.3, target_deadband=0.2)
    net = gl.Network.from_pypowsybl(network)
    flow, row, taps = gl.power_flow(net, taps=True), net.branch_names.index(changer), {}
    for step in range(changers.low_tap.iloc[0], changers.high_tap.iloc[0] + 1):
        network.update_ratio_tap_changers(id=changer, tap=step)
        found = network.get_2_windings_transformers(attributes=["rho"]).rho[changer]
        taps[step] = abs(
            1 / flow.tap_ratio[row]
            - found * net.base_kv[net.from_bus_rows[row]] / net.base_kv[net.to_bus_rows[row]]
        )
    step = min(taps, key=taps.get)
    assert step != changers.tap.iloc[0]
    network.update_ratio_tap_changers(id=changer, tap=step)
    assert_allclose(flow.vm_pu, assert_agrees(network).vm_pu, atol=1e-7)


def test_ac_emulation_is_refused_within_one_synchronous_area():
    network = example("metrix_tutorial_six_buses_network")
    network.create_extensions("hvdcAngleDroopActivePowerControl", id="HVDC1", droop=10, p0=0, enabled=True)
    with pytest.raises(gl.InputError, match=r'HVDC1 emulates.*ignore="emulation"'):
        gl.Network.from_pypowsybl(network)
    with pytest.warns(gl.InputWarning, match="keeps its set-point"):
        gl.Network.from_pypowsybl(network, ignore="emulation")


def test_the_source_keeps_its_units():
    network = example("ieee9")
    plain, network.per_unit = gl.Network.from_pypowsybl(network), True
    assert (gl.Network.from_pypowsybl(network).branch == plain.branch).all() and network.per_unit


UCTE = """\
##C 2007.05.01
##N
##ZFR
FALPHA11 ALPHA        0 3 400.00    0.00    0.00 -300.00    0.00    0.00 -900.00  500.00 -500.00
FBETA_11 BETA         0 0         300.00   50.00    0.00    0.00
##L
FALPHA11 FBETA_11 1 0 1.0000 20.000 100.0000   1000
FALPHA11 FBETA_11 2 0 1.0000 20.000 100.0000   1000
"""


@pytest.mark.parametrize(
    "name", ["grid.xiidm", "GRID.XIIDM", "grid.xml", "grid.uct", "grid.zip", "nested.zip"]
)
def test_files_are_loaded(tmp_path, name):
    network, path = example(STATIONS if "zip" in name else "ieee14"), tmp_path / name
    if name.endswith("uct"):
        path.write_text(UCTE)
    elif name.endswith("zip"):
        path.write_bytes(network.save_to_binary_buffer("CGMES").getvalue())
    else:
        path.write_text(network.save_to_string("XIIDM"))
    network = pp.network.load(path) if name.endswith(("uct", "zip")) else network
    if name == "nested.zip":
        whole = path.read_bytes()
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("export/profiles.zip", whole)
    assert assert_agrees(network, gl.load(path)).network.name == path.stem


@pytest.mark.filterwarnings("ignore::gridlane.InputWarning")
def test_a_file_s_uuids_give_way_to_names_that_tell_its_elements_apart(tmp_path):
    network = pp.network.create_micro_grid_be_network()
    first, second = network.get_generators().index
    network.update_generators(id=second, name="BE-G1")
    (tmp_path / "grid.xiidm").write_text(network.save_to_string("XIIDM"))
    net = gl.load(tmp_path / "grid.xiidm")
    assert net.bus_names[0] == "PP_Brussels 10.5_0"
    assert net.branch_names[0] == "BE-Line_2"
    assert net.branch_names.count("BE-TR3_1") == 3
    assert net.gen_names[:2] == (first, second)


@pytest.mark.filterwarnings("ignore::gridlane.InputWarning")
def test_a_shared_slack_is_saved_in_raw_as_the_mw_that_it_gives(tmp_path):
    source = pp.network.create_ieee14()
    source.update_loads(id="B3-L", p0=200)
    net = gl.Network.from_pypowsybl(source)
    gl.save(net, tmp_path / "saved.raw")
    assert_allclose(gl.power_flow(gl.load(tmp_path / "saved.raw")).vm_pu, gl.power_flow(net).vm_pu, atol=1e-8)


def test_a_converted_network_is_saved(tmp_path):
    net = gl.Network.from_pypowsybl(example("micro_grid"))
    with pytest.warns(gl.InputWarning):
        gl.save(net, tmp_path / "grid.m")
        gl.save(net, tmp_path / "grid.raw", version=35)
    assert_allclose(
        gl.power_flow(gl.load(tmp_path / "grid.m")).voltage, gl.power_flow(net).voltage, atol=1e-8
    )
    again = gl.power_flow(gl.load(tmp_path / "grid.raw"))
    assert_allclose(np.sort(again.vm_pu), np.sort(gl.power_flow(net).vm_pu), atol=1e-7)


def test_files_that_cannot_be_read_are_refused(tmp_path, monkeypatch):
    (tmp_path / "broken.xiidm").write_text("<iidm:network")
    (tmp_path / "broken.zip").write_text("PK")
    with zipfile.ZipFile(tmp_path / "large.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("EQ.xml", " " * 10**6)
    monkeypatch.setattr(limits, "FILE_BYTES", 10**5)
    for name, cause in {
        "broken.xiidm": "cannot read it",
        "broken.zip": "no zip archive",
        "large.zip": "larger than the limit",
    }.items():
        with pytest.raises(gl.InputError, match=cause):
            gl.load(tmp_path / name)
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(gl.InputError, match=r"pip install '\.\[powsybl\]'"):
        gl.load(tmp_path / "broken.xiidm")
