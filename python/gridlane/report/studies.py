"""Run each study that applies."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from gridlane._arguments import positive, reporter, thread_count
from gridlane._types import Progress
from gridlane.errors import InputError
from gridlane.flow import power_flow
from gridlane.network import Network
from gridlane.options import QLimits
from gridlane.outages import Outage
from gridlane.outages.lists import outage_list
from gridlane.report.dispatch import dispatch_section
from gridlane.report.hosting import hosting_section, is_feeder
from gridlane.report.result import Report
from gridlane.report.section import Section
from gridlane.report.security import flow_section, listed_outage_section, margin_section, outage_section
from gridlane.report.voltages import bounds_section, placement_section

if TYPE_CHECKING:
    from distributed import Client

    from gridlane.detection import Recording
    from gridlane.io.tables import TableSource

_TITLES = {
    "flow": "Power flow",
    "contingency": "Outages",
    "margin": "Margin to collapse",
    "bounds": "Voltage bounds",
    "place": "Added generation",
    "opf": "Best dispatch",
    "hosting": "Hosting capacity",
    "detect": "PMU recording",
}
_NO_BASE_CASE = Section("skipped", "It needs a solved power flow.")
_WITHOUT_BASE_CASE = ("flow", "opf")  # another dispatch may solve where the file's does not


def study(
    net: Network,
    *,
    q_limits: QLimits = None,
    taps: bool = False,
    shunts: bool = False,
    phase_shifters: bool = False,
    load_uncertainty: float = 0.1,
    vm_min_pu: float = 0.95,
    all_outages: bool = False,
    outages: Iterable[Outage] | None = None,
    recording: Recording | TableSource | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client | None = None,
) -> Report:
    """Run every study that applies. One that does not apply or solve says why, and the rest go on.

    Args:
        load_uncertainty: for the voltage bounds, the share by which loads may miss their forecasts.
        vm_min_pu: generation is placed to lift the buses that are under this voltage.
        all_outages: try every branch even in a large network, not only those that carry the most.
        outages: try these in place of the branches, as from `load_outages`.
        recording: PMU readings of this network, as a file or a table, to search for events.
        progress: is told how many of the studies are done.
        client: spread the outages over this Dask cluster.
    """
    share, target = positive("load_uncertainty", load_uncertainty), positive("vm_min_pu", vm_min_pu)
    flow = power_flow(net, q_limits=q_limits, taps=taps, shunts=shunts, phase_shifters=phase_shifters)
    workers, controls = thread_count(threads), flow._options.controls()
    if client is not None:
        from gridlane.cluster.tasks import require_client

        require_client(client)
    studies: dict[str, Callable[[], Section]] = {
        "flow": lambda: flow_section(flow),
        "contingency": lambda: outage_section(
            flow, every=all_outages, **controls, threads=threads, client=client
        ),
        "margin": lambda: margin_section(flow, **controls),
        "bounds": lambda: bounds_section(flow, share=share, **controls, threads=workers),
        "place": lambda: placement_section(flow, vm_min_pu=target, **controls, threads=workers),
        "opf": lambda: dispatch_section(flow),
    }
    if outages is not None:
        if all_outages:
            raise InputError("give either a list of outages or all_outages, not both")
        listed = list(outage_list(net, None, None, outages))  # outside `_attempt`: a bad list is an error
        studies["contingency"] = lambda: listed_outage_section(
            flow, listed, **controls, threads=threads, client=client
        )
    if is_feeder(flow):
        studies["hosting"] = lambda: hosting_section(flow, **controls, threads=workers)
    if recording is not None:
        from gridlane.report.stream import stream_section

        # First, and outside `_attempt`: a recording that cannot be used is the user's to mend.
        events = stream_section(net, recording) if flow.converged else _NO_BASE_CASE
        studies["detect"] = lambda: events
    report, sections = reporter(progress, len(studies)) or (lambda _: None), {}
    for name, run in studies.items():
        section = _attempt(run) if flow.converged or name in _WITHOUT_BASE_CASE else _NO_BASE_CASE
        sections[name] = replace(section, title=section.title or _TITLES[name])
        report(len(sections))
    return Report(flow, sections)


def _attempt(run: Callable[[], Section]) -> Section:
    """The options are checked by now, so what a study refuses is this network."""
    try:
        return run()
    except InputError as refusal:
        return Section("skipped", f"It does not apply: {str(refusal).rstrip('.')}.")
