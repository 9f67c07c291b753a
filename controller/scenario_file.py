"""A controller's scenario file. It is checked at the start, and again whenever it changes."""

import logging
import os

import numpy as np

from ndnweave.controller.options import Settings, is_own
from ndnweave.controller.planner import own
from ndnweave.controller.planner.cuts import cut_warning
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solve import check_limits, check_protects, check_size, plan
from ndnweave.errors import BadInput
from ndnweave.scenario.model import Scenario
from ndnweave.scenario.reader import load_scenario

_CHECK_SECONDS = 10.0
"""For a proof that the demand does not fit the links. Without one, the plan warns."""

log = logging.getLogger(__name__)


class ScenarioFile:
    """The last good scenario, and what is wrong with the file if it is not that."""

    def __init__(self, label: str, settings: Settings, domain: str | None) -> None:
        self._label, self.domain = label, domain
        self._read = self._seen = self._signature()
        self.scenario = load_scenario(label)
        self.settings = settings.for_scenario(self.scenario)
        self.error: str | None = None
        if not self.scenario.has_domain(domain):
            known = self.scenario.domains
            cause = f"give --domain, one of {', '.join(known)}" if known else "leave out --domain"
            raise BadInput(f"{label} has {len(known) or 'no'} domains: {cause}")
        self._check(self.scenario)

    def has_changed(self) -> bool:
        """And is the same as at the last call, since an editor may be half-way through it."""
        before, self._seen = self._seen, self._signature()
        return self._read != self._seen == before

    def read_again(self) -> bool:
        """Says whether there is a new scenario. After a mistake, the last good one stays."""
        self._read, before = self._seen, self.scenario
        try:
            self._check(scenario := load_scenario(self._label))
        except BadInput as error:
            self.error = str(error)
            log.error("keeping the last good scenario: %s", error)
            return False
        self.scenario, self.error = scenario, None
        log.info("%s has changed", self._label)
        return scenario != before

    def _signature(self) -> object:
        try:
            found = os.stat(self._label)
        except (OSError, ValueError):
            return None
        return found.st_ino, found.st_size, found.st_mtime_ns

    def _check(self, scenario: Scenario) -> None:
        domains, settings = scenario.domains, self.settings
        scenario.check_runnable()
        if is_own(settings.solver):
            own.loaded(settings.solver)
        if not settings.routes_only:
            check_limits(scenario, str(settings.objective), settings.solver)
        problem = Problem(scenario, str(settings.objective))
        if not (settings.cold or domains):
            check_size(problem, settings.solver)
            if is_own(settings.solver) and scenario.demands:
                own.place(settings.solver, problem)
        if scenario.max_utilisation and not (settings.cold or settings.routes_only):
            plan(scenario, time_limit=min(settings.time_limit, _CHECK_SECONDS))
        if settings.routes_only or (scenario.protect is None and not (problem.protect >= 0).any()):
            return
        check_protects(settings.solver)
        if settings.coding != "deterministic":
            promise = "that any m rows restore a content"
            raise BadInput(f"only --coding deterministic can promise {promise}")
        nothing = np.zeros((len(problem.names), len(problem.routers)), np.int64)
        if not problem.stock.protects(problem.stock.healed(nothing)):
            raise BadInput(problem.stock.shortage())
        if warning := cut_warning(scenario):
            log.warning("%s", warning)
