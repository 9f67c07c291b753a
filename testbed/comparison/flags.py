"""The flags of `simulate` and `testbed compare`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar, get_args

import click

from ndnweave.control.flow import Coding
from ndnweave.controller.options import Solver, option
from ndnweave.errors import BadInput
from ndnweave.plugins import value_of
from ndnweave.scenario.reader import Source
from ndnweave.testbed.comparison.strategies import Choices
from ndnweave.testbed.flags import out_option
from ndnweave.testbed.traces.flags import trace_options

KINDS = ("poisson", "shift", "flash")
_SHORT_KEYS = {"zipf": "demand.zipf", "count": "catalogue.count", "size": "catalogue.size"}

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Flags:
    """The checked values of the flags that `simulate` and `testbed compare` share."""

    scenario: Source
    out: Path
    strategies: Choices
    changes: tuple[str, ...] | Mapping[str, Any]
    requests: int | None
    warm_up: int | None
    kind: str | None
    rate: float | None
    trace: Path | None
    trace_format: str | None
    trace_columns: str | None
    time_unit: str | None
    date_order: str | None
    servers: str | Sequence[str]
    speed: float
    seed: int
    repeats: int
    period: float | None
    cold: bool
    threshold: float | None
    solver: Solver
    coding: Any
    time_limit: float

    def __post_init__(self) -> None:
        for key, least in (("requests", 1), ("warm_up", 0), ("repeats", 1), ("seed", -math.inf)):
            value = getattr(self, key)
            is_open = value is None and key in ("requests", "warm_up")
            if not (is_open or (isinstance(value, Integral) and int(value) >= least)):
                floor = f" of at least {least}" * (least >= 0)
                raise BadInput(f"{key} must be a whole number{floor}, not {value!r}")
        for value, choices in ((self.kind or KINDS[0], KINDS), (self.coding, get_args(Coding))):
            if value not in choices:
                raise BadInput(f"{value!r} is not one of {', '.join(choices)}")
        for key in ("rate", "speed", "period", "threshold", "time_limit"):
            if isinstance(value := getattr(self, key), bool) or not isinstance(value, Real | None):
                raise BadInput(f"the {key} must be a number, not {value!r}")
        if not all(0 < v < math.inf for v in (1 if self.rate is None else self.rate, self.speed)):
            raise BadInput("--rate and --speed must be positive")
        if self.trace and self.kind:
            raise BadInput("a trace brings its own requests, so leave out --workload")
        for flag in ("trace_format", "trace_columns", "time_unit", "date_order", "servers"):
            if getattr(self, flag) and not self.trace:
                raise BadInput(f"--{flag.replace('_', '-')} goes with --trace")

    @property
    def seeds(self) -> range:
        return range(self.seed, self.seed + self.repeats)

    @property
    def fixed(self) -> dict[str, Any]:
        if isinstance(self.changes, Mapping):
            return {full_key(key): value for key, value in self.changes.items()}
        return {key: value_of(text) for key, text in (assignment(c, "--set") for c in self.changes)}


def assignment(text: str, flag: str) -> tuple[str, str]:
    key, is_assigned, value = map(str.strip, text.partition("="))
    if not (key and is_assigned and value):
        raise BadInput(f"{flag} takes KEY=VALUE, as in cache=5%, not {text!r}")
    return full_key(key), value


def full_key(key: str) -> str:
    return _SHORT_KEYS.get(key, key)


def comparison_options(strategies: str, requests: str) -> Callable[[F], F]:
    """With the defaults of those two flags. The command gets the fields of `Flags`."""
    count = click.IntRange(1, 10**10)
    options: list[Callable[[Any], Any]] = [
        click.argument("scenario"),
        out_option,
        click.option(
            "--strategies",
            metavar="A,B",
            default=strategies,
            show_default=True,
            help="Names or Python files, which combine as in nrr+lcd+lfu or probcache:window=5.",
        ),
        click.option(
            "--set",
            "changes",
            metavar="KEY=VALUE",
            multiple=True,
            help="Change a key of the scenario, such as cache or demand.zipf; a strategy's "
            "parameter; or the period, rate, speed or threshold. May be repeated.",
        ),
        click.option(
            "--requests",
            type=count,
            help=f"To measure.  [default: {requests}; of a trace, the rest]",
        ),
        click.option(
            "--warm-up",
            type=click.IntRange(0, count.max),
            help="Requests before those.  [default: as many; of a trace, a third]",
        ),
        click.option("--workload", "kind", type=click.Choice(KINDS), help="[default: poisson]"),
        click.option(
            "--rate",
            type=float,
            help="Requests for each second.  [default: by content size, or a trace's own times]",
        ),
        click.option("--trace", metavar="FILE", type=click.Path(path_type=Path), help="Replay it."),
        trace_options,
        click.option(
            "--servers",
            metavar="A,B",
            default="",
            help="Each of a trace's own contents is served at one of these routers.",
        ),
        click.option("--speed", default=1.0, help="Replay a trace this many times as fast."),
        click.option("--seed", default=1, show_default=True),
        click.option(
            "--repeats", type=click.IntRange(1), default=1, help="Seeds, for confidence intervals."
        ),
        click.option(
            "--period", metavar="S", type=float, help="For learning.  [default: warm-up / 10]"
        ),
        option("cold", "threshold", "solver", "coding", "time_limit"),
    ]

    def decorate(command: F) -> F:
        for each in reversed(options):
            command = each(command)
        return command

    return decorate
