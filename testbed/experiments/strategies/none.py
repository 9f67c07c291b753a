"""No caching: every request goes to the nearest server."""

from ndnweave.controller.options import Settings
from ndnweave.scenario.model import Scenario
from ndnweave.testbed.experiments.strategies import Setup, on_path


def prepare(scenario: Scenario, settings: Settings) -> Setup:
    return on_path(scenario, None)
