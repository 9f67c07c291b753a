"""The controller's settings, and their flags. The testbed has the same ones and passes them on."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, TypeVar, get_args

import click

from ndnweave.control.flow import Coding
from ndnweave.errors import BadInput

SOLVERS = ("lp", "nccm", "exact")
OBJECTIVES = ("shared", "independent")

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Settings:
    solver: str = SOLVERS[0]
    objective: str = OBJECTIVES[0]
    coding: Coding = "deterministic"
    time_limit: float = 60.0
    cold: bool = False
    period: float = 10.0
    threshold: float | None = None

    def __post_init__(self) -> None:
        if not self.time_limit > 0:
            raise BadInput(f"the time limit must be positive, not {self.time_limit}")
        if not 0.1 <= self.period <= 1e6:
            raise BadInput(f"the period must be from 0.1 s to a million, not {self.period}")
        if not 0 <= (self.threshold or 0) < 1:
            raise BadInput(f"the threshold must be from 0 to below 1, not {self.threshold}")

    def flags(self) -> list[str]:
        return [
            f"--{key.replace('_', '-')}" + ("" if value is True else f"={value}")
            for key, value in asdict(self).items()
            if value is not None and value is not False
        ]


def _option(flag: str, **how: Any) -> Callable[[F], F]:
    default = getattr(Settings, flag[2:].replace("-", "_"))
    return click.option(flag, default=default, show_default=bool(default), **how)


def solver_options(command: F) -> F:
    command = _option("--objective", type=click.Choice(OBJECTIVES))(command)
    return _option("--solver", type=click.Choice(SOLVERS))(command)


def settings_options(*, learning: bool) -> Callable[[F], F]:
    """Add a flag for each field of `Settings`; with `learning`, for those about demand too."""
    options: list[Callable[[F], F]] = [
        solver_options,
        _option("--coding", type=click.Choice(get_args(Coding))),
        _option("--time-limit", metavar="S", help="For each search for a placement."),
    ]
    if learning:
        options += [
            _option("--cold", is_flag=True, help="Ignore the scenario's demand, and learn it."),
            _option("--period", metavar="S", help="Between the routers' reports of requests."),
            _option(
                "--threshold",
                type=float,
                metavar="SHARE",
                help="Of all requests, for a content to be popular at a router.  "
                "[default: 0.05 / routers; 0 for independent]",
            ),
        ]

    def decorate(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate
