"""LRU with leave-copy-down: only the first cache below the hit keeps a copy."""

from ndnweave.controller.options import Settings
from ndnweave.scenario.model import Scenario
from ndnweave.testbed.experiments.strategies import Setup, on_path


def prepare(scenario: Scenario, settings: Settings) -> Setup:
    return on_path(scenario, (1.0, 0.0))
