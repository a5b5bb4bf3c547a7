"""Run each study that applies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from gridlane._arguments import positive, reporter, thread_count
from gridlane._types import Progress
from gridlane.errors import InputError
from gridlane.flow import power_flow
from gridlane.network import Network
from gridlane.report.dispatch import dispatch_section
from gridlane.report.result import Report
from gridlane.report.section import Section
from gridlane.report.security import flow_section, margin_section, outage_section
from gridlane.report.voltages import bounds_section, placement_section

if TYPE_CHECKING:
    from distributed import Client

_TITLES = {
    "flow": "Power flow",
    "contingency": "Outages",
    "margin": "Margin to collapse",
    "bounds": "Voltage bounds",
    "place": "Added generation",
    "opf": "Best dispatch",
}
_WITHOUT_BASE_CASE = ("flow", "opf")  # another dispatch may solve where the file's does not


def study(
    net: Network,
    *,
    q_limits: bool = False,
    load_uncertainty: float = 0.1,
    vm_min_pu: float = 0.95,
    all_outages: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client | None = None,
) -> Report:
    """Run every study that applies. One that does not apply or solve says why, and the rest go on.

    Args:
        load_uncertainty: for the voltage bounds, the share by which loads may miss their forecasts.
        vm_min_pu: generation is placed to lift the buses that are under this voltage.
        all_outages: try every branch even in a large network, not only those that carry the most.
        progress: is told how many of the studies are done.
        client: spread the outages over this Dask cluster.
    """
    share, target = positive("load_uncertainty", load_uncertainty), positive("vm_min_pu", vm_min_pu)
    workers, flow = thread_count(threads), power_flow(net, q_limits=q_limits)
    if client is not None:
        from gridlane.cluster.tasks import require_client

        require_client(client)
    studies: dict[str, Callable[[], Section]] = {
        "flow": lambda: flow_section(flow),
        "contingency": lambda: outage_section(
            flow, every=all_outages, q_limits=q_limits, threads=threads, client=client
        ),
        "margin": lambda: margin_section(flow, q_limits=q_limits),
        "bounds": lambda: bounds_section(flow, share=share, q_limits=q_limits, threads=workers),
        "place": lambda: placement_section(flow, vm_min_pu=target, q_limits=q_limits, threads=workers),
        "opf": lambda: dispatch_section(flow),
    }
    report, sections = reporter(progress, len(studies)) or (lambda _: None), {}
    for name, run in studies.items():
        if flow.converged or name in _WITHOUT_BASE_CASE:
            section = _attempt(run)
        else:
            section = Section("skipped", "It needs a solved power flow.")
        sections[name] = replace(section, title=section.title or _TITLES[name])
        report(len(sections))
    return Report(flow, sections, bool(q_limits))


def _attempt(run: Callable[[], Section]) -> Section:
    """The options are checked by now, so what a study refuses is this network."""
    try:
        return run()
    except InputError as refusal:
        return Section("skipped", f"It does not apply: {str(refusal).rstrip('.')}.")
