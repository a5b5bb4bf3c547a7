"""The options that every AC solve takes, in the form that the core wants."""

from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from gridlane import _core
from gridlane._arguments import count, positive
from gridlane.errors import InputError
from gridlane.network import Network

QLimits: TypeAlias = bool | Literal["all"] | None
"""True enforces reactive limits except at reference buses, and "all" there too. None follows the file."""

TOLERANCE = 1e-8
MAX_ITERATIONS = 60

_Q_LIMITS: tuple[QLimits, ...] = False, True, "all"
_Q_LIMIT_WORDS = "ignored", "enforced", "enforced, at the references too"
_DEVICE_WORDS = {"taps": "taps", "shunts": "switched shunts", "phase_shifters": "phase shifters"}


class SolveOptions(NamedTuple):
    """The core reads these fields in this order."""

    tolerance: float = TOLERANCE
    max_iterations: int = MAX_ITERATIONS
    q_limits: int = 0
    """0: ignored; 1: except at references; 2: everywhere."""
    p_limits: bool = False
    taps: bool = False
    shunts: bool = False
    phase_shifters: bool = False

    @property
    def moves_devices(self) -> bool:
        return self.taps or self.shunts or self.phase_shifters

    def engine(self, net: Network) -> _core.Engine:
        """The one that must solve with these options, and that can read the solution."""
        return net._switching_engine if self.shunts else net._engine

    def controls(self) -> dict[str, Any]:
        """As the keywords of a study, and for its summary."""
        return {"q_limits": _Q_LIMITS[self.q_limits], **{name: getattr(self, name) for name in _DEVICE_WORDS}}

    def words(self) -> str:
        """Such as 'reactive limits enforced; taps and phase shifters move'."""
        parts = [f"reactive limits {_Q_LIMIT_WORDS[self.q_limits]}"]
        if self.p_limits:
            parts.append("active limits enforced")
        if moving := [words for name, words in _DEVICE_WORDS.items() if getattr(self, name)]:
            parts.append(" and ".join(filter(None, [", ".join(moving[:-1]), moving[-1]])) + " move")
        return "; ".join(parts)


_USUAL = SolveOptions(q_limits=0), SolveOptions(q_limits=1)


def solve_options(
    net: Network,
    q_limits: QLimits = None,
    taps: bool = False,
    shunts: bool = False,
    phase_shifters: bool = False,
    p_limits: bool = False,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> SolveOptions:
    if q_limits is None:
        q_limits = net.default_q_limits
    if (
        type(q_limits) is bool
        and p_limits is taps is shunts is phase_shifters is False
        and tolerance is TOLERANCE
        and max_iterations is MAX_ITERATIONS
    ):
        return _USUAL[q_limits]  # checking would be a tenth of a small solve
    everywhere = isinstance(q_limits, str) and q_limits == "all"
    if _flag("p_limits", p_limits) and net.slack_weights is None:
        raise InputError(
            "p_limits must go with a shared slack, or no unit can take what another leaves: "
            "use net.with_distributed_slack() or --distributed-slack"
        )
    return SolveOptions(
        positive("tolerance", tolerance),
        min(count("max_iterations", max_iterations, least=0), 10**6),
        2 if everywhere else int(_flag("q_limits", q_limits, 'None, False, True or "all"')),
        bool(p_limits),
        _flag("taps", taps),
        _flag("shunts", shunts),
        _flag("phase_shifters", phase_shifters),
    )


def _flag(name: str, value: Any, choices: str = "False or True") -> bool:
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise InputError(f"{name} must be {choices}, not {value!r}")
    return bool(value)
