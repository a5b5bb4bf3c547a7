"""Continuation power flow."""

from __future__ import annotations

from typing import Literal, NamedTuple, Unpack

import numpy as np
from numpy.typing import NDArray

from gridlane import _core
from gridlane._base.arguments import choice, count, positive, reporter
from gridlane._base.errors import InputError
from gridlane._base.types import Bools, Complexes, Floats, Ints, Progress
from gridlane._study.criteria import network_limits, real_buses
from gridlane._study.options import (
    SolverKeywords,
    solve_options,
    takes_solver_options,
)
from gridlane.margin.curve import Curve, CurveEnd, Events
from gridlane.margin.direction import Increments, direction
from gridlane.network.model import Network, require_network

MAX_STEP = 0.2
MAX_STEPS = 500
_NO_DIRECTION = 10  # the core's code for it, which is an error here and no CurveEnd


class Rules(NamedTuple):
    last_lambda: float
    vm_min_pu: Floats
    max_loading: float
    past_nose: bool
    max_step: float
    max_steps: int


class Margins(NamedTuple):
    """Per curve, as the core gives them."""

    lambda_max: Floats
    load_growth_pu: Complexes
    critical_row: Ints
    end: NDArray[np.int8]
    islanded: Bools
    lost_load_pu: Floats


@takes_solver_options
def continuation(
    net: Network,
    *,
    target: Network | None = None,
    load_p_mw: Increments = None,
    load_q_mvar: Increments = None,
    gen_p_mw: Increments = None,
    stop_at: Literal["nose", "full"] | float = "nose",
    vm_min_pu: float | Literal["own"] | None = None,
    max_loading: float | None = None,
    max_step: float = MAX_STEP,
    max_steps: int = MAX_STEPS,
    progress: Progress | None = None,
    **solver: Unpack[SolverKeywords],
) -> Curve:
    """Follow the power flow as load and generation grow by lambda times a direction.

    By default lambda = 1 doubles every load and every generator's MW, except fixed loads and DC lines.
    Devices move between the steps.

    Args:
        target: a network that differs only in load and generation, and is reached at lambda = 1.
        load_p_mw, load_q_mvar, gen_p_mw: or the increments per unit of lambda, as arrays or as mappings from
            bus numbers (generator rows). What is left out does not grow.
        stop_at: "nose", a value of lambda, or "full" to go on down the lower branch.
        vm_min_pu: stop sooner where a bus falls to this voltage, or to its "own" lower limit.
        max_loading: stop sooner where a branch reaches this share of its rating.
        max_step: the most by which a step changes any voltage, as a share. Smaller gives more points.
    """
    require_network(net)
    growth = direction(net, target, load_p_mw, load_q_mvar, gen_p_mw)
    rules = stop_rules(net, stop_at, vm_min_pu, max_loading, max_step, max_steps)
    options = solve_options(net, **solver)
    report = reporter(progress, rules.max_steps)
    found = _core.continuation(options.engine(net), growth.as_scenario(), options, rules, report)
    margin = Margins(**vars(found.margin))
    return Curve(
        network=net,
        end=curve_end(margin.end[0]),
        lambdas=found.lambdas,
        voltage=found.voltage,
        tangent_lambda=found.lambda_rates,
        load_growth_mw=float(margin.load_growth_pu[0].real) * net.base_mva,
        critical_bus=None if margin.critical_row[0] < 0 else int(net.bus_ids[margin.critical_row[0]]),
        _options=options,
        _growth=growth,
        _all_settings=found.settings,
        _peak=found.peak,
        _tangents=found.tangents,
        _events=Events(**vars(found.events)),
    )


def curve_end(code: int) -> CurveEnd:
    if code == _NO_DIRECTION:
        raise InputError(
            "this direction changes no voltage: it is zero, or lies only at dead buses, "
            "or is wholly taken up by the slack and by generators that hold their voltage"
        )
    return CurveEnd(code)


def stop_rules(
    net: Network,
    stop_at: str | float,
    vm_min_pu: float | str | None,
    max_loading: float | None,
    max_step: float,
    max_steps: int,
) -> Rules:
    named = isinstance(stop_at, str)
    if isinstance(vm_min_pu, str):
        choice("vm_min_pu", vm_min_pu, ("own",))
        lowest = network_limits(net).vm_min_pu
    else:
        lowest = np.where(real_buses(net), 0.0 if vm_min_pu is None else positive("vm_min_pu", vm_min_pu), 0)
    return Rules(
        np.inf if named else positive("stop_at", stop_at, or_zero=True),
        lowest,
        np.inf if max_loading is None else positive("max_loading", max_loading),
        named and choice("stop_at", stop_at, ("nose", "full")) == "full",
        min(positive("max_step", max_step), 0.5),
        min(count("max_steps", max_steps, least=0), 10**8),
    )
