"""Choose the studies that suit a network, and run them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import date
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from gridlane._base.arguments import positive, reporter, thread_count
from gridlane._base.errors import InputError, recorded_warnings
from gridlane._base.types import Progress
from gridlane._study.criteria import Criteria, given_criteria
from gridlane._study.options import SolverKeywords, takes_solver_options
from gridlane.flow import power_flow
from gridlane.network.feeder import Feeder
from gridlane.network.model import Network, require_network
from gridlane.network.outages import outage_list
from gridlane.outages import Contingencies, Outage, contingency_analysis
from gridlane.report.base_case import BaseCase
from gridlane.report.comparison import comparison_section
from gridlane.report.dispatch import dispatch_section
from gridlane.report.feeder import feeder_studies
from gridlane.report.flow import flow_section, subject_of
from gridlane.report.hosting import hosting_section
from gridlane.report.margin import margin_section
from gridlane.report.outages import given_outages, outage_section, single_outages
from gridlane.report.result import Report
from gridlane.report.section import Section, Study, Subject
from gridlane.report.voltages import bounds_section, buses_under, placement_section

if TYPE_CHECKING:
    from distributed import Client

    from gridlane.detection import Recording
    from gridlane.io.tables import TableSource

DEFAULT_CRITERIA = Criteria(min_change_pu=0.005, min_change_loading=0.01)
"""Without these least changes, an element that stands at its limit would be blamed on every outage."""


@takes_solver_options
def study(
    net: Network | Feeder,
    *,
    against: Network | None = None,
    criteria: Criteria | Callable[[Network], Criteria] | None = None,
    outages: Iterable[Outage] | Callable[[Network], Iterable[Outage]] | None = None,
    all_outages: bool = False,
    load_uncertainty: float = 0.1,
    vm_min_pu: float = 0.95,
    recording: Recording | TableSource | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client | None = None,
    **solver: Unpack[SolverKeywords],
) -> Report:
    """Run every study that suits the network. One that does not solve says why, and the rest go on.

    Args:
        against: the network without a project that `net` holds. The report says what the project changes.
        criteria: the limits after an outage, and what is monitored. By default they are the file's, and an
            outage must move a value by 0.005 p.u., or by 1 % of a rating, to break its limit.
        outages: try these in place of every branch and generator, as from `load_outages`. These and the
            criteria may also be functions of a network, which serve both sides of a comparison.
        all_outages: try every outage even in a very large network, not only those that carry the most.
        load_uncertainty: for the voltage bounds, the share by which loads may miss their forecasts.
        vm_min_pu: in a feeder, generation is placed to lift the buses that are under this voltage.
        recording: PMU readings of this network, as a file or a table, to search for events.
        progress: is told how many of the studies are done.
        client: spread the outages over this Dask cluster.
    """
    share, target = positive("load_uncertainty", load_uncertainty), positive("vm_min_pu", vm_min_pu)
    workers = thread_count(threads)
    if outages is not None and all_outages:
        raise InputError("give either a list of outages or all_outages, not both")
    if client is not None:
        from gridlane._study.cluster import require_client

        require_client(client)
    if isinstance(net, Feeder):
        given = {"against": against, "criteria": criteria, "outages": outages, "recording": recording}
        if (
            names := [name for name, value in given.items() if value is not None]
            + ["all_outages"] * all_outages
        ):
            raise InputError(f"{' and '.join(names)} cannot be used with an unbalanced feeder")
        with recorded_warnings() as warnings:
            return _run(*feeder_studies(net, share, workers, solver), warnings, progress)
    require_network(net)
    with recorded_warnings() as warnings:
        outages = outages if outages is None or callable(outages) else list(outages)
        side = partial(_Side, criteria=criteria, every=all_outages, threads=threads, client=client)
        after = side(net, solver, outages=outages)
        base, options = after.base, after.base.flow.options.keywords()
        studies = {"flow": Study("Power flow", partial(flow_section, base))}
        if base.flow.converged:
            studies["contingency"] = Study("Outages", after.section)
            if against is not None:
                require_network(against)
                # The project's own settings serve for both, so that only the networks differ.
                before = side(against, options, outages=_outages_before(net, against, outages, criteria))
                studies = {"compare": Study("The project", partial(_compare, after, before)), **studies}
            limited: SolverKeywords = {
                **options,
                "q_limits": solver.get("q_limits") is None or options["q_limits"],
            }
            studies |= _steady_state_studies(base, limited, share, target, workers)
            if recording is not None:
                from gridlane.report.stream import stream_section

                events = stream_section(net, recording)  # now, since a file that cannot be used is an error
                studies["detect"] = Study("PMU recording", lambda: events)
        elif net.gencost is not None:  # another dispatch may solve where the file's does not
            studies["opf"] = Study("Best dispatch", partial(dispatch_section, base))
        warnings[:0] = [*net.file_warnings, *(() if against is None else against.file_warnings)]
        return _run(subject_of(base, against), studies, warnings, progress)


class _Side:
    """One network, with its criteria and its outages. What the user gave is checked at once."""

    def __init__(
        self,
        net: Network,
        solver: SolverKeywords,
        *,
        criteria: Any,
        outages: Any,
        every: bool,
        **running: Any,
    ) -> None:
        criteria = criteria(net) if callable(criteria) else criteria
        criteria = DEFAULT_CRITERIA if criteria is None else given_criteria(criteria)
        criteria.after_outage(net)
        self.base = BaseCase(power_flow(net, **solver), criteria)
        self._running = running
        if outages is None:
            self._selection = single_outages(self.base, every=every)
        else:
            listed = outage_list(net, None, None, outages(net) if callable(outages) else outages)
            self._selection = given_outages(list(listed))

    @cached_property
    def n1(self) -> Contingencies:
        base = self.base
        return contingency_analysis(
            base.network,
            outages=self._selection.outages,
            criteria=base.criteria,
            **base.flow.options.keywords(),
            **self._running,
        )

    def section(self) -> Section:
        if not self._selection.outages:
            return Section("skipped", "There is no outage to try.", gap="no outage was tried")
        return outage_section(self.base, self._selection, self.n1)


def _outages_before(net: Network, before: Network, outages: Any, criteria: Any) -> Any:
    """Outages and monitored branches are rows, which serve both sides only if the project appends its own."""
    listed = isinstance(outages, list)
    if listed or (isinstance(criteria, Criteria) and (criteria.branches is not None or criteria.interfaces)):
        for rows in ("from_bus_rows", "to_bus_rows", "gen_bus_rows"):
            old, new = before.bus_ids[getattr(before, rows)], net.bus_ids[getattr(net, rows)]
            if not np.array_equal(old, new[: len(old)]):
                raise InputError(
                    f"the rows of {net.name} and {before.name} differ, so give the outages and criteria as "
                    'functions of a network, such as outages=lambda net: load_outages("list.con", net)'
                )
    if not listed:
        return outages
    return [
        outage
        for outage in outage_list(net, None, None, outages)
        if all(row < len(before.branch) for row in (*outage.branches, *outage.closed))
        and all(row < len(before.gen) for row in outage.generators)
    ]


def _compare(after: _Side, before: _Side) -> Section:
    if before.base.flow.converged:
        return comparison_section((after.base, before.base), after.n1, before.n1)
    gap = f"{before.base.network.name} has no power-flow solution, so nothing could be compared with it"
    return Section("unsolved", f"{gap}.", worry=gap)


def _steady_state_studies(
    base: BaseCase, limited: SolverKeywords, share: float, target: float, threads: int
) -> dict[str, Study]:
    """Added generation, least loss and hosting capacity are questions for a feeder."""
    flow, feeder, options = base.flow, base.is_feeder, {**base.flow.options.keywords(), "threads": threads}
    studies = {
        "margin": Study("Margin to collapse", partial(margin_section, base, **limited)),
        "bounds": Study("Voltage bounds", partial(bounds_section, base, share=share, **options)),
    }
    if feeder and buses_under(flow, target):
        studies["place"] = Study(
            "Added generation", partial(placement_section, flow, vm_min_pu=target, **options)
        )
    if feeder or base.network.gencost is not None:
        studies["opf"] = Study("Best dispatch", partial(dispatch_section, base))
    if feeder:
        studies["hosting"] = Study("Hosting capacity", partial(hosting_section, flow, **options))
    return studies


def _run(
    subject: Subject, studies: dict[str, Study], warnings: list[str], progress: Progress | None
) -> Report:
    report, sections = reporter(progress, len(studies)), {}
    for name, (title, run) in studies.items():
        try:
            sections[name] = run()
        except InputError as refusal:  # the options are checked by now, so what it refuses is this network
            gap = f'the study "{title}" could not be run'
            sections[name] = Section("skipped", f"It does not apply: {str(refusal).rstrip('.')}.", gap=gap)
        if report is not None:
            report(len(sections))
    basis = {heading: text for heading, text in subject.basis.items() if text} | {"Date": str(date.today())}
    subject = replace(subject, basis=basis)
    titles = {name: each.title for name, each in studies.items()}
    return Report(subject, titles, sections, tuple(dict.fromkeys(warnings)))
