"""The `independent` plan with whole files, and so with no coding."""

from dataclasses import replace

from ndnweave.controller.options import Settings
from ndnweave.scenario.model import Scenario
from ndnweave.testbed.experiments.strategies import Setup


def prepare(scenario: Scenario, settings: Settings) -> Setup:
    contents = tuple(replace(content, chunks=1) for content in scenario.contents)
    return Setup(replace(scenario, contents=contents), replace(settings, objective="independent"))
