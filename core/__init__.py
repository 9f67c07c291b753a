"""An NDN content network whose routers cache network-coded chunks by plan.

The names in `__all__` are the public API. Each loads when it is needed, so that a router or a
client does not pay for importing the planner.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ndnweave.caching.cooperative import CooperativeStrategy as CooperativeStrategy
    from ndnweave.caching.eviction import EvictionPolicy as EvictionPolicy
    from ndnweave.caching.strategies import CachingStrategy as CachingStrategy
    from ndnweave.client.fetch import fetch as fetch
    from ndnweave.controller.planner.solve import evaluate as evaluate
    from ndnweave.controller.planner.solve import plan as plan
    from ndnweave.errors import BadInput as BadInput
    from ndnweave.errors import Failure as Failure
    from ndnweave.router.strategies.base import ForwardingStrategy as ForwardingStrategy
    from ndnweave.scenario.reader import load_scenario as load_scenario
    from ndnweave.testbed.simulation.api import simulate as simulate


_HOMES = {
    "BadInput": "errors",
    "CachingStrategy": "caching.strategies",
    "CooperativeStrategy": "caching.cooperative",
    "EvictionPolicy": "caching.eviction",
    "Failure": "errors",
    "ForwardingStrategy": "router.strategies.base",
    "evaluate": "controller.planner.solve",
    "fetch": "client.fetch",
    "load_scenario": "scenario.reader",
    "plan": "controller.planner.solve",
    "simulate": "testbed.simulation.api",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ndnweave' has no attribute {name!r}")
    return getattr(import_module(f"ndnweave.{_HOMES[name]}"), name)
