"""Planned and coded as in the paper, which knows of demand only whether it is popular."""

from dataclasses import replace

from ndnweave.controller.options import Settings
from ndnweave.scenario.model import Scenario
from ndnweave.testbed.experiments.strategies import Setup


def prepare(scenario: Scenario, settings: Settings) -> Setup:
    """Without a threshold, the popular contents are the most wanted that fill half the caches."""
    total = sum(demand.rate for demand in scenario.demands)
    least = (settings.threshold or 0) * total
    if settings.threshold is None:
        room = sum(router.cache for router in scenario.routers) / 2
        unseen = {content.name: content.size for content in scenario.contents}
        for demand in sorted(scenario.demands, key=lambda demand: -demand.rate):
            least = demand.rate
            if (room := room - unseen.pop(demand.content, 0)) <= 0:
                break
    popular = tuple(demand for demand in scenario.demands if demand.rate >= least)
    return Setup(replace(scenario, demands=popular), replace(settings, objective="shared"))
