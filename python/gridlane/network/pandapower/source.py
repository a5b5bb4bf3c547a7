"""A private copy of the pandapower network, its per-unit case, and warnings of what is left out."""

from copy import deepcopy
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from gridlane._types import Bools, Floats
from gridlane.errors import InputError, listed, warn

_MODELLED = {
    *("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ward", "xward", "dcline"),
    *("ext_grid", "gen", "sgen", "load", "storage", "motor", "asymmetric_load", "asymmetric_sgen"),
}
_OPTIONS_TAKEN = {
    *("calculate_voltage_angles", "trafo_model", "trafo3w_losses", "switch_rx_ratio", "check_connectivity"),
    *("voltage_depend_loads", "consider_line_temperature", "neglect_open_switch_branches"),
    *("distributed_slack", "enforce_p_lims", "enforce_q_lims"),
}
# These choose how pandapower finds the answer, and not which.
_SOLVER_OPTIONS = {
    *("algorithm", "init", "init_vm_pu", "init_va_degree", "init_results", "max_iteration", "tolerance_mva"),
    *("numba", "lightsim2grid", "recycle", "v_debug", "only_v_results", "use_umfpack", "permc_spec"),
    *("copy_constraints_to_ppc", "trafo_loading", "tdpf_update_r_theta"),
}
_DEFAULTS = {"ac": True, "mode": "pf"}


class Source(NamedTuple):
    net: Any
    """With two more generators per DC line, as `runpp` adds them."""
    case: dict[str, Any]
    ideal_switches: Bools
    """Among the switches that became branches: those without an impedance."""
    load_shares: Floats
    """Per bus of the case."""
    distributed_slack: bool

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


def prepared(original: Any) -> Source:
    if not hasattr(original, "ext_grid"):
        raise InputError(f"from_pandapower takes a pandapower network, not a {type(original).__name__}")
    net: Any = deepcopy(original)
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
        if (
            net.load.filter(regex="^const_[zi]").to_numpy(float).any()
        ):  # buses that it fuses share their shares
            fused = deepcopy(net)
            fused_shares = _load_shares(_per_unit_case(fused))[fused._pd2ppc_lookups["bus"][net.bus.index]]
        # pandapower fuses the buses of an ideal switch. With an impedance, it makes a branch of it instead.
        net.switch.loc[ideal, "z_ohm"] = 1.0
        # The engine's switch has a tiny reactance in p.u., which suits flows of about 1 p.u.
        largest_mw = max(1, *(net[kind].p_mw.abs().sum() for kind in ("load", "gen", "sgen")))
        net.sn_mva = max(net.sn_mva, min(100, 10 ** np.floor(np.log10(largest_mw))))
    case = _per_unit_case(net)
    shares = _load_shares(case)
    if fused_shares is not None:
        shares[net._pd2ppc_lookups["bus"][net.bus.index]] = fused_shares
    return Source(net, case, ideal[closed].to_numpy(bool), shares, distributed)


def _load_shares(case: dict[str, Any]) -> Floats:
    return case["bus"][:, [added_column("bus", name) for name in ("CID_P", "CID_Q", "CZD_P", "CZD_Q")]].real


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
    if "controller" in used:
        running = net.controller.object[net.controller.in_service.to_numpy(bool)]
        warn(
            "the pandapower network's controllers "
            f"({listed(dict.fromkeys(type(x).__name__ for x in running))}) "
            "are not run: taps and set-points stay as they are stored; call pandapower's run_control first"
        )
    if elements := [kind for kind in used if kind != "controller"]:
        warn(f"not modelled, and left out of the pandapower network: {', '.join(elements)}")
    for kind in used:
        net[kind]["in_service"] = False


def _sort_out_options(net: Any) -> None:
    options = dict(net.get("user_pf_options") or {})
    net["user_pf_options"] = {name: value for name, value in options.items() if name in _OPTIONS_TAKEN}
    if options.get("enforce_q_lims"):
        warn("the pandapower network sets enforce_q_lims, which each study takes here as q_limits=True")
    others = options.keys() - _OPTIONS_TAKEN - _SOLVER_OPTIONS
    if dropped := [
        f"{name}={options[name]}" for name in sorted(others) if (options[name] or 0) != _DEFAULTS.get(name, 0)
    ]:
        warn(f"not taken over from the pandapower network's user_pf_options: {', '.join(dropped)}")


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
        given = net.sgen[name].to_numpy(float)
        held = given.clip(
            optional(net.sgen, f"min_{name}", -np.inf), optional(net.sgen, f"max_{name}", np.inf)
        )
        if net.user_pf_options.get(option):
            net.sgen[name] = held
            continue
        fixed = net.sgen.in_service.to_numpy(bool) & (optional(net.sgen, "controllable", 0) == 0)
        if (outside := fixed & (abs(held - given) > 1e-6)).any():
            warn(
                f"sgen {listed(net.sgen.index[outside])}: {name} is outside min_{name} and max_{name}, "
                "and stays "
                f"so in every study; set {option} in user_pf_options to hold it within them, as runopp does"
            )


def _per_unit_case(net: Any) -> dict[str, Any]:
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
    except (ArithmeticError, LookupError, NotImplementedError, UserWarning, ValueError) as error:
        raise InputError(f"pandapower cannot build this network's power flow: {error}") from error
