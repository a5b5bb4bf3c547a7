"""Feeders that many tests share, and OpenDSS's own answers for them."""

import csv
import tempfile
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gridlane as gl
from support import shared

EXAMPLE = Path(__file__).parents[1] / "examples/data/feeder/mill_lane.dss"
PUBLIC = "ieee13", "ieee34", "ieee37", "ieee123", "neutral_earth", "ieee342", "european_lv"
PUBLIC += "epri_ckt5", "epri_j1", "ieee8500", "smart_ds"
STILL = {"taps": False, "shunts": False}
WITHOUT_CURVE = "disable InvControl.farm"
TIGHT_CURVES = (
    "batchedit InvControl..* VarChangeTolerance=1e-9 VoltageChangeTolerance=1e-10 "
    "ActivePChangeTolerance=1e-9 DeltaQ_factor=0.3 DeltaP_factor=0.3"
)


def public_script(name):
    with shared("feeders/SOURCES.csv").open() as file:
        return shared("feeders") / next(
            row["master"] for row in csv.DictReader(file) if row["feeder"] == name
        )


@cache
def loaded(script=EXAMPLE):
    pytest.importorskip("dss")
    return gl.load_feeder(script)


def variant(folder, *lines):
    """The path of the example with further lines."""
    pytest.importorskip("dss")
    path = Path(tempfile.mkdtemp(dir=folder), "variant.dss")
    path.write_text("\n".join([f'redirect "{EXAMPLE}"', *lines]))
    return path


def daily_scales(feeder, steps, seed=1):
    """(steps, loads): a daily swing, and each load's own noise."""
    level = 0.65 + 0.3 * np.sin(2 * np.pi * np.arange(steps) / 24)
    return level[:, None] * np.random.default_rng(seed).uniform(0.85, 1.15, (steps, len(feeder.load_names)))


def scaled(feeder, scales):
    return {"load_p_mw": scales * feeder.load_p_mw, "load_q_mvar": scales * feeder.load_q_mvar}


@cache
def _engine():
    dss = pytest.importorskip("dss").DSS
    dss.AllowChangeDir = dss.AllowEditor = dss.AllowForms = False
    return dss.NewContext(), tempfile.TemporaryDirectory()


class OpenDSS:
    """Runs a trusted script as it stands. Only the newest of these is usable."""

    def __init__(self, script, controls=True):
        self.engine, outputs = _engine()
        self.run("clear", "set DefaultBaseFrequency=60")
        self.engine.DataPath = outputs.name
        self.run(f'redirect "{script}"', TIGHT_CURVES, "batchedit RegControl..* DebugTrace=no")
        self.run(f"set ControlMode={'static' if controls else 'off'}")
        self.run("set tolerance=1e-10 MaxIterations=500 MaxControlIter=3000")
        self.circuit = circuit = self.engine.ActiveCircuit
        circuit.Solution.BuildYMatrix(2, True)
        self.node_names = [name.lower() for name in circuit.YNodeOrder]
        kv = {bus.Name: bus.kVBase for bus in circuit.ActiveBus}
        self.base_v = np.array([1e3 * kv[name.rpartition(".")[0]] for name in self.node_names])

    def run(self, *commands):
        for command in commands:
            self.engine.Text.Command = command

    def solve(self):
        circuit = self.circuit
        circuit.Solution.Solve()
        assert circuit.Solution.Converged
        taps = []
        for control in circuit.RegControls:
            circuit.Transformers.Name, circuit.Transformers.Wdg = control.Transformer, control.TapWinding
            taps.append(circuit.Transformers.Tap)
        on = [all(bank.States) and not circuit.ActiveCktElement.IsOpen(1, 0) for bank in circuit.Capacitors]
        return SimpleNamespace(
            voltage=np.asarray(circuit.YNodeVarray).view(complex) / self.base_v,
            tap_ratio=np.array(taps),
            capacitor_on=np.array(on, bool),
            loss_mw=circuit.Losses[0] / 1e6,
        )

    def residual(self, voltage):
        """How far one iteration moves these voltages. It tells a solution that OpenDSS would not reach."""
        solution = self.circuit.Solution
        solution.MaxIterations = 1
        solution.Solve()  # the first solve ignores a start
        memory = self.engine._api_util.ffi.buffer(self.engine.YMatrix.GetVPointer(), 16 * (len(voltage) + 1))
        volts = np.frombuffer(memory, complex)[1:]
        volts[:] = voltage * self.base_v
        solution.Solve()
        return abs(volts / self.base_v - voltage).max()

    def loading(self, names):
        elements = self.circuit.PDElements
        found = dict(zip(map(str.lower, elements.AllNames), elements.AllPctNorm(False) / 100, strict=True))
        return np.array([found[name] for name in names])

    def series(self, steps, step_s=3600, scales=None):
        """On the script's shapes; or with these factors on the loads, and no shape for anything else."""
        if scales is not None:
            self.run("new Loadshape.flat npts=1 mult=[1]", "batchedit PVSystem..* yearly=flat")
            for column, name in zip(scales.T, [load.Name for load in self.circuit.Loads], strict=True):
                self.run(f"new Loadshape.of_{name} npts={steps} sinterval={step_s} mult={column.tolist()}")
                self.run(f"edit Load.{name} yearly=of_{name} status=variable")
        self.run(f"set mode=yearly stepsize={step_s} number=1 ControlMode=static")
        rows = [vars(self.solve()) for _ in range(steps)]
        return SimpleNamespace(**{name: np.array([row[name] for row in rows]) for name in rows[0]})

    def add_generators(self, nodes):
        """Constant power from the ground, at first none. Returns the function that sets its total MW."""
        names = [f"Generator.at_{node.replace('.', '_')}" for node in nodes]
        for name, node in zip(names, nodes, strict=True):
            kv = self.base_v[self.node_names.index(node)] / 1e3
            if name.lower() not in map(str.lower, self.circuit.AllElementNames):
                self.run(f"new {name} bus1={node} phases=1 kV={kv} kW=0 pf=1 vminpu=0.1 vmaxpu=10")
        return lambda mw: self.run(*(f"edit {name} kW={1e3 * mw / len(nodes)}" for name in names))


def assert_same_state(ours, theirs, tolerance=1e-6):
    np.testing.assert_allclose(ours.tap_ratio, theirs.tap_ratio, rtol=0, atol=1e-9)
    np.testing.assert_array_equal(ours.capacitor_on, theirs.capacitor_on)
    assert abs(ours.voltage - theirs.voltage).max() < tolerance
    np.testing.assert_allclose(ours.loss_mw, theirs.loss_mw, rtol=1e-4, atol=1e-7)
