"""What must hold of a scenario before a controller starts on it."""

import numpy as np

from ndnweave.controller.options import Settings
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solve import check_protects, check_size
from ndnweave.errors import BadInput
from ndnweave.scenario.model import Scenario


def check_plannable(scenario: Scenario, settings: Settings) -> None:
    problem = Problem(scenario, str(settings.objective))
    if not settings.cold:
        check_size(problem, settings.solver)
    if settings.routes_only or (scenario.protect is None and not (problem.protect >= 0).any()):
        return
    check_protects(settings.solver)
    if settings.coding != "deterministic":
        raise BadInput("only --coding deterministic can promise that any m rows restore a content")
    nothing = np.zeros((len(problem.names), len(problem.routers)), np.int64)
    if not problem.stock.protects(problem.stock.healed(nothing)):
        raise BadInput(problem.stock.shortage())
