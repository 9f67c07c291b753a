"""Caching strategies. Each file here is one, and has a function `prepare`."""

import pkgutil
from dataclasses import dataclass, replace
from importlib import import_module

from ndnweave.controller.options import Settings
from ndnweave.errors import BadInput
from ndnweave.scenario.model import Scenario

USUAL = ("none", "lce", "lcd", "whole", "shared", "independent")


@dataclass(frozen=True)
class Setup:
    """What to run for a strategy."""

    scenario: Scenario
    settings: Settings
    keep: tuple[float, float] | None = None
    """For LRU caching: the chance of a copy at the first cache below a hit, and at later ones."""


def on_path(scenario: Scenario, keep: tuple[float, float] | None) -> Setup:
    """Shortest paths to the nearest servers, and no plan."""
    return Setup(replace(scenario, demands=()), Settings(routes_only=True, period=3600.0), keep)


def available() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__)]


def prepare(name: str, scenario: Scenario, settings: Settings) -> Setup:
    if name not in available():
        raise BadInput(f"unknown strategy {name!r}: choose from {', '.join(available())}")
    setup: Setup = import_module(f"{__name__}.{name}").prepare(scenario, settings)
    return setup
