"""What must hold after which outages."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridlane._base.arguments import positive
from gridlane._base.errors import InputError
from gridlane._study.criteria import Criteria, given_criteria
from gridlane.network import Network
from gridlane.network.outages import OutageList, outage_list
from gridlane.outages import Contingencies, Outage, contingency_analysis


@dataclass(frozen=True)
class Requirement:
    outages: OutageList
    criteria: Criteria
    dc: bool
    solver: Mapping[str, Any]
    """The keywords of the power flows after the outages."""
    threads: int | None

    def analyse(self, net: Network, outages: OutageList | None = None, **options: Any) -> Contingencies:
        """Of these outages, or by default of all."""
        return contingency_analysis(
            net,
            outages=self.outages if outages is None else outages,
            criteria=self.criteria,
            model="dc" if self.dc else "ac",
            threads=self.threads,
            **self.solver,
            **options,
        )


def listed_outages(net: Network, given: Any) -> OutageList:
    """From "all", or from what a contingency analysis takes as `outages` or as `branches`."""
    if isinstance(given, str):
        if given != "all":
            raise InputError(f'outages must be "all", or a list of Outage or of branch rows, not {given!r}')
        return outage_list(net, None, None, None)
    if isinstance(given, Outage):
        given = [given]
    if (
        isinstance(given, Iterable)
        and not isinstance(given, np.ndarray | Mapping)
        and not hasattr(given, "iloc")
    ):
        given = list(given)
        if any(isinstance(entry, Outage) for entry in given):
            return outage_list(net, None, None, given)
    return outage_list(net, given, None, None)


def with_shorthands(
    given: Criteria | None, outage_loading: float | None, secure_voltages: bool | None
) -> Criteria:
    criteria = given_criteria(given)
    if outage_loading is not None:
        if criteria.max_loading not in (1, positive("outage_loading", outage_loading)):
            raise InputError("outage_loading stands for the criteria's max_loading; give only one of them")
        criteria = replace(criteria, max_loading=outage_loading)
    if secure_voltages is None or secure_voltages:
        return criteria
    of_voltages = criteria.vm_min_pu, criteria.vm_max_pu, criteria.max_drop_pu, criteria.max_rise_pu
    if any(limit is not None for limit in of_voltages):
        raise InputError(
            "secure_voltages=False would drop the criteria's voltage limits; give only one of them"
        )
    return replace(criteria, vm_min_pu=-np.inf, vm_max_pu=np.inf)
