"""The controller's settings, and their flags. The testbed has the same ones and passes them on."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, get_args

import click

from ndnweave.control.flow import Coding
from ndnweave.control.lost import KEEP_SECONDS
from ndnweave.errors import BadInput
from ndnweave.plugins import with_parameters
from ndnweave.scenario.model import Scenario

SOLVERS = ("lp", "nccm", "exact")
OBJECTIVES = ("shared", "independent", "congestion")

OwnSolver = Callable[[Scenario], Mapping[str, Mapping[str, int]]]
"""From a scenario to the chunks of each content at each router."""
Solver = str | OwnSolver
"""One of `SOLVERS`, a function, or a Python file as FILE[:FUNCTION][:key=value]."""
F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Settings:
    """One field for each flag."""

    solver: Solver = SOLVERS[0]
    objective: str | None = None
    """None leaves it to the scenario: see `for_scenario`."""
    coding: Coding = "deterministic"
    time_limit: float = 60.0
    routes_only: bool = False
    plan_only: bool = False
    cold: bool = False
    period: float = 10.0
    threshold: float | None = None
    keep: float = KEEP_SECONDS
    fill_rate: float = 10.0
    hedge_after: float | None = None

    def __post_init__(self) -> None:
        if not self.time_limit > 0:
            raise BadInput(f"the time limit must be positive, not {self.time_limit}")
        if not 0.1 <= self.period <= 1e6:
            raise BadInput(f"the period must be from 0.1 s to a million, not {self.period}")
        if not 0 <= self.keep < math.inf:
            raise BadInput(f"--keep must be 0 or more seconds, not {self.keep}")
        if not 0 < self.fill_rate < math.inf:
            raise BadInput(f"the fill rate must be positive, not {self.fill_rate}")
        if self.hedge_after is not None and not self.hedge_after > 0:
            raise BadInput(f"--hedge-after must be more than 0 seconds, not {self.hedge_after}")
        if not 0 <= (self.threshold or 0) < 1:
            raise BadInput(f"the threshold must be from 0 to below 1, not {self.threshold}")

    def for_scenario(self, scenario: Scenario) -> "Settings":
        """The paper's objective needs requesters that fetch together, which only a scenario's
        demand can promise. It has no rates, which `max_utilisation` needs."""
        usual = "shared" if scenario.demands and not scenario.max_utilisation else "independent"
        return replace(self, objective=self.objective or usual)

    def has_static_demand(self, scenario: Scenario) -> bool:
        """Whether plans are for the scenario's demand, and not for learned demand."""
        return bool(scenario.demands) and not self.cold

    def caches_planned_traffic(self, scenario: Scenario) -> bool:
        """Whether that is cached on the path too. Where it is not, cost equals the plan."""
        is_exact = self.has_static_demand(scenario) or self.objective == "shared"
        return not (is_exact or self.plan_only)

    def flags(self) -> list[str]:
        return [
            f"--{key.replace('_', '-')}" + ("" if value is True else f"={value}")
            for key, value in asdict(self).items()
            if value is not None and value is not False
        ]


def is_own(solver: Solver) -> bool:
    return solver not in SOLVERS


def solver_file(text: str) -> tuple[Path, str]:
    """The file, and the function's name if it is given."""
    file, _, name = (text, "", "") if os.path.isfile(text) else text.rpartition(":")
    if not os.path.isfile(file):
        raise BadInput(f"unknown solver {text!r}: no such file, nor one of {', '.join(SOLVERS)}")
    return Path(file), name


def checked_solver(solver: object) -> Solver:
    """A file gets its whole path, for daemons that run elsewhere."""
    if callable(solver) or (isinstance(solver, str) and solver in SOLVERS):
        return solver
    solver_file(with_parameters(str(solver))[0])
    return os.path.join(os.getcwd(), str(solver))


_FLAGS: dict[str, dict[str, Any]] = {
    "solver": {
        "metavar": f"[{'|'.join(SOLVERS)}|FILE]",
        "callback": lambda context, flag, given: checked_solver(given),
        "help": "A Python file has a function from the scenario to a placement.",
    },
    "objective": {
        "type": click.Choice(OBJECTIVES),
        "help": "[default: shared, or with no demand or max_utilisation independent]",
    },
    "coding": {"type": click.Choice(get_args(Coding))},
    "time_limit": {"metavar": "S", "help": "For each search for a placement; domains divide it."},
    "routes_only": {"is_flag": True, "help": "Plan nothing: only route, and cache on the path."},
    "plan_only": {"is_flag": True, "help": "Cache nothing on the path."},
    "cold": {"is_flag": True, "help": "Ignore the scenario's demand, and learn it."},
    "period": {"metavar": "S", "help": "Between the routers' reports of requests."},
    "keep": {"metavar": "S", "help": "For which caches serve a content that has lost its servers."},
    "fill_rate": {"metavar": "MB/S", "help": "At which each router may fetch protected rows."},
    "hedge_after": {
        "type": float,
        "metavar": "S",
        "help": "When a row is asked of a second holder; inf for never.  [default: learned]",
    },
    "threshold": {
        "type": float,
        "metavar": "SHARE",
        "help": "Of all requests, for a content to be popular at a router.",
    },
}


def option(*fields: str) -> Callable[[F], F]:
    """Add the flags for these fields of `Settings`, or for all of them."""

    def decorate(command: F) -> F:
        for name in reversed(fields or tuple(_FLAGS)):
            flag, default = f"--{name.replace('_', '-')}", getattr(Settings, name)
            add = click.option(flag, default=default, show_default=bool(default), **_FLAGS[name])
            command = add(command)
        return command

    return decorate
