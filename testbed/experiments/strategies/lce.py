"""LRU with leave-copy-everywhere, NDN's default: every cache on the way back keeps a copy."""

from ndnweave.controller.options import Settings
from ndnweave.scenario.model import Scenario
from ndnweave.testbed.experiments.strategies import Setup, on_path


def prepare(scenario: Scenario, settings: Settings) -> Setup:
    return on_path(scenario, (1.0, 1.0))
