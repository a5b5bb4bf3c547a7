"""Each kind of load, generator and control, against OpenDSS over a day of the example."""

import numpy as np
import pytest

import gridlane as gl
from feeders import WITHOUT_CURVE, OpenDSS, assert_same_state, variant

LOADS = "batchedit Load..* "
REGULATORS = "batchedit RegControl..* "
CAPACITOR = "edit CapControl.mill "
GENERATOR = "new Generator.g bus1=ridge kV=12.47 kW=500 pf=0.95 "
PV = "edit PVSystem.farm "
EXPORTING = PV + "kVA=3300 Pmpp=3000"
GANGED = (
    "batchedit RegControl..* enabled=no\nbatchedit Transformer.boost.* enabled=no\n"
    "new Transformer.all buses=[mill boost] kVs=[12.47 12.47] kVAs=[4000 4000] XHL=0.1 {}\n"
    "new RegControl.all transformer=all winding=2 vreg=122 band=2 {}"
)
VOLT_WATT = "new XYCurve.vw npts=4 Xarray=[0.5 1.01 1.04 1.5] Yarray=[1 1 0.2 0.2]\n"
CURVE = "edit InvControl.farm "

MODELS = {
    **{f"load model {model}": f"{LOADS}model={model} vminpu=0.99 vmaxpu=1.01" for model in (1, 2, 5)},
    "load model 3": LOADS + "model=3 vminpu=0.8 vmaxpu=1.2",
    "load model 4": LOADS + "model=4 cvrwatts=0.7 cvrvars=3.2 vminpu=0.85 vmaxpu=1.1",
    "load model 4, far from its rating": "edit Load.ridge model=4 cvrwatts=0.7 kV=18 vminpu=0.6",
    "load model 4, outside its limits": "edit Load.ridge model=4 kV=11\nedit Load.mill model=3 kV=15",
    "load model 8": LOADS + "model=8 zipv=[0.3 0.2 0.5 1.2 -0.6 0.4 0] vminpu=0.99 vmaxpu=1.01",
    "load that fades": "edit Load.house model=8 zipv=[0.3 0.2 0.5 1 0 0 0.96] kW=3",
    "load below vlowpu": "edit Load.ridge kV=30",
    "load with a floating star": (
        "edit Load.depot bus1=depot.1.2.3.4\nnew Load.x phases=1 bus1=depot.1.4 kV=7.2 kW=20 model=2"
    ),
    "shape by hours": "new Loadshape.h npts=3 interval=0 hour=[2 5 9] mult=[1 .3 .6]\nLoad.mill.yearly=h",
    "open delta load": "edit Load.mill phases=2 bus1=mill.1.2.3",
    "multipliers": (
        "edit Load.mill status=fixed\nedit Load.depot status=exempt\nset LoadMult=0.8 GenMult=0.5\n"
    )
    + GENERATOR,
    "growth": "set %growth=3 year=4",
    "actual kW": "new Loadshape.kw npts=3 mult=[100 300 200] useactual=yes\nedit Load.ridge yearly=kw\n"
    "new Load.x bus1=mill kV=12.47 kW=1 kvar=1 yearly=kw\n" + GENERATOR + "yearly=kw",
    "own kvar shape": (
        "new Loadshape.pq npts=3 minterval=40 mult=[1 .5 .7] qmult=[.2 1 -.3]\nedit Load.mill yearly=pq\n"
    )
    + GENERATOR
    + "yearly=pq",
    "daily shapes": "new Load.x bus1=mill kV=12.47 kW=300 daily=works\nnew PVSystem.x bus1=mill daily=sun\n"
    + GENERATOR
    + "daily=works",
    "open line": "open Line.creek 1",
    "open phase": "open Line.depot 1 2",
    "shunts with losses": (
        "new Reactor.r bus1=town kV=12.47 kvar=300 R=20\nnew Capacitor.c bus1=ridge kvar=200 R=4"
    ),
    "second source": "new Vsource.b bus1=farm basekV=12.47 angle=-31 MVAsc3=20 MVAsc1=20",
    "fault": "new Fault.f bus1=depot.1 r=200",
    "generator outside its limits": GENERATOR + "vminpu=1.003 vmaxpu=1.008 conn=delta",
    "generator of constant impedance": GENERATOR + "model=2",
    "generator that limits its current": GENERATOR + "model=7 pf=1 vminpu=1.005 vmaxpu=1.008",
    "PV that limits its current": PV + "LimitCurrent=yes vminpu=1.005 vmaxpu=1.008",
    "PV at its rating": PV + "kVA=700 pf=-0.9",
    "PV that keeps its watts": PV + "kVA=750 kvar=300 WattPriority=yes",
    "PV with few vars": PV + "pf=0.8 kvarMax=200 %PminNoVars=10 %PminkvarMax=50 %Pmpp=90",
    "PV that cuts in late": PV + "%cutin=50 %cutout=10 kvar=100 VarFollowInverter=yes",
    "PV in the heat": "new XYCurve.eff npts=3 Xarray=[.1 .4 1] Yarray=[.85 .95 .97]\n"
    "new XYCurve.hot npts=2 Xarray=[25 75] Yarray=[1 .8]\nnew TShape.t npts=3 interval=4 temp=[20 40 60]\n"
    + PV
    + "EffCurve=eff P-TCurve=hot temperature=50 TYearly=t",
    "regulator of a remote bus": "edit RegControl.boost2 bus=pole.2 band=4 vlimit=127",
    "regulator with a limit": REGULATORS + "R=9 X=12 band=6 vlimit=123",
    "regulator with ldc_z": REGULATORS + "ldc_z=6",
    "regulator of its other winding": REGULATORS + "tapwinding=1",
    "slow regulators": REGULATORS + "maxtapchange=1 inversetime=yes\nedit RegControl.boost1 delay=5",
    "regulators at their ends": REGULATORS + "vreg=135\nedit Transformer.boost1 wdg=2 maxtap=1.04 numtaps=9",
    "reversible regulators": f"{EXPORTING}\n{REGULATORS}reversible=yes revvreg=122 revband=6 revR=1",
    "regulators that go to neutral": f"{EXPORTING}\n{REGULATORS}reversible=yes revneutral=yes",
    "regulators for cogeneration": f"{EXPORTING}\n{REGULATORS}cogen=yes revvreg=118 revband=2 revR=1",
    "ganged regulator": GANGED.format("", "ptphase=min R=3 X=3"),
    "ganged delta regulator": GANGED.format(
        "conns=[wye delta]\nnew Reactor.ground bus1=boost kvar=1500\ndisable PVSystem.farm",
        "ptratio=104 ptphase=2 vreg=112",
    ),
    "capacitor by voltage": CAPACITOR
    + "type=voltage element=Line.mill terminal=2 on=118.5 off=122.5 ptphase=avg",
    "delta capacitor by voltage": "edit Capacitor.mill conn=delta\n"
    + CAPACITOR
    + "type=voltage element=Line.mill terminal=2 ptratio=104 on=118.5 off=122.5",
    "capacitor by current": CAPACITOR + "type=current ctratio=10 on=12 off=8 ctphase=max",
    "capacitor by a transformer's current": CAPACITOR
    + "type=current element=Transformer.substation terminal=2 ctratio=1 on=22 off=14",
    "capacitor by the clock": CAPACITOR + "type=time on=7.5 off=20",
    "capacitor overnight": CAPACITOR + "type=time on=19 off=6",
    "capacitor by power factor": CAPACITOR + "type=pf on=0.94 off=-0.9",
    "capacitor with an override": CAPACITOR
    + "on=5000 off=-5000 voltoverride=yes vbus=mill vmin=118 vmax=122.5",
    "capacitor in steps": "edit Capacitor.mill numsteps=3 kvar=[300 300 300]\n" + CAPACITOR + "on=400 off=0",
    "ungrounded capacitor": "edit Capacitor.mill bus2=mill.4.4.4",
    "capacitor behind a regulator": CAPACITOR + "element=Transformer.boost2 terminal=1 on=170 off=120",
}
CURVES = {
    "volt-var": "",
    "volt-var of what is left": CURVE + "RefReactivePower=varaval\n" + REGULATORS + "vreg=125",
    "volt-var at the rating": f"{PV}kVA=800\n{REGULATORS}vreg=127",
    "volt-var that keeps its watts": f"{PV}kVA=810 WattPriority=yes kvarMaxAbs=700\n{REGULATORS}vreg=127",
    "steep volt-var": "edit XYCurve.volt_var Xarray=[0.5 0.95 1 1.001 1.04 1.5]\n" + EXPORTING,
    "volt-var on one phase": "new PVSystem.roof phases=1 bus1=house.1.2 kV=0.24 kVA=30 Pmpp=25 yearly=sun\n"
    "new PVSystem.barn phases=1 bus1=creek.2 kV=7 kVA=200 Pmpp=150 yearly=sun\n"
    + CURVE
    + "DERList=[PVSystem.barn PVSystem.farm PVSystem.roof]",
    "volt-var in delta": f"{PV}conn=delta\n{REGULATORS}vreg=125",
    "volt-watt": f"{VOLT_WATT}{EXPORTING} pf=0.98\n{CURVE}mode=voltwatt VoltWatt_curve=vw",
    "volt-watt of what is available": (
        f"{VOLT_WATT}{EXPORTING}\n{CURVE}mode=voltwatt VoltWatt_curve=vw VoltWattYAxis=PAvailablePU"
    ),
    "both curves": f"{VOLT_WATT}{EXPORTING}\n{WITHOUT_CURVE}\n"
    "new InvControl.both CombiMode=VV_VW VVC_curve1=volt_var VoltWatt_curve=vw RefReactivePower=varmax",
}


def compare(script):
    feeder = gl.load_feeder(script)
    peer = OpenDSS(script)
    assert list(feeder.node_names) == peer.node_names
    flow = gl.power_flow(feeder)
    assert_same_state(flow, peer.solve())
    np.testing.assert_allclose(flow.loading, peer.loading(feeder.branch_names), atol=1e-5)
    assert_same_state(gl.time_series(feeder, steps=30), OpenDSS(script).series(30))


@pytest.mark.parametrize("name", MODELS)
def test_model_agrees_with_opendss(name, tmp_path):
    compare(variant(tmp_path, WITHOUT_CURVE, MODELS[name]))


@pytest.mark.parametrize("name", CURVES)
def test_inverter_curve_agrees_with_opendss_at_its_tightest(name, tmp_path):
    compare(variant(tmp_path, CURVES[name]))


def test_open_load_takes_nothing(tmp_path):
    opened, absent = (
        gl.load_feeder(variant(tmp_path, line)) for line in ("open Load.mill 1", "disable Load.mill")
    )
    assert_same_state(gl.power_flow(opened), gl.power_flow(absent))
