"""Planned and coded, for requests that are spread over time."""

from dataclasses import replace

from ndnweave.controller.options import Settings
from ndnweave.scenario.model import Scenario
from ndnweave.testbed.experiments.strategies import Setup


def prepare(scenario: Scenario, settings: Settings) -> Setup:
    return Setup(scenario, replace(settings, objective="independent"))
