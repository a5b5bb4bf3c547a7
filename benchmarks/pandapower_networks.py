"""Every network of `pandapower.networks` that `runpp` solves, against `Network.from_pandapower`.

python benchmarks/pandapower_networks.py [NAME...]
"""

import inspect
import logging
import sys
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks

import gridlane as gl

MOST_PU, MOST_MW = 1e-6, 1e-3


def makers():
    for name, make in inspect.getmembers(pandapower.networks, inspect.isfunction):
        parameters = inspect.signature(make).parameters.values()
        optional = all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in parameters)
        if make.__module__.startswith("pandapower.networks") and optional and not name.startswith("_"):
            yield name, make


def solved(make):
    """The network before and after `runpp`, or None if that cannot solve it."""
    try:
        source = make()
        pp.runpp(source, numba=False, lightsim2grid=False, max_iteration=50)
    except Exception:
        return None
    return source


def differences(source, net):
    """The largest in complex voltage, and in the MW of lines, external grids and generators."""
    flow = gl.power_flow(net)
    ours = flow.voltage[net.bus_rows(source.bus.index)]
    theirs = (source.res_bus.vm_pu * np.exp(1j * np.radians(source.res_bus.va_degree))).to_numpy()
    voltage = np.nanmax(abs(ours - theirs)) if (np.isnan(ours) == np.isnan(theirs)).all() else np.inf
    power = 0.0
    for table, kind, column in (
        (flow.branch, "line", "p_from_mw"),
        (flow.gen, "ext_grid", "p_mw"),
        (flow.gen, "gen", "p_mw"),
    ):
        rows = table[table.element == kind]
        gaps = abs(rows[column].to_numpy() - source[f"res_{kind}"][column].loc[rows.element_index].to_numpy())
        power = np.fmax.reduce(gaps, initial=power)
    return voltage, power


def main(names):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    results = []
    for name, make in makers():
        if (names and name not in names) or (source := solved(make)) is None:
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", gl.InputWarning)
            net = gl.Network.from_pandapower(source)
        said = [str(item.message) for item in caught if item.category is gl.InputWarning]
        voltage, power = differences(source, net)
        results.append((voltage <= MOST_PU and power <= MOST_MW, bool(said), voltage))
        print(f"{name:44} {voltage:8.1e} p.u. {power:8.1e} MW  {'; '.join(text[:70] for text in said)}")
    matching, warned, voltages = np.array(results).T
    silent = int(((1 - matching) * (1 - warned)).sum())
    print(
        f"{matching.sum():.0f} of {len(results)} match, within {voltages[matching > 0].max():.1e} p.u.; "
        f"{warned.sum():.0f} warn; {silent} differ without a warning"
    )
    return silent > 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
