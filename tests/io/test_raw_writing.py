"""Writing RAW: what was read comes back, edits reach their fields, and other readers agree."""

import difflib
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gridlane as gl
from gridlane.cli import main
from gridlane.network import columns as col
from raw_files import buses, line, load, raw, three_windings, transformer, unit
from support import case, shared

pytestmark = pytest.mark.filterwarnings("ignore::gridlane._base.errors.InputWarning")

DATA = Path(__file__).parent / "data"
OURS = [*sorted(DATA.glob("*.raw*")), DATA / "controls" / "all_together.raw"]
OTHERS = (
    "v23_wscc9.raw v33_3w_cw2_cz3_cm2.raw v33_go14.raw v33_ieee300_dc.raw v33_remote_spaces.raw v33_zip4.raw"
)
OTHERS += " v34_ieee14_pst.raw v35_ieee14.rawx v35_nodebreaker14.raw"
MOVING = {"taps": True, "shunts": True, "phase_shifters": True}


@pytest.fixture
def saved(tmp_path):
    """Writes a network, and reads it again."""

    def again(net, **options):
        gl.save(net, tmp_path / "saved.raw", **options)
        return gl.load(tmp_path / "saved.raw", ignore="gne,dclines")

    return again


def assert_same_flow(first, second, tolerance=1e-7, **options):
    """At the buses that are no star points."""
    ids = first.bus_ids if first.auxiliary_buses is None else first.bus_ids[first.auxiliary_buses == 0]
    flows = [gl.power_flow(net, **options) for net in (first, second)]
    assert flows[0].converged
    voltages = (flow.voltage[flow.network.bus_rows(ids)] for flow in flows)
    assert_allclose(*voltages, rtol=0, atol=tolerance)


def edited(net, table, row, column, value):
    values = getattr(net, table).copy()
    values[row, column] = value
    return net.replace(**{table: values})


def changed_lines(tmp_path, before, after):
    texts = []
    for net in (before, after):
        gl.save(net, tmp_path / "case.raw")
        texts.append((tmp_path / "case.raw").read_text().splitlines())
    return [text[2:] for text in difflib.ndiff(*texts) if text.startswith("+")]


def project(net):
    first, last = net.bus_ids[net.bus[:, col.BUS_TYPE] < col.ISOLATED][[0, 1]]
    net = net.with_buses([9900], names=["NEW"], like=first)
    net = net.with_branches(
        [first, 9900], [9900, last], r_pu=0.01, x_pu=0.1, b_pu=[0.02, 0], tap_ratio=[0, 1.01]
    )
    return net.with_generators([9900], p_mw=20, q_min_mvar=-60, q_max_mvar=60, vm_pu=1.02)


@pytest.mark.parametrize("version", [33, 35])
@pytest.mark.parametrize("path", [*OURS, *OTHERS.split()], ids=lambda path: Path(path).name)
def test_a_file_comes_back(saved, path, version):
    net = gl.load(path if isinstance(path, Path) else shared(f"files/{path}"), ignore="gne,dclines")
    again = saved(net, version=version, ignore="tables")
    assert (again.bus_names, again.unit_ids) == (net.bus_names, net.unit_ids)
    assert sorted(again.circuit_ids) == sorted(net.circuit_ids)
    for options in ({}, MOVING):
        assert_same_flow(net, again, **options)
    assert_same_flow(
        project(net),
        saved(project(net), version=version, ignore="all"),
        2e-4 if net.gen_origins[-1] else 1e-7,
    )


@pytest.mark.parametrize("name", ["version33.raw", "devices.raw", "controls/all_together.raw"])
def test_untouched_records_are_written_as_they_were_read(tmp_path, name):
    gl.save(gl.load(DATA / name, ignore="all"), tmp_path / "again.raw")

    def records(path):
        lines = [text.rstrip() for text in path.read_text().splitlines()[1:]]
        return [text for text in lines if text and text.split("/")[0].strip() != "0" and text[:2] != "@!"]

    written, read = records(tmp_path / "again.raw"), records(DATA / name)
    assert [text for text in read if text not in written] in ([], ["1,-10,1.2,0,1.0,10,1.2"])
    assert len(written) == len(read)


def test_a_changed_load_scales_the_records_of_its_bus(tmp_path):
    net = raw(load=["3,'A',1,1,1,60,10,0,0,20,0,7", "3,'B',0,1,1,5,5", load(2, 9, 0)])
    assert changed_lines(tmp_path, net, edited(net, "bus", 2, col.PD, 120)) == [
        "3,'A',1,1,1,90,10,0,0,30,0,7"
    ]
    assert changed_lines(tmp_path, net, edited(net, "bus", 1, col.QD, 4)) == ["2,'1',1,1,1,9,4"]


def test_ratio_and_impedance_go_back_in_the_units_of_the_record(tmp_path, saved):
    record = ["2,3,0,'T',2,3,1,0,0,2,'',1", "500000,0.1,50", "230,0,0,100", "253,0"]
    net = raw(transformer=record)
    assert changed_lines(tmp_path, net, edited(net, "branch", 3, col.TAP, 1.0)) == ["253,0,0,100"]
    doubled = edited(net, "branch", 3, [col.BR_R, col.BR_X], 2 * net.branch[3, [col.BR_R, col.BR_X]])
    assert changed_lines(tmp_path, net, doubled) == ["1000000,0.2,50"]
    assert_same_flow(doubled, saved(doubled))


def random_edit(net, random):
    def some(table, column, values):
        table = {table: getattr(net, table).copy()}
        (array,) = table.values()
        array[random.integers(len(array)), column] += values
        return net.replace(**table)

    real = net.bus_ids[net.auxiliary_buses == 0] if net.auxiliary_buses is not None else net.bus_ids
    bus, other = random.choice(real, 2, replace=False)
    row = net.bus_rows(bus)[0]
    moves = [
        lambda: edited(net, "bus", row, [col.PD, col.QD, col.GS, col.BS], random.uniform(0, 9, 4)),
        lambda: edited(net, "bus", row, col.BASE_KV, 150),
        lambda: some("branch", [col.BR_R, col.BR_X], [0.001, 0.01]),
        lambda: some("branch", col.SHIFT, 1),
        lambda: net.without(branches=[random.integers(len(net.branch))]),
        lambda: net.with_branches([bus], [other], x_pu=0.2, b_pu=0.05, tap_ratio=random.choice([0, 0.99])),
        lambda: net.with_generators([bus], p_mw=5, q_mvar=3),
        lambda: net.with_generators([bus], p_mw=5, vm_pu=1.01),
        lambda: some("gen", col.VG, 0.004),
        lambda: net.without(generators=[random.integers(1, len(net.gen))]),
        lambda: net.replace(branch=net.branch[::-1]),
        lambda: renumbered(net),
        lambda: gl.power_flow(net, **MOVING).locked_network(),
    ]
    return moves[random.integers(len(moves))]()


def renumbered(net):
    bus, gen, branch = net.bus.copy(), net.gen.copy(), net.branch.copy()
    for table, columns in ((bus, 1), (gen, 1), (branch, 2)):
        table[:, :columns] += 2
    return net.replace(bus=bus, gen=gen, branch=branch)


@pytest.mark.parametrize("seed", range(24))
def test_random_edits_give_the_same_power_flow(saved, seed):
    random = np.random.default_rng(seed)
    mixed = three_windings("230,0,0,0,0,0,1,2,250,210,1.05,0.95,33,1", "235", "225")
    mixed[0] = mixed[0].replace("1,1,1,0,0", "2,2,1,0.001,-0.01")
    net = [
        gl.load(DATA / "controls" / "all_together.raw"),
        raw(
            transformer=mixed,
            correction=["1,0.9,1.1,1.1,0.9"],
            bus=buses((3, 2, 1)),
            gen=[unit(1), unit(2)],
        ),
    ][seed % 2]
    for _ in range(5):
        try:
            net = random_edit(net, random)
        except gl.InputError:
            continue
    assert_same_flow(net, saved(net, version=random.choice([33, 35]), ignore="windings"))


@pytest.mark.parametrize("name", ["case14", "case24_ieee_rts", "case33bw", "case300"])
def test_a_matpower_case_is_written(saved, name):
    net = case(name)
    assert_same_flow(net, saved(net), q_limits=False)
    assert_same_flow(net, saved(net, version=35))


@pytest.mark.parametrize("version", [33, 35])
def test_controls_and_windings_are_written_without_a_source(saved, version):
    net = gl.load(DATA / "controls" / "all_together.raw").replace(source_file=None)
    assert_same_flow(net, saved(net, version=version), **MOVING)
    assert len(saved(raw(transformer=three_windings()).replace(source_file=None)).three_winding_rows) == 1


def test_a_pandapower_network_is_written(saved):
    networks = pytest.importorskip("pandapower.networks")
    net = gl.Network.from_pandapower(networks.create_cigre_network_mv(with_der="pv_wind"))
    with pytest.warns(gl.InputWarning, match="bus 0 is written as bus 18"):
        again = saved(net)
    assert_allclose(gl.power_flow(again).voltage, gl.power_flow(net).voltage, atol=1e-7)


def test_a_device_is_switched_off_or_given_another_set_point(saved):
    net = gl.load(DATA / "devices.raw")
    line_end, statcom = (net.gen_origins.index(origin) for origin in ("twotermdc 0", "facts 0"))
    again = saved(edited(net, "gen", statcom, col.VG, 1.003).without(generators=[line_end]))
    assert "twotermdc 0" not in again.gen_origins
    assert again.gen[again.gen_origins.index("facts 0"), col.VG] == 1.003


def test_the_solver_line_follows_the_defaults(saved):
    net = raw(35, system=["SOLVER, FDNS, VARLIM=5"], transformer=transformer(2, 3, "1" + ",0" * 14 + ",1,3"))
    again = saved(net.replace(default_taps=True, default_q_limits=False))
    assert (again.default_taps, again.default_q_limits, again.default_shunts) == (True, False, False)
    with pytest.raises(gl.InputError, match=r"taps=True.*ignore=\"settings\""):
        saved(again, version=33)
    with pytest.raises(gl.InputError, match=r"q_limits=False.*taps=True.*ignore=\"settings\""):
        saved(again.replace(source_file=None))  # as after a way through a .m file


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda net: edited(net, "gen", 1, col.PG, -30), "VSC DC record 'LINK'"),
        (lambda net: net.replace(branch=net.branch[:-1]), "three-winding transformer 1-2-3"),
        (lambda net: edited(net, "bus", 3, col.PD, 5), "three-winding transformer 1-2-3"),
        (lambda net: net.with_buses([10**6], like=1), "number above 999997: bus 1000000"),
        (lambda net: net.with_branches([1], [2], x_pu=1, circuit="NEW"), r"two characters: branch 6 \(1-2\)"),
        (lambda net: net.with_distributed_slack(), "slack_weights"),
    ],
)
def test_an_edit_that_no_record_holds_is_refused_and_no_file_is_lost(tmp_path, edit, cause):
    net = raw(transformer=three_windings(), vsc=["'LINK',1,1.0", "1,1,2,300,1.0", "2,2,2,50,1.0"])
    (path := tmp_path / "case.raw").write_text("as it was")
    with pytest.raises(gl.InputError, match=cause):
        gl.save(edit(net), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["as it was"]


def test_a_removed_bus_takes_its_records_along(saved):
    net = raw(
        bus=buses((3, 1, 1, 1)),
        load=[load(3, 80, 40), load(4, 5, 5)],
        branch=[line(1, 3), line(1, 2), line(2, 4)],
        switched=["4,1,0,1,1.02,0.98,0,100,'',0,8,10"],
    )
    smaller = net.replace(bus=net.bus[:3], branch=net.branch[:2])
    assert (saved(smaller).bus == smaller.bus).all()


def test_names_with_quotes_come_back(saved):
    names = ("O'HARE, EAST", 'THE "HILL"', "Łódź / 2")
    assert saved(raw().replace(bus_names=names)).bus_names == names


def test_an_unedited_file_gives_no_warning(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert (
            main(
                [
                    "convert",
                    str(DATA / "controls" / "statcom.raw"),
                    str(tmp_path / "out.raw"),
                    "--version",
                    "35",
                ]
            )
            == 0
        )
    assert (tmp_path / "out.raw").read_text().startswith("0,100,35,")


@pytest.mark.parametrize("version", [33, 35])
@pytest.mark.parametrize(
    "name",
    ["case14", DATA / "controls" / "all_together.raw", *OTHERS.split()],
    ids=lambda name: Path(name).name,
)
@pytest.mark.unsanitized("pypowsybl frees with delete what it took from calloc")
@pytest.mark.filterwarnings("ignore:Column .* is deprecated:DeprecationWarning")
def test_pypowsybl_solves_a_saved_project_as_we_do(tmp_path, name, version):
    """Where it reads any RAW file otherwise than PSS/E does, one side is brought to the other."""
    pypowsybl = pytest.importorskip("pypowsybl")
    net = project(gl.load(shared(f"files/{name}") if name in OTHERS.split() else name))
    gl.save(net, tmp_path / "after.raw", version=version)
    network, bus = pypowsybl.network.load(tmp_path / "after.raw"), net.bus.copy()

    def rows(names):
        return net.bus_rows([int(re.match(r"B(\d+)", name)[1]) for name in names])

    # It lets no swing bus hold its voltage whose machine has QT = QB, or has no record.
    (swing,) = np.flatnonzero(bus[:, col.BUS_TYPE] == col.REF)
    number, level_kv = net.bus_ids[swing], network.get_voltage_levels().nominal_v
    own = [unit for unit in network.get_generators().index if unit.startswith(f"B{number}-")] or ["swing"]
    if own == ["swing"]:
        level = network.get_bus_breaker_view_buses().voltage_level_id[f"B{number}"]
        idle = {"min_p": 0, "max_p": 1, "target_p": 0, "target_q": 0, "voltage_regulator_on": False}
        network.create_generators(id="swing", voltage_level_id=level, bus_id=f"B{number}", **idle)
    held_kv = (
        gl.power_flow(net, q_limits=False).vm_pu[swing]
        * level_kv[network.get_generators().voltage_level_id[own[0]]]
    )
    network.update_generators(id=own[0], target_v=held_kv, voltage_regulator_on=True, min_q=-99, max_q=99)
    if name == "v33_go14.raw":  # It keeps an isolated bus's branches closed, and reads no correction table.
        for branch in ("L-13-42-1", "T-42-6-1"):
            network.update_branches(id=branch, connected1=False, connected2=False)
        ohms = network.get_2_windings_transformers().x["T-4-9-1"]
        network.update_2_windings_transformers(id="T-4-9-1", x=ohms * np.interp(0.9685, [0.5, 1], [0.9, 1]))
    if name == "v33_zip4.raw":  # It takes a positive YQ as inductive.
        network.update_loads(id="B4-L1 ", q0=-10)
    settings = {"newtonRaphsonConvEpsPerEq": "1e-10"}
    options = pypowsybl.loadflow.Parameters(
        distributed_slack=False, use_reactive_limits=False, provider_parameters=settings
    )
    assert pypowsybl.loadflow.run_ac(network, options)[0].status.name == "CONVERGED"

    # It rounds a switched shunt to a step, gives a converter a fixed power factor, and a load constant power.
    shunts, converters = network.get_shunt_compensators(), network.get_lcc_converter_stations()
    if net.switched_shunts is not None:
        bus[:, col.BS] = 0
        np.add.at(
            bus[:, col.BS],
            rows(shunts.index),
            shunts.b * shunts.connected * level_kv[shunts.voltage_level_id].to_numpy() ** 2,
        )
    bus[net.gen_bus_rows[net.gen_dc_lines > 0], col.PD : col.QD + 1] += converters[["p", "q"]].to_numpy()
    net = net.replace(bus=bus, load_shares=None).without(generators=np.flatnonzero(net.gen_dc_lines))
    network.per_unit = True
    theirs = network.get_buses().v_mag.dropna()
    ours = np.delete(gl.power_flow(net, q_limits=False).vm_pu, net.to_bus_rows[net.three_winding_rows[:, 0]])
    assert_allclose(np.sort(theirs), np.sort(ours[np.isfinite(ours)]), atol=1e-6)
