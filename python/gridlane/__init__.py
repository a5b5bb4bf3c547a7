"""gridlane: a fast power-system engine. Each study is imported when it is first used."""

from importlib import import_module
from typing import TYPE_CHECKING

from gridlane._version import __version__ as __version__

if TYPE_CHECKING:
    from gridlane import report as report
    from gridlane._build import build_info as build_info
    from gridlane.bounds import voltage_bounds as voltage_bounds
    from gridlane.detection import OutageDetector as OutageDetector
    from gridlane.detection import place_pmus as place_pmus
    from gridlane.envelopment import dea as dea
    from gridlane.errors import InputError as InputError
    from gridlane.errors import InputWarning as InputWarning
    from gridlane.flow import admittance_matrix as admittance_matrix
    from gridlane.flow import dc_power_flow as dc_power_flow
    from gridlane.flow import power_flow as power_flow
    from gridlane.flow import power_flow_batch as power_flow_batch
    from gridlane.hosting import hosting_capacity as hosting_capacity
    from gridlane.io import load as load
    from gridlane.io import save as save
    from gridlane.margin import continuation as continuation
    from gridlane.margin import outage_margins as outage_margins
    from gridlane.network import Network as Network
    from gridlane.opf import optimal_power_flow as optimal_power_flow
    from gridlane.opf import optimal_power_flow_batch as optimal_power_flow_batch
    from gridlane.outages import Outage as Outage
    from gridlane.outages import contingency_analysis as contingency_analysis
    from gridlane.outages import contingency_batch as contingency_batch
    from gridlane.outages import load_outages as load_outages
    from gridlane.outages import lodf as lodf
    from gridlane.outages import ptdf as ptdf
    from gridlane.placement import place_generation as place_generation
    from gridlane.planning import load_area as load_area
    from gridlane.planning import plan_feeders as plan_feeders
    from gridlane.search import spider_search as spider_search
    from gridlane.status import Status as Status

_EXPORTS = {
    "errors": ["InputError", "InputWarning"],
    "network": ["Network"],
    "io": ["load", "save"],
    "status": ["Status"],
    "_build": ["build_info"],
    "flow": ["power_flow", "power_flow_batch", "dc_power_flow", "admittance_matrix"],
    "outages": ["Outage", "contingency_analysis", "contingency_batch", "load_outages", "ptdf", "lodf"],
    "margin": ["continuation", "outage_margins"],
    "placement": ["place_generation"],
    "bounds": ["voltage_bounds"],
    "hosting": ["hosting_capacity"],
    "opf": ["optimal_power_flow", "optimal_power_flow_batch"],
    "detection": ["OutageDetector", "place_pmus"],
    "search": ["spider_search"],
    "planning": ["load_area", "plan_feeders"],
    "envelopment": ["dea"],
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
