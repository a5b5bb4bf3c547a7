"""How a study of balanced networks passes a `Feeder` on."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, overload

from gridlane._base.errors import InputError
from gridlane.network.feeder import Feeder
from gridlane.network.model import Network

Arguments = ParamSpec("Arguments")
Balanced = TypeVar("Balanced")
Unbalanced = TypeVar("Unbalanced")
Balanced_co = TypeVar("Balanced_co", covariant=True)
Unbalanced_co = TypeVar("Unbalanced_co", covariant=True)


class EitherStudy(Protocol[Arguments, Balanced_co, Unbalanced_co]):
    @overload
    def __call__(self, net: Network, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Balanced_co: ...
    @overload
    def __call__(self, net: Feeder, *args: Any, **kwargs: Any) -> Unbalanced_co: ...


def hands_feeders_to(
    other: Callable[..., Unbalanced],
) -> Callable[
    [Callable[Concatenate[Network, Arguments], Balanced]], EitherStudy[Arguments, Balanced, Unbalanced]
]:
    """Decorates a study. An option that only a balanced network has is refused, unless it is off."""
    taken = inspect.signature(other).parameters

    def decorate(study: Callable[Concatenate[Network, Arguments], Balanced]) -> Any:
        balanced = inspect.signature(study).parameters

        @wraps(study)
        def either(net: Any, *args: Any, **kwargs: Any) -> Any:
            if not isinstance(net, Feeder):
                return study(net, *args, **kwargs)
            for name in (kwargs.keys() - taken.keys()) & balanced.keys():
                value, usual = kwargs.pop(name), balanced[name].default
                if not (value is None or value is False or (type(value) is type(usual) and value == usual)):
                    raise InputError(f"{name} cannot be used with an unbalanced feeder")
            return other(net, *args, **kwargs)

        either.__doc__ = f"{study.__doc__}\n\n{inspect.getdoc(other)}"
        return either

    return decorate
