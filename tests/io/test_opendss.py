"""Reading OpenDSS scripts: as OpenDSS would, without their side effects, and with clear refusals."""

import pickle
import shutil
import subprocess
import sys
from dataclasses import FrozenInstanceError
from pathlib import Path

import numpy as np
import pytest

import gridlane as gl
from feeders import EXAMPLE, OpenDSS, assert_same_state, loaded, variant
from gridlane.io.opendss.elements import parsed

pytest.importorskip("dss")


def files_in(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def same_flow(script, other=EXAMPLE):
    ours, theirs = (gl.power_flow(feeder) for feeder in (gl.load_feeder(script), loaded(other)))
    kv = [flow.voltage * flow.feeder.node_base_kv for flow in (ours, theirs)]
    return ours.feeder.node_names == theirs.feeder.node_names and np.allclose(*kv, rtol=1e-7, atol=0)


def test_example_has_the_script_s_elements():
    feeder = loaded()
    assert (
        repr(feeder)
        == "Feeder mill_lane: 12 buses, 30 nodes, 9 loads, 1 generator, 3 regulators, 1 capacitor"
    )
    assert feeder.regulator_names == ("boost1", "boost2", "boost3")
    assert (feeder.capacitor_names, feeder.gen_names, feeder.gen_p_mw.tolist()) == (
        ("mill",),
        ("farm",),
        [0.8],
    )
    mill = feeder.load_names.index("mill")
    assert (feeder.load_p_mw[mill], feeder.load_q_mvar[mill]) == pytest.approx(
        (0.9, 0.9 * np.tan(np.arccos(0.88)))
    )
    assert feeder.bus_distance[feeder.bus_names.index("house")] == pytest.approx(
        2.2 + 2.6 + 3.1 + 2.4 + 1.3 + 0.03
    )
    assert feeder.bus_xy[feeder.bus_names.index("farm")].tolist() == [10.3, 1.5]


def test_numbers_that_json_lacks_do_not_stop_the_reading():
    found = parsed('{"Name":"nan","CMatrix":[[Nan,+Inf,-Inf]],"kV":12.47}')
    assert (found["Name"], found["kV"]) == ("nan", 12.47)


def test_feeder_is_immutable_also_after_pickling():
    gl.power_flow(loaded())
    for feeder in loaded(), pickle.loads(pickle.dumps(loaded())):
        with pytest.raises(FrozenInstanceError):
            feeder.name = "other"
        for array in feeder.load_p_mw, feeder.circuit.admittance.value, feeder.year.shapes[0].p:
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0


def test_solving_needs_no_dss_python(tmp_path):
    (tmp_path / "feeder.pickle").write_bytes(pickle.dumps(loaded()))
    program = f"""
import pickle, sys
sys.modules["dss"] = None
import gridlane as gl
print(gl.power_flow(pickle.load(open(sys.argv[1], "rb"))).loss_mw)
gl.load_feeder({str(EXAMPLE)!r})
"""
    ended = subprocess.run(
        [sys.executable, "-c", program, tmp_path / "feeder.pickle"], capture_output=True, text=True
    )
    assert float(ended.stdout) == pytest.approx(gl.power_flow(loaded()).loss_mw)
    assert "pip install '.[feeders]'" in ended.stderr


def test_reading_writes_nothing_and_leaves_the_directory(tmp_path, monkeypatch):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    script = variant(
        tmp_path,
        f'cd "{tmp_path}"',
        f'set DataPath="{tmp_path}" tracecontrol=yes log=yes recorder=yes querylog=yes',
        "set demand=true DIVerbose=true",
        "new EnergyMeter.m Line.town",
        "new Monitor.m Line.town action=save",
        "RegControl.boost1.debug=yes",
        "edit RegControl.boost2 tapdelay=2 yes",
        "select PVSystem.farm",
        "~ debugt=y",
        "batchedit PVSystem..* DebugTrace=true",
        "var @save=dblsave",
        "edit Loadshape.homes act=@save",
        "Loadshape.works.action=sngsave",
        "solve mode=harmonics",
        "solve mode=yearly number=100000000",
        "set mode=snapshot",
        "reset",
        f'exp voltages "{tmp_path / "voltages.csv"}"',
        "show voltages",
        "save circuit",
        "dump debug",
        "plot circuit",
        "? Line.town.length",
        f'DOScmd touch "{tmp_path / "started"}"',
    )
    before = files_in(tmp_path) | files_in(EXAMPLE.parent)
    assert same_flow(script)
    gl.load_feeder(variant(here, script.read_text(), "solve"))
    after = files_in(tmp_path) | files_in(EXAMPLE.parent)
    assert {path.name for path in after.keys() - before.keys() if path.is_file()} == {"variant.dss"}
    assert (before.items() <= after.items(), Path.cwd()) == (True, here)


@pytest.mark.parametrize(
    "line", ["edit PVSystem.farm userm=mine.so", "new Generator.g bus1=mill kW=0 ShaftModel=mine.so"]
)
def test_library_is_refused_and_never_loaded(line, tmp_path):
    script = variant(tmp_path, line)
    with pytest.raises(gl.InputError, match=r'library "mine.so" \(.*line 2\) is not loaded'):
        gl.load_feeder(script)
    with pytest.warns(gl.InputWarning, match="not loaded"):  # the engine would fail to find it
        gl.load_feeder(script, ignore="all")


def test_quotes_in_a_name_pass_no_property_on(tmp_path):
    with pytest.raises(gl.InputError, match="line 2: its quotation marks"):
        gl.load_feeder(variant(tmp_path, 'edit (PVSystem.farm" debugtrace=yes !) pf=1'))


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.upper().replace("MILL_LANE_XY.CSV", "..\\FEEDER\\Mill_Lane_XY.csv").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig") + b"\x1a",
        lambda text: text.encode("utf-16"),
        lambda text: ("! r\xe9seau d'essai, \xe9crit \xe0 la main\n" + text).encode("cp1252"),
        lambda text: text.replace("=", " = ").replace("~ ", "~").replace(" kV", ",\tkV").encode(),
        lambda text: ("/* clear\nnew nothing\n*/\n" + text.replace("Clear", "Clear\0 // all")).encode(),
        lambda text: (
            "var @km=2.2 @code=trunk\n" + text.replace("trunk length=2.2", "@code len=(@km 1 *)")
        ).encode(),
        lambda text: text.replace("Set VoltageBases", "! ").replace("CalcVoltageBases", "").encode(),
    ],
    ids=["capitals", "Windows", "UTF-16", "accents", "spacing", "comments", "variables", "no bases"],
)
def test_script_as_users_save_it(saved, tmp_path):
    folder = shutil.copytree(EXAMPLE.parent, tmp_path / "my (first) feeders" / "feeder")
    (folder / "saved.dss").write_bytes(saved(EXAMPLE.read_text()))
    assert same_flow(folder / "saved.dss")


def test_data_files_are_found_from_the_script_that_names_them(tmp_path):
    (tmp_path / "Shapes (all)").mkdir()
    (tmp_path / "Shapes (all)/Day.csv").write_text("kW,share\n1,0.5\n2,0.25\n")
    (tmp_path / "Shapes (all)/one.csv").write_text("0.5\n0.25\n")
    (tmp_path / "Shapes (all)/shapes.dss").write_text(
        "new Loadshape.a npts=2 mult=(file=day.csv, col=2, header=yes)\nnew Loadshape.b npts=2 csv=one.csv"
    )
    lines = 'redirect "../shapes (all)/shapes"', "edit Load.mill yearly=a", "edit Load.depot yearly=b"
    feeder = gl.load_feeder(variant(tmp_path, *lines))
    p_mw = gl.feeder.shaped_powers(feeder, [0, 1, 2])["load_p_mw"]
    for load in map(feeder.load_names.index, ("mill", "depot")):
        assert p_mw[:, load] / feeder.load_p_mw[load] == pytest.approx([0.5, 0.25, 0.5])


@pytest.mark.parametrize(
    ("source", "text", "line"),
    [
        ("mult=(file=day.csv)", "0.5\n\n0.25\n", 2),
        ("mult=(file=day.csv)", "1\n0,25\n", 2),
        ("mult=(file=day.csv)", "\ufeff0.5\n0.25\n", 1),
        ("mult=(file=day.csv col=2)", "1,0.5\n2,,7\n", 2),
        ("mult=(file=day.csv col=2 header=yes)", 'hour,kW\n1,900\n2,"1,012.5"\n', 3),
        ("interval=0 csvfile=day.csv", "1,0.5\n2\n", 2),
        ("pqcsvfile=day.csv", "0.5,NaN\n1,1\n", 1),
    ],
)
def test_data_file_that_the_engine_would_misread_is_refused(source, text, line, tmp_path):
    (tmp_path / "day.csv").write_bytes(text.encode())
    with pytest.raises(gl.InputError, match=rf"day.csv, line {line}: .* needs a number"):
        gl.load_feeder(variant(tmp_path, f'cd "{tmp_path}"', f"new Loadshape.a npts=2 {source}"))


@pytest.mark.parametrize(
    "text", ['"Mon 1:00","0.5"\r\n"Mon 2:00",".25"\r\n\r\n', "1\t5e-1,\n2\t+0.25 ! noon\nTotal\n"]
)
def test_data_file_that_the_engine_reads_is_accepted(text, tmp_path):
    (tmp_path / "day.csv").write_bytes(text.encode())
    lines = f'cd "{tmp_path}"', "new Loadshape.a npts=2 mult=(file=day.csv col=2)", "edit Load.mill yearly=a"
    feeder = gl.load_feeder(variant(tmp_path, *lines))
    p_mw = gl.feeder.shaped_powers(feeder, [0, 1])["load_p_mw"]
    assert p_mw[:, feeder.load_names.index("mill")] == pytest.approx([0.45, 0.225])


@pytest.mark.parametrize(
    "data",
    [
        "farm,7.5,-2\n".encode("utf-8-sig"),
        b"Bus;X;Y\rFARM;7,5;-2\r",
        b'mill,n/a,n/a\n"farm"\t7.5\t-2 // new\n',
    ],
)
def test_coordinates_as_spreadsheets_save_them(data, tmp_path):
    (tmp_path / "xy.csv").write_bytes(data)
    for command, expected in ("buscoords", [7.5, -2]), ("latlongcoords", [-2, 7.5]):
        feeder = gl.load_feeder(variant(tmp_path, f"{command} ../xy.csv"))
        assert feeder.bus_xy[feeder.bus_names.index("farm")].tolist() == expected


def test_solve_in_a_script_moves_the_stored_taps(tmp_path):
    script = variant(tmp_path, "disable InvControl.farm", "solve")
    feeder = gl.load_feeder(script)
    assert (feeder.tap_ratio > 1).all()
    assert_same_state(
        gl.power_flow(feeder, taps=False, shunts=False), OpenDSS(script, controls=False).solve()
    )


def test_bus_added_after_the_bases_gets_one(tmp_path):
    feeder = gl.load_feeder(
        variant(tmp_path, "new Line.x bus1=farm bus2=far linecode=trunk length=1 units=km")
    )
    assert feeder.node_base_kv[feeder.node_names.index("far.1")] == pytest.approx(12.47 / 3**0.5)


def test_frequency_of_one_script_does_not_reach_the_next(tmp_path):
    (tmp_path / "50.dss").write_text(
        "set DefaultBaseFrequency=50\nnew circuit.a\nnew load.a bus1=sourcebus kV=115"
    )
    (tmp_path / "60.dss").write_text(
        EXAMPLE.read_text().replace("Set DefaultBaseFrequency", "!").replace("BusCoords", "!")
    )
    assert gl.power_flow(gl.load_feeder(tmp_path / "50.dss")).converged
    assert same_flow(tmp_path / "60.dss")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("redirect absent.dss", 'no file "absent.dss"'),
        ("new Loadshape.s npts=2 mult=(file=absent.csv)", 'no file "absent.csv"'),
        ("buscoords absent.csv", 'no file "absent.csv"'),
        ("redirect variant.dss", "in a circle"),
        ("nwe Line.x", '"nwe" is not a command'),
        ("new Lien.x", 'no class of element called "lien"'),
        ("new Line.x lenght=3", '"lenght" is not a property of a line'),
        ("new Line.x linecode=absent", "absent"),
        ("new Load.x kW=much", "much"),
        ("new Loadshape.s npts=2000000000", "npts=2000000000 is not a number from 0 to"),
        ("new Line.x phases=(1000 1000 *)", "is not a number from 0 to 100"),
    ],
)
def test_bad_line_is_named_with_its_place(line, cause, tmp_path):
    with pytest.raises(gl.InputError, match=rf"variant.dss, line 3: .*{cause}"):
        gl.load_feeder(variant(tmp_path, "", line))


@pytest.mark.parametrize(
    ("files", "copies", "cause"), [(50, 1, "nested more than 40"), (30, 2, "20,000 redirects")]
)
def test_endless_redirects_are_refused(files, copies, cause, tmp_path):
    for number in range(files):
        (tmp_path / f"{number}.dss").write_text(f"redirect {number + 1}.dss\n" * copies)
    (tmp_path / f"{files}.dss").write_text("clear")
    with pytest.raises(gl.InputError, match=cause):
        gl.load_feeder(tmp_path / "0.dss")


def test_what_is_no_master_script_is_refused(tmp_path):
    (tmp_path / "codes.dss").write_text("! nothing")
    for path, cause in (
        (tmp_path / "codes.dss", "defines no circuit"),
        (tmp_path / "absent.dss", "cannot read"),
        (3, "must name"),
    ):
        with pytest.raises(gl.InputError, match=cause):
            gl.load_feeder(path)
    with pytest.raises(gl.InputError, match="load_feeder"):
        gl.load(EXAMPLE)


@pytest.mark.parametrize(
    ("line", "kind", "named"),
    [
        ("new Storage.s bus1=mill", "storage", "Storage.s"),
        ("new Isource.i bus1=mill amps=5", "isource", "Isource.i"),
        ("new Generator.g bus1=mill kW=0 kvar=0 model=3", "generator", "Generator.g holds its voltage"),
        ("edit Load.mill model=6", "load", "Load.mill has model 6"),
        ("new InvControl.c mode=dynamicreaccurr", "invcontrol", "InvControl.c"),
        ("edit Vsource.source yearly=homes", "vsource", "vsource.source follows a shape"),
        ("new RegControl.twice like=boost1", "regcontrol", "RegControl.twice"),
        ("set LoadModel=admittance", "loadmodel", "LoadModel"),
        ("new Fuse.f Line.creek 1 RatedCurrent=1", "protection", "Fuse.f would operate"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name_or_left_out(line, kind, named, tmp_path):
    script = variant(tmp_path, line)
    with pytest.raises(gl.InputError, match=f'{named}.*ignore="{kind}"'):
        gl.load_feeder(script)
    with pytest.warns(gl.InputWarning, match=named):
        feeder = gl.load_feeder(script, ignore=kind)
    assert abs(gl.power_flow(feeder).voltage - gl.power_flow(loaded()).voltage).max() < 1e-9


def test_grounding_by_rneut_is_refused(tmp_path):
    with pytest.raises(gl.InputError, match=r"Load\.depot grounds its neutral by Rneut"):
        gl.load_feeder(variant(tmp_path, "edit Load.depot bus1=depot.1.2.3.4 rneut=0"))


def test_what_changes_nothing_is_accepted(tmp_path):
    assert same_flow(
        variant(tmp_path, "new Fuse.f Line.creek 1 RatedCurrent=100", "new Storage.s bus1=mill enabled=no")
    )
