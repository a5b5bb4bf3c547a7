"""The options that every AC solve takes: as the keywords of a study, and in the form that the core wants."""

import inspect
from collections.abc import Callable
from functools import lru_cache
from textwrap import indent
from typing import Any, Literal, NamedTuple, TypeAlias, TypedDict, TypeVar, cast

from gridlane import _core
from gridlane._base.arguments import count, flag, positive
from gridlane._base.errors import InputError
from gridlane.network import Network

QLimits: TypeAlias = bool | Literal["all"] | None
Study = TypeVar("Study", bound=Callable[..., Any])

TOLERANCE = 1e-8
MAX_ITERATIONS = 60

_Q_LIMITS: tuple[QLimits, ...] = False, True, "all"
_Q_LIMIT_WORDS = "ignored", "enforced", "enforced, at the references too"
_DEVICE_WORDS = {"taps": "taps", "shunts": "switched shunts", "phase_shifters": "phase shifters"}


class ControlKeywords(TypedDict, total=False):
    """The keywords of `solve_options` that change the solution, for a type checker."""

    q_limits: QLimits
    p_limits: bool | None
    taps: bool | None
    shunts: bool | None
    phase_shifters: bool | None


class SolverKeywords(ControlKeywords, total=False):
    """All the keywords of `solve_options`. A study takes them as `**solver: Unpack[SolverKeywords]`."""

    tolerance: float
    max_iterations: int


class SolveOptions(NamedTuple):
    """Checked, and with the file's defaults filled in. The core reads these fields in this order."""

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

    def keywords(self) -> SolverKeywords:
        """For another study that is to solve in the same way, and for a summary."""
        return cast(SolverKeywords, self._asdict() | {"q_limits": _Q_LIMITS[self.q_limits]})

    def words(self) -> str:
        """Such as 'reactive limits enforced; taps and phase shifters move'."""
        parts = [f"reactive limits {_Q_LIMIT_WORDS[self.q_limits]}"]
        if self.p_limits:
            parts.append("active limits enforced")
        if moving := [words for name, words in _DEVICE_WORDS.items() if getattr(self, name)]:
            parts.append(" and ".join(filter(None, [", ".join(moving[:-1]), moving[-1]])) + " move")
        return "; ".join(parts)


def solve_options(
    net: Network,
    *,
    q_limits: QLimits = None,
    taps: bool | None = None,
    shunts: bool | None = None,
    phase_shifters: bool | None = None,
    p_limits: bool | None = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> SolveOptions:
    """The solver's options, of which None does what the file's own tool would:

    q_limits: True lets generators leave their set-points at their reactive limits, and return; "all"
        limits the reference buses too.
    taps, shunts, phase_shifters: True lets the devices of that kind move towards their bands.
    p_limits: True stops each unit that shares the slack at PMIN and PMAX; the others take the rest.
    tolerance: the largest power mismatch, in p.u.
    max_iterations: the most steps from one start, or in one round of limits.
    """
    given = (
        tolerance,
        max_iterations,
        net.default_q_limits if q_limits is None else q_limits,
        net.default_p_limits and net.slack_weights is not None if p_limits is None else p_limits,
        net.default_taps if taps is None else taps,
        net.default_shunts if shunts is None else shunts,
        net.default_phase_shifters if phase_shifters is None else phase_shifters,
    )
    try:
        options = _checked(*given)
    except TypeError:  # a list or an array, which the cache cannot hash
        options = _checked.__wrapped__(*given)
    if p_limits and net.slack_weights is None:
        raise InputError(
            "p_limits must go with a shared slack, or no unit can take what another leaves: "
            "use net.with_distributed_slack() or --distributed-slack"
        )
    return options


@lru_cache(typed=True)  # checking anew would be a tenth of a small solve
def _checked(tolerance: Any, max_iterations: Any, q_limits: Any, *flags: Any) -> SolveOptions:
    everywhere = isinstance(q_limits, str) and q_limits == "all"
    return SolveOptions(
        positive("tolerance", tolerance),
        min(count("max_iterations", max_iterations, least=0), 10**6),
        2 if everywhere else int(flag("q_limits", q_limits, 'None, False, True or "all"')),
        *map(flag, SolveOptions._fields[-len(flags) :], flags),
    )


def takes_solver_options(study: Study) -> Study:
    """Shows the keywords of `solve_options` in place of the study's `**solver`, to `help` and `inspect`.

    A keyword that the study declares itself keeps the study's meaning.
    """
    signature = inspect.signature(study)
    *own, _ = signature.parameters.values()
    _, *shared = inspect.signature(solve_options).parameters.values()
    own += [each for each in shared if each.name not in signature.parameters]
    study.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
    heading, _, meanings = (inspect.getdoc(solve_options) or "").partition("\n\n")
    study.__doc__ = f"{inspect.getdoc(study)}\n\n{heading}\n{indent(meanings, '    ')}"
    return study
