"""Small RAW files, written on the spot: three buses in a ring, the swing at 1 and a load at 3."""

import warnings

import numpy as np

import gridlane as gl
from gridlane._base.unmodelled import ignoring
from gridlane.io.psse import read_raw

_LATER = "area dc vsc correction multiterminal multisection zone transfer owner facts"
_OLD = "gen branch adjustment area dc switched correction multiterminal multisection zone"
SECTIONS = {
    23: f"bus {_OLD}",
    26: f"bus load {_OLD}",
    33: f"bus load fixed gen branch transformer {_LATER} switched gne induction",
    35: f"system bus load fixed gen branch switch transformer {_LATER} switched gne induction substation",
    36: f"system bus load fixed droop gen ratings branch switch transformer {_LATER} switched gne induction "
    "loadtype interface element substation",
}
RING = ((1, 2), (2, 3), (1, 3))
RATINGS = "100" + ",0" * 11


def buses(types=(3, 1, 1), vm=1.0):
    return [f"{k},'BUS {k}',230,{kind},1,1,1,{1.0 if kind == 3 else vm},0" for k, kind in enumerate(types, 1)]


def load(bus, p, q, name="1"):
    return f"{bus},'{name}',1,1,1,{p},{q}"


def unit(bus, p=0, q=0, q_max=999, q_min=-999, vs=1.0, name="1", holds=0):
    """As far as all versions agree."""
    return f"{bus},'{name}',{p},{q},{q_max},{q_min},{vs},{holds}"


def line(i, j, circuit="1", z="0.01,0.1"):
    return f"{i},{j},'{circuit}',{z}"


def transformer(i, j, first="1.0", second="1.0", codes="1,1,1", name="", circuit="T"):
    return [f"{i},{j},0,'{circuit}',{codes},0,0,2,'{name}',1", "0.01,0.1,100", first, second]


def three_windings(first="1", second="1", third="1", tail=""):
    heading = f"1,2,3,'T',1,1,1,0,0,2,'BANK',1{tail}"
    return [heading, "0,0.2,100,0,0.2,100,0,0.2,100,1,0", first, second, third]


def text(version=33, heading=None, **given):
    """Keywords replace whole sections."""
    sections = {"bus": buses(), "load": [load(3, 80, 40)], "gen": [unit(1)]}
    sections |= {"branch": [line(*ends) for ends in RING], **given}
    lines = [heading or f"0, 100.0, {version}, 0, 0, 60.0", "title", "title"]
    for name in SECTIONS[version].split():
        lines += [*sections.get(name, []), "0"]
    return "\n".join([*lines, "Q", ""])


def read(*arguments, ignore=(), **given):
    """The network, and its one warning or ''."""
    with warnings.catch_warnings(record=True) as caught, ignoring(ignore):
        warnings.simplefilter("always")
        net = read_raw(text(*arguments, **given).encode(), "triangle")
    assert len(caught) <= 1
    return net, "".join(str(warning.message) for warning in caught)


def raw(*arguments, **given):
    net, warning = read(*arguments, **given)
    assert warning == ""
    return net


def voltages(net, **options):
    flow = gl.power_flow(net, **options)
    assert flow.converged
    return flow.voltage[net.bus_rows([1, 2, 3])]


def assert_same(net, plain, tolerance=1e-7, **options):
    np.testing.assert_allclose(voltages(net, **options), voltages(plain, **options), rtol=0, atol=tolerance)
