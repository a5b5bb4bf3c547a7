"""gridlane: a fast power-system engine. Each study is imported when it is first used."""

from importlib import import_module
from typing import TYPE_CHECKING

from gridlane._base.version import __version__ as __version__

if TYPE_CHECKING:
    from gridlane import report as report
    from gridlane._base.build import build_info as build_info
    from gridlane._base.errors import InputError as InputError
    from gridlane._base.errors import InputWarning as InputWarning
    from gridlane._base.status import Status as Status
    from gridlane._study.criteria import Criteria as Criteria
    from gridlane.bounds import voltage_bounds as voltage_bounds
    from gridlane.detection import OutageDetector as OutageDetector
    from gridlane.detection import place_pmus as place_pmus
    from gridlane.feeder import time_series as time_series
    from gridlane.flow import admittance_matrix as admittance_matrix
    from gridlane.flow import dc_power_flow as dc_power_flow
    from gridlane.flow import power_flow as power_flow
    from gridlane.flow import power_flow_batch as power_flow_batch
    from gridlane.hosting import hosting_capacity as hosting_capacity
    from gridlane.io import load as load
    from gridlane.io import save as save
    from gridlane.io.opendss import load_feeder as load_feeder
    from gridlane.io.outages import load_outages as load_outages
    from gridlane.margin import continuation as continuation
    from gridlane.margin import outage_margins as outage_margins
    from gridlane.network import Network as Network
    from gridlane.network.feeder import Feeder as Feeder
    from gridlane.opf import optimal_power_flow as optimal_power_flow
    from gridlane.opf import optimal_power_flow_batch as optimal_power_flow_batch
    from gridlane.outages import Outage as Outage
    from gridlane.outages import contingency_analysis as contingency_analysis
    from gridlane.outages import contingency_batch as contingency_batch
    from gridlane.outages import lodf as lodf
    from gridlane.outages import ptdf as ptdf
    from gridlane.outages.monitored import load_criteria as load_criteria
    from gridlane.placement import place_generation as place_generation
    from gridlane.planning import load_area as load_area
    from gridlane.planning import plan_feeders as plan_feeders
    from gridlane.planning.dea import dea as dea
    from gridlane.search.spider import spider_search as spider_search

_EXPORTS = {
    "_study.criteria": ["Criteria"],
    "_base.errors": ["InputError", "InputWarning"],
    "network": ["Network"],
    "io": ["load", "save"],
    "io.opendss": ["load_feeder"],
    "network.feeder": ["Feeder"],
    "feeder": ["time_series"],
    "io.outages": ["load_outages"],
    "outages.monitored": ["load_criteria"],
    "_base.status": ["Status"],
    "_base.build": ["build_info"],
    "flow": ["power_flow", "power_flow_batch", "dc_power_flow", "admittance_matrix"],
    "outages": ["Outage", "contingency_analysis", "contingency_batch", "ptdf", "lodf"],
    "margin": ["continuation", "outage_margins"],
    "placement": ["place_generation"],
    "bounds": ["voltage_bounds"],
    "hosting": ["hosting_capacity"],
    "opf": ["optimal_power_flow", "optimal_power_flow_batch"],
    "detection": ["OutageDetector", "place_pmus"],
    "search.spider": ["spider_search"],
    "planning": ["load_area", "plan_feeders"],
    "planning.dea": ["dea"],
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}

if not TYPE_CHECKING:
    __all__ = sorted(_HOME)

    def __getattr__(name: str) -> object:
        if name in _HOME:
            globals()[name] = getattr(import_module(f"gridlane.{_HOME[name]}"), name)
            return globals()[name]
        if name in _EXPORTS or name == "report":
            return import_module(f"gridlane.{name}")
        raise AttributeError(f"module 'gridlane' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
