"""A private copy of the pandapower network, in the elements that are modelled, and its per-unit case."""

from copy import deepcopy
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from gridlane._base.errors import InputError, listed, warn
from gridlane._base.types import Bools, Floats
from gridlane._base.unmodelled import unmodelled

_MODELLED = {
    *("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ward", "xward", "dcline"),
    *("ext_grid", "gen", "sgen", "load", "storage", "motor", "asymmetric_load", "asymmetric_sgen"),
}
_OPTIONS_TAKEN = {
    *("calculate_voltage_angles", "trafo_model", "trafo3w_losses", "switch_rx_ratio", "check_connectivity"),
    *("voltage_depend_loads", "consider_line_temperature", "neglect_open_switch_branches"),
    *("distributed_slack", "enforce_p_lims", "enforce_q_lims", "trafo_loading"),
}
# These choose how pandapower finds the answer, and not which.
_SOLVER_OPTIONS = {
    *("algorithm", "init", "init_vm_pu", "init_va_degree", "init_results", "max_iteration", "tolerance_mva"),
    *("numba", "lightsim2grid", "recycle", "v_debug", "only_v_results", "use_umfpack", "permc_spec"),
    *("copy_constraints_to_ppc", "tdpf_update_r_theta", "run_control"),
}
_DEFAULTS = {"ac": True, "mode": "pf"}

_LEAST_VERSION = 3

Origin = tuple[str, int]
"""pandapower's table and index."""


class Source(NamedTuple):
    net: Any
    """With two more generators per DC line, as `runpp` adds them."""
    case: dict[str, Any]
    ideal_switches: Bools
    """Among the switches that became branches: those without an impedance."""
    load_shares: Floats
    """Per bus of the case."""
    distributed_slack: bool
    controllers: dict[int, Any]
    """Those in service, by their index."""
    stand_ins: dict[Origin, Origin]
    """The SVC or STATCOM that each added generator or extended ward stands for."""

    @property
    def has_costs(self) -> bool:
        """Whether it is made for `runopp`."""
        return bool(len(self.net.poly_cost) or len(self.net.pwl_cost))


def optional(table: Any, name: str, default: Any) -> Floats:
    """A column that may be absent, or empty in places."""
    values = table[name].to_numpy(float, na_value=np.nan) if name in table else np.full(len(table), np.nan)
    return np.where(np.isnan(values), default, values)


def texts(table: Any) -> list[str]:
    return [str(name) for name in table["name"].astype(object).where(table["name"].notna(), "")]


def added_column(table: str, name: str) -> int:
    """One that pandapower adds to MATPOWER's; their places vary between its versions."""
    from pandapower.pypower import idx_brch, idx_bus, idx_gen

    module = {"bus": idx_bus, "gen": idx_gen, "branch": idx_brch}[table]
    # Before version 3.1, P and Q had the same shares.
    return getattr(module, name if hasattr(module, name) else name.rpartition("_")[0])


def require_pandapower() -> Any:
    try:
        import pandapower
    except ModuleNotFoundError:
        raise InputError("reading a pandapower network needs pandapower: pip install pandapower") from None
    if int(pandapower.__version__.partition(".")[0]) < _LEAST_VERSION:
        raise InputError(
            f"pandapower {pandapower.__version__} is installed, and gridlane needs version {_LEAST_VERSION} "
            "or later, which reads older networks too: pip install --upgrade pandapower"
        )
    return pandapower


def prepared(original: Any) -> Source:
    if not hasattr(original, "ext_grid"):
        raise InputError(f"from_pandapower takes a pandapower network, not a {type(original).__name__}")
    require_pandapower()
    net: Any = deepcopy(original)
    controllers = dict(net.controller.object[net.controller.in_service.to_numpy(bool)].items())
    stand_ins = _replace_compensators(net)
    _switch_off_unmodelled(net)
    _sort_out_options(net)
    distributed = bool(net.user_pf_options.pop("distributed_slack", False))  # the weights are read without it
    _apply_capability_curves(net)
    _limit_static_generators(net)

    live = net.bus.index[net.bus.in_service.to_numpy(bool)]
    between_buses = net.switch.et == "b"
    net.switch.loc[between_buses & ~(net.switch.bus.isin(live) & net.switch.element.isin(live)), "closed"] = (
        False
    )
    closed = between_buses & net.switch.closed
    ideal = closed & ~(net.switch.z_ohm > 0)
    fused_shares = None
    if ideal.any():
        # pandapower fuses the buses of an ideal switch: they share their loads' dependence on voltage, and
        # two set-points among them are refused.
        fused = deepcopy(net)
        fused_case, fused_rows = per_unit_case(fused), fused._pd2ppc_lookups["bus"][net.bus.index]
        fused_shares = _load_shares(fused_case)[fused_rows]
        # With an impedance, pandapower makes a branch of the switch instead.
        net.switch.loc[ideal, "z_ohm"] = 1.0
        # The engine's switch has a tiny reactance in p.u., which suits flows of about 1 p.u.
        largest_mw = max(1, *(net[kind].p_mw.abs().sum() for kind in ("load", "gen", "sgen")))
        net.sn_mva = max(net.sn_mva, min(100, 10 ** np.floor(np.log10(largest_mw))))
    case = per_unit_case(net)
    shares = _load_shares(case)
    if fused_shares is not None:
        shares[net._pd2ppc_lookups["bus"][net.bus.index]] = fused_shares
    return Source(net, case, ideal[closed].to_numpy(bool), shares, distributed, controllers, stand_ins)


def _load_shares(case: dict[str, Any]) -> Floats:
    return case["bus"][:, [added_column("bus", name) for name in ("CID_P", "CID_Q", "CZD_P", "CZD_Q")]].real


def _replace_compensators(net: Any) -> dict[Origin, Origin]:
    """An SVC becomes a generator of no MW, or a shunt. A STATCOM has the circuit of an extended ward."""
    pp, stand_ins = require_pandapower(), {}
    for svc in net.svc[net.svc.in_service.to_numpy(bool)].itertuples():
        # Mvar given at 1 p.u., with the thyristors fired at the angle a.
        a = np.radians([svc.min_angle_degree, svc.max_angle_degree, svc.thyristor_firing_angle_degree])
        siemens = (2 * (np.pi - a) + np.sin(2 * a)) / (np.pi * svc.x_l_ohm) + 1 / svc.x_cvar_ohm
        low, high, present = -siemens * net.bus.vn_kv[svc.bus] ** 2
        if svc.controllable:
            limits = {"min_q_mvar": low, "max_q_mvar": high, "controllable": False}
            index = pp.create_gen(net, svc.bus, 0, svc.set_vm_pu, name=svc.name, **limits)
            stand_ins["gen", index] = "svc", svc.Index
        else:
            pp.create_shunt(net, svc.bus, -present)
    for ssc in net.ssc[net.ssc.in_service.to_numpy(bool)].itertuples():
        vm_pu = ssc.set_vm_pu if ssc.controllable else ssc.vm_internal_pu
        index = pp.create_xward(net, ssc.bus, 0, 0, 0, 0, ssc.r_ohm, ssc.x_ohm, vm_pu, name=ssc.name)
        net.xward.loc[index, "holds_terminal"] = float(ssc.controllable)
        stand_ins["xward", index] = "ssc", ssc.Index
    net.svc, net.ssc = net.svc.iloc[:0], net.ssc.iloc[:0]
    return stand_ins


def _switch_off_unmodelled(net: Any) -> None:
    """Any table of elements that is not known here, so that a later pandapower's are not passed over."""
    used = [
        kind
        for kind, table in net.items()
        if kind not in _MODELLED
        and not kind.startswith(("res_", "_"))
        and "in_service" in getattr(table, "columns", ())
        and table.in_service.any()
    ]
    for kind in used:
        if kind != "controller":
            running = listed(net[kind].index[net[kind].in_service.to_numpy(bool)])
            unmodelled(kind, f"{kind} {running} of the pandapower network is not modelled")
        net[kind]["in_service"] = False


def _sort_out_options(net: Any) -> None:
    options = dict(net.get("user_pf_options") or {})
    net["user_pf_options"] = {name: value for name, value in options.items() if name in _OPTIONS_TAKEN}
    others = options.keys() - _OPTIONS_TAKEN - _SOLVER_OPTIONS
    if dropped := [
        f"{name}={options[name]}" for name in sorted(others) if (options[name] or 0) != _DEFAULTS.get(name, 0)
    ]:
        unmodelled("options", f"{', '.join(dropped)} in the network's user_pf_options is not modelled")


def _apply_capability_curves(net: Any) -> None:
    """The reactive limits at each unit's scheduled output, which is also what `runopp` keeps to."""
    for kind in ("gen", "sgen"):
        table = net[kind]
        for index in table.index[optional(table, "reactive_capability_curve", 0) != 0]:
            try:
                curve = net.q_capability_characteristic.loc[table.at[index, "id_q_capability_characteristic"]]
            except (AttributeError, LookupError, TypeError):
                warn(
                    f"{kind} {index} has no capability curve in q_capability_characteristic, so its own "
                    "limits hold"
                )
                continue
            for side in ("min", "max"):
                if np.isfinite(limit := float(curve[f"q_{side}_characteristic"](table.at[index, "p_mw"]))):
                    table.loc[index, f"{side}_q_mvar"] = limit
        if "reactive_capability_curve" in table:
            table["reactive_capability_curve"] = False
    net.pop("q_capability_characteristic", None)


def _limit_static_generators(net: Any) -> None:
    """Under these options pandapower holds them within their limits; here that is done once."""
    for option, name in ("enforce_p_lims", "p_mw"), ("enforce_q_lims", "q_mvar"):
        if net.user_pf_options.get(option):
            net.sgen[name] = within_limits(net.sgen, name)


def within_limits(table: Any, name: str) -> Floats:
    low, high = optional(table, f"min_{name}", -np.inf), optional(table, f"max_{name}", np.inf)
    return np.clip(table[name].to_numpy(float), low, high)


def per_unit_case(net: Any) -> dict[str, Any]:
    """The steps of `runpp` before it solves. Even with no iteration, it would overwrite the schedules."""
    from pandapower import runpp
    from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc

    options = {
        name: item.default
        for name, item in signature(runpp).parameters.items()
        if item.default is not item.empty
    }
    own = {"init": "flat", "numba": False, "lightsim2grid": False}
    try:
        with np.errstate(all="ignore"):
            _init_runpp_options(net, passed_parameters=own, **options | own)
            _add_auxiliary_elements(net)
            net._pd2ppc_lookups = dict.fromkeys(("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc"))
            return _pd2ppc(net)[0]
    except (ArithmeticError, LookupError, NotImplementedError, TypeError, UserWarning, ValueError) as error:
        raise InputError(f"pandapower cannot build this network's power flow: {error}") from error
