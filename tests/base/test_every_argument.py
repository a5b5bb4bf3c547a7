"""Every public argument that goes by element reads labels, and every one that selects takes a mask.

The first test finds the arguments by their annotations, so a new one must be entered in one of the tables.
"""

import enum
import importlib
import inspect
import pkgutil
import re
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import gridlane as gl
from gridlane import detection
from gridlane.bounds import Ellipsoid
from gridlane.network.fields import FIELDS, Texts
from support import case

pytestmark = pytest.mark.filterwarnings("ignore::gridlane._base.errors.InputWarning")

ARRAY_TYPES = (
    r"ArrayLike|Increments|Elements|Floats|Complexes|Ints|Bools|NDArray|Series"
    r"|Mapping\[int|(Iterable|Sequence)\[(int|float)"
)


def renumbered(net, numbers):
    new = dict(zip(net.bus_ids, numbers, strict=True))
    bus, gen, branch = net.bus.copy(), net.gen.copy(), net.branch.copy()
    for table, columns in (bus, [0]), (gen, [0]), (branch, [0, 1]):
        table[:, columns] = np.vectorize(new.get)(table[:, columns])
    return net.replace(bus=bus, gen=gen, branch=branch)


NET = renumbered(case("case14"), [30, 7, 12, 41, 5, 66, 2, 19, 23, 8, 50, 3, 14, 27])
BUSES, GENERATORS, BRANCHES = NET.bus_ids, np.arange(5), np.arange(20)
SOME = BUSES[[3, 8, 13]]
RAMP = np.linspace(1, 2, 14)
ONE = {"threads": 1}
QUICK = {
    "branches": [4, 6, 10, 11, 15, 16, 18, 19],
    "false_alarm_intervals_s": [1],
    "frames_before": 5,
    "frames_after": 5,
    "quiet_frames": 20,
    **ONE,
}


@cache
def angles():
    return detection.simulate_pmus(NET, 60, outages={40: 6}, **ONE)


@cache
def bounds():
    return gl.voltage_bounds(NET, p_mw=dict.fromkeys(SOME.tolist(), 5.0), ac=False)


def calling(function, *arguments, **options):
    """The call that gives `name` a value."""
    return lambda name, value: function(*arguments, **options | {name: value})


def scanning(name, value):
    detector = gl.OutageDetector(NET, **{name: value})
    return detector.analyze(angles()[:, NET.bus_rows(detector.pmu_buses)])


def detecting(method):
    return lambda name, value: getattr(gl.OutageDetector(NET), method)(
        **{"angles_deg": angles(), name: value}
    )


def magnitudes():
    """A fault before the trip, so that they count, and a slight fall after it, so that their order does."""
    frames, near = np.arange(60), np.isin(np.arange(14), (3, 4))
    return 1 - np.outer(0.3 * np.isin(frames, (38, 39)) + 0.001 * (frames >= 40), near)


def fitting(name, value):
    kept = value if name == "pmu_buses" else BUSES
    return detection.fit_fluctuation(NET, **{"angles_deg": angles()[:40, NET.bus_rows(kept)], name: value})


def limits(name, value):
    rated = NET.replace(branch=NET.branch + (np.arange(13) == 5))
    found = gl.Criteria(**{name: value}).after_outage(rated)
    return found.vm_min_pu, found.vm_max_pu, found.max_drop_pu, found.max_rise_pu, found.rating_mva


GROWTH = {
    "load_p_mw": (BUSES, NET.load_p_mw),
    "load_q_mvar": (BUSES, RAMP),
    "gen_p_mw": (GENERATORS, RAMP[:5]),
}
NOISE = {"injection_std_mw": (BUSES, RAMP), "angle_noise_deg": (BUSES, RAMP / 100)}
NEW_UNITS = {
    name: (SOME, sign * np.array([1.0, 2, 4]))
    for name, sign in zip(
        ["p_mw", "q_mvar", "p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar", "cost_per_mwh"],
        [1, 1, -1, 1, -1, 1, 1],
        strict=True,
    )
}

SCENARIOS = {
    "load_p_mw": (BUSES, np.outer([0.9, 1.1], NET.load_p_mw)),
    "load_q_mvar": (BUSES, NET.load_q_mvar),
    "gen_p_mw": (np.arange(8), np.outer([1, 2], RAMP[:8])),
    "gen_q_mvar": (np.arange(8), RAMP[:8]),
    "gen_vm_pu": (np.arange(8), 0.95 + RAMP[:8] / 15),
    "gen_in_service": (np.arange(8), np.arange(8) != 2),
    "branch_in_service": (BRANCHES, BRANCHES != 5),
}

# Per function: how to call it, and for each argument its labels and its values, with the elements last.
BY_ELEMENT = {
    "power_flow": (
        calling(gl.power_flow, NET, max_iterations=0),
        {"start": (BUSES, gl.power_flow(NET).voltage)},
    ),
    "power_flow_batch": (calling(gl.power_flow_batch, NET.with_generators(SOME), **ONE), SCENARIOS),
    "contingency_batch": (
        calling(gl.contingency_batch, NET.with_generators(SOME), branches=[3], **ONE),
        SCENARIOS,
    ),
    "optimal_power_flow_batch": (
        calling(gl.optimal_power_flow_batch, NET, **ONE),
        {name: SCENARIOS[name] for name in ("load_p_mw", "load_q_mvar", "branch_in_service")}
        | {
            "gen_p_min_mw": (GENERATORS, RAMP[:5]),
            "gen_p_max_mw": (GENERATORS, 150 + RAMP[:5]),
            "gen_in_service": (GENERATORS, GENERATORS != 2),
        },
    ),
    "Criteria": (
        limits,
        dict.fromkeys(("vm_min_pu", "max_drop_pu", "max_rise_pu"), (BUSES, RAMP / 3))
        | {"vm_max_pu": (BUSES, RAMP)},
    ),
    "Batch.gradient": (
        lambda name, x: vars(gl.power_flow_batch(NET, load_p_mw=NET.load_p_mw).gradient(**{name: x})),
        {"vm_pu": (BUSES, RAMP), "va_deg": (BUSES, RAMP), "p_from_mw": (BRANCHES, 1.0 * BRANCHES)},
    ),
    "continuation": (calling(gl.continuation, NET), GROWTH),
    "outage_margins": (calling(gl.outage_margins, NET, branches=[3], **ONE), GROWTH),
    "Network.with_generators": (calling(NET.with_generators, SOME), NEW_UNITS),
    "Network.with_distributed_slack": (
        calling(NET.with_distributed_slack),
        {"weights": (GENERATORS, RAMP[:5])},
    ),
    "voltage_bounds": (
        calling(gl.voltage_bounds, NET, p_mw={5: 9.0}, ac=False),
        {"vm_min_pu": (BUSES, 0.85 + RAMP / 10), "vm_max_pu": (BUSES, 0.95 + RAMP / 10)},
    ),
    "hosting_capacity": (
        calling(gl.hosting_capacity, NET, SOME, allow_existing=True, **ONE),
        GROWTH
        | {"vm_min_pu": (BUSES, 0.85 + RAMP / 10), "vm_max_pu": (BUSES, 1 + RAMP / 20)}
        | {"gen_p_mw": (GENERATORS, 30 * RAMP[:5])},
    ),
    "OutageDetector": (scanning, NOISE | {"reactive_std_mvar": (BUSES, RAMP)}),
    "OutageDetector.process": (
        detecting("process"),
        {"angles_deg": (BUSES, angles), "vm_pu": (BUSES, magnitudes)},
    ),
    "OutageDetector.analyze": (
        detecting("analyze"),
        {"angles_deg": (BUSES, angles), "vm_pu": (BUSES, magnitudes)},
    ),
    "simulate_pmus": (calling(detection.simulate_pmus, NET, 5, **ONE), NOISE),
    "evaluate_detection": (
        calling(detection.evaluate_detection, NET, **QUICK),
        {"injection_std_mw": (BUSES, RAMP**4), "angle_noise_deg": (BUSES, RAMP**10 / 100)},
    ),
    "fit_fluctuation": (
        fitting,
        {"angles_deg": (BUSES, lambda: angles()[:40]), "angle_noise_deg": NOISE["angle_noise_deg"]},
    ),
    "place_pmus": (calling(gl.place_pmus, NET, 3, **ONE), {"injection_std_mw": (BUSES, RAMP**4)}),
}
# These take labels alone: a mapping or a Series, but no array.
BY_KEY = {"voltage_bounds": (calling(gl.voltage_bounds, NET, ac=False), ["p_mw", "q_mvar"])}

OUTAGES = {"branches": BRANCHES, "generators": GENERATORS}
SELECTING = {
    "Network.bus_rows": (calling(NET.bus_rows), {"bus_ids": BUSES}),
    "Network.without": (calling(NET.without), OUTAGES),
    "Network.with_generators": (calling(NET.with_generators), {"buses": BUSES}),
    "contingency_analysis": (calling(gl.contingency_analysis, NET, **ONE), OUTAGES),
    "contingency_batch": (calling(gl.contingency_batch, NET, load_p_mw=NET.load_p_mw, **ONE), OUTAGES),
    "outage_margins": (calling(gl.outage_margins, NET, **ONE), OUTAGES),
    "Outage": (lambda name, x: gl.contingency_analysis(NET, outages=[gl.Outage(**{name: x})]), OUTAGES),
    "optimal_power_flow": (calling(gl.optimal_power_flow, NET, method="ac", **ONE), {"outages": BRANCHES}),
    "PowerFlow.sensitivity": (
        lambda name, x: gl.power_flow(NET).sensitivity(**{name: x}).to_dict(),
        {"rows": BUSES, "columns": BUSES},
    ),
    "Criteria": (limits, {"buses": BUSES, "branches": BRANCHES}),
    "ptdf": (calling(gl.ptdf, NET), {"branches": BRANCHES, "buses": BUSES}),
    "lodf": (calling(gl.lodf, NET), {"branches": BRANCHES, "outages": BRANCHES}),
    "Curve.plot": (
        lambda _, x: [line.get_label() for line in gl.continuation(NET).plot(buses=x).axes[0].lines[:-1:2]],
        {"buses": BUSES},
    ),
    "place_generation": (
        calling(gl.place_generation, NET, unit_mw=20, vm_min_pu=1.025, budget_mw=40, **ONE),
        {"candidates": BUSES},
    ),
    "voltage_bounds": (calling(gl.voltage_bounds, NET, p_mw={5: 9.0}, **ONE), {"buses": BUSES}),
    "hosting_capacity": (calling(gl.hosting_capacity, NET, allow_existing=True, **ONE), {"buses": BUSES}),
    "Ellipsoid": (
        lambda name, x: gl.voltage_bounds(
            NET, ellipsoid=Ellipsoid(np.diag([1, 4, 9]), **{name: x}), ac=False
        ),
        {"p_buses": BUSES, "q_buses": BUSES},
    ),
    "VoltageBounds.sample": (lambda _, x: bounds().sample(8, buses=x), {"buses": BUSES}),
    "VoltageBounds.project": (
        lambda name, x: bounds().project(**{"buses": [], name: x}),
        {"buses": BUSES, "angle_buses": BUSES},
    ),
    "OutageDetector": (scanning, {"pmu_buses": BUSES}),
    "simulate_pmus": (
        lambda name, x: detection.simulate_pmus(NET, 5, **{name: {2: x} if name == "outages" else x}, **ONE),
        {"pmu_buses": BUSES, "outages": BRANCHES},
    ),
    "evaluate_detection": (
        calling(detection.evaluate_detection, NET, **QUICK),
        {"pmu_buses": BUSES, "branches": BRANCHES},
    ),
    "fit_fluctuation": (fitting, {"pmu_buses": BUSES}),
    "place_pmus": (calling(gl.place_pmus, NET, 2, **ONE), {"existing": BUSES, "candidates": BUSES}),
}

NOT_BY_ELEMENT = {
    *(
        "power_flow_batch(out)",
        "Batch.gradient(loss_mw)",
        "contingency_batch(out)",
        "spider_search(function)",
        "plan_feeders(dg_sweep)",
        "plan_feeders(substation_mva)",
        "Samples.percentile(percent)",
        "shaped_powers(steps)",
    ),
    *("OutageDetector.process(times_s)", "OutageDetector.analyze(times_s)", "simulate_pmus(load_scale)"),
    *("evaluate_detection(false_alarm_intervals_s)", "evaluate_detection(load_scales)"),
    *("Projection.contains(points)", "VoltageBounds.project(directions)"),
}
TESTED_ELSEWHERE = {
    *(
        f"time_series({name})" for name in ("load_p_mw", "load_q_mvar", "gen_p_mw", "gen_q_mvar")
    ),  # in feeder/
    *("dea(inputs)", "dea(outputs)", "spider_search(bounds)", "spider_search(x0)", "Ellipsoid(shape)"),
    *(f"Network({name})" for name in ("bus", "gen", "branch", "gencost", *(item.name for item in FIELDS))),
}
RECORDS = {"Gradient", "Recording", "Stage", "Area", "Feeder"}  # users receive these


def is_method(member):
    return inspect.isroutine(member) and callable(member)


def public_callables():
    packages = [item.name for item in pkgutil.iter_modules(gl.__path__) if not re.match("_|cli", item.name)]
    for module in (gl, *(importlib.import_module(f"gridlane.{name}") for name in packages)):
        for name in getattr(module, "__all__", ()):
            thing = getattr(module, name)
            is_class = inspect.isclass(thing)
            if is_class and issubclass(thing, enum.Enum | BaseException):
                continue
            if callable(thing) and not hasattr(thing, "summary") and name not in RECORDS:
                yield name, thing
            for member, method in inspect.getmembers(thing, is_method) if is_class else ():
                if not member.startswith("_") and str(getattr(method, "__module__", "")).startswith(
                    "gridlane"
                ):
                    yield f"{name}.{member}", method


def entries(table):
    return [(function, name) for function, (_, names) in table.items() for name in names]


# New rows have no labels yet, and only the studies call `with_spares`.
NOT_LABELLED = r"Network\.with_(buses|branches|spares)|Network\.with_generators\(vm_pu"


def test_no_argument_is_forgotten():
    found = {
        f"{function}({name})"
        for function, thing in public_callables()
        for name, parameter in inspect.signature(thing).parameters.items()
        if re.search(ARRAY_TYPES, str(parameter.annotation))
    }
    known = {
        f"{function}({name})"
        for table in (BY_ELEMENT, BY_KEY, SELECTING)
        for function, name in entries(table)
    }
    assert len(found) > 70
    forgotten = found - known - NOT_BY_ELEMENT - TESTED_ELSEWHERE
    assert sorted(name for name in forgotten if not re.match(NOT_LABELLED, name)) == []


def contents(answer):
    """All that an answer says, as text."""
    if isinstance(answer, gl.Network):
        answer = answer.to_matpower()
    elif hasattr(answer, "tables"):
        answer = answer.summary(), {name: table.to_csv() for name, table in answer.tables().items()}
    elif isinstance(answer, list):
        answer = [getattr(item, "__dict__", item) for item in answer]
    with np.printoptions(threshold=10**6, precision=12):
        return repr(answer)


def shuffled(labels, values):
    order = np.roll(np.random.default_rng(0).permutation(len(labels)), 1)
    if np.ndim(values) == 2:
        return pd.DataFrame(values, columns=labels).iloc[:, order]
    return pd.Series(values, labels).iloc[order]


@pytest.mark.parametrize(("function", "name"), entries(BY_ELEMENT))
def test_shuffled_labels_give_the_ordered_answer(function, name):
    call, arguments = BY_ELEMENT[function]
    labels, values = arguments[name]
    values = values() if callable(values) else values
    mixed, answer = shuffled(labels, values), partial(call, name)
    expected = contents(answer(values))
    assert contents(answer(mixed)) == expected
    assert contents(answer(mixed.to_numpy())) != expected, "the order must matter for this to prove anything"


@pytest.mark.parametrize(("function", "name"), entries(BY_KEY))
def test_a_series_serves_as_a_mapping(function, name):
    call, series = BY_KEY[function][0], shuffled(BUSES, RAMP)
    assert contents(call(name, series)) == contents(call(name, series.to_dict()))


@pytest.mark.parametrize(("function", "name"), entries(SELECTING))
def test_a_mask_selects_what_its_numbers_would(function, name):
    call, arguments = SELECTING[function]
    labels = arguments[name]
    mask = np.isin(np.arange(len(labels)), [2, 4] if len(labels) == 5 else [3, 8, 12])
    expected = contents(call(name, labels[mask].tolist()))
    for form in (mask.tolist(), shuffled(labels, mask)):
        assert contents(call(name, form)) == expected


@pytest.mark.parametrize("item", [item for item in FIELDS if item.element], ids=lambda item: item.name)
def test_the_fields_of_a_network(item):
    labels = {"bus": BUSES, "gen": GENERATORS, "branch": BRANCHES}[item.element]
    if isinstance(item, Texts):
        values = np.array([f"line {label}" for label in labels], object)
    elif item.name == "regulation":
        values = np.array([BUSES[:5], RAMP[:5]])
    elif item.name == "branch_controls":
        values = np.outer(np.arange(13) == 3, labels).astype(float)
    else:
        values = np.arange(len(labels) * np.prod(item.columns, dtype=int)).reshape(*item.columns, -1) % 3
    given = shuffled(labels, values).T
    np.testing.assert_array_equal(getattr(NET.replace(**{item.name: given}), item.name), values.T)


def test_the_tables_of_a_network():
    headings = {
        "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
        "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
        "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
    }
    for name, text in headings.items():
        table = getattr(NET, name)[:, : len(text.split())]
        np.testing.assert_array_equal(
            getattr(NET.replace(**{name: shuffled(text.split(), table)}), name), table
        )
    np.testing.assert_array_equal(NET.replace(gencost=pd.DataFrame(NET.gencost)[::-1]).gencost, NET.gencost)


def test_numbers_under_an_unknown_heading_do_not_give_way_to_a_default():
    lines = pd.DataFrame({"x": 0.1, "r": 0.0, "fbus": BUSES[:2], "tbus": BUSES[2:4]})
    with pytest.raises(gl.InputError, match=r"'rating' is none of MATPOWER's.*RATE_A"):
        gl.Network(100, NET.bus, NET.gen, lines.assign(rating=50))
    with pytest.warns(gl.InputWarning, match="'owner' is ignored"):
        net = gl.Network(100, NET.bus, NET.gen, lines.assign(owner="city", rateA=50))
    assert net.branch[:, 5].tolist() == [50, 50]


def test_the_shape_of_an_ellipsoid():
    shape = pd.DataFrame([[9, 1, 0], [1, 4, 0], [0, 0, 1.0]], SOME, SOME)
    ordered, mixed = (
        gl.voltage_bounds(NET, ellipsoid=Ellipsoid(given, p_buses=SOME), ac=False).linear_min_pu
        for given in (shape.to_numpy(), shape.iloc[::-1, ::-1])
    )
    np.testing.assert_allclose(mixed, ordered)


def test_the_units_of_a_dea():
    inputs = pd.DataFrame({"staff": [12, 30, 18, 25]}, ["North", "Harbour", "Hill", "Centre"])
    outputs = pd.Series([400, 520, 410, 430], inputs.index)
    expected = outputs / inputs.staff / (400 / 12)
    np.testing.assert_allclose(gl.dea(inputs, outputs.sort_values()).efficiency, expected)
    with pytest.raises(gl.InputError, match="outputs lacks Hill"):
        gl.dea(inputs, outputs.rename({"Hill": "Dale"}))


def test_the_start_of_a_search():
    box = pd.DataFrame({"lower": [0, 0], "upper": [9, 9]}, ["a", "b"])
    found = gl.spider_search(
        lambda x: abs(x - [1, 5]).sum(), box, x0=pd.Series({"b": 5, "a": 1}), max_evaluations=30
    )
    assert found.fun == 0
