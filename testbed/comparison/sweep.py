"""What `--set` and `--sweep` change: keys of the scenario, flags, and strategies' parameters."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

from ndnweave.errors import BadInput
from ndnweave.plugins import value_of
from ndnweave.scenario.schema import ScenarioFile
from ndnweave.testbed.comparison.flags import Flags, assignment, full_key
from ndnweave.testbed.comparison.strategies import Strategy

_MOST_POINTS = 1_000
"""Every point's case is made, and held in memory, before the first one runs."""
_FLAGS = "period", "rate", "speed", "threshold"

Axes = dict[str, dict[str, Any]]
"""For each swept key, its values by their labels."""


class Point(NamedTuple):
    """One comparison's setting."""

    flags: Flags
    strategies: list[Strategy]
    changes: dict[str, Any]
    """Of the scenario."""


def axes_of(sweep: Iterable[str] | Mapping[str, Iterable[Any]]) -> Axes:
    """From `KEY=A,B`, where commas in brackets do not split; or from a program's mapping."""
    axes: Axes = {}
    for each in [sweep] if isinstance(sweep, str) else sweep:
        if isinstance(sweep, Mapping):
            key, values = full_key(each), sweep[each]
        else:
            key, values = assignment(each, "--sweep")
        if key in axes:
            raise BadInput(f"--sweep has the key {key!r} twice")
        if isinstance(values, str):
            texts = map(str.strip, re.findall(r"(?:\[[^\]]*\]|\{[^}]*\}|[^,])+", values))
            axes[key] = {text: value_of(text) for text in texts}
        elif isinstance(values, Iterable):
            axes[key] = _labelled(list(values))
        else:
            raise BadInput(f"the sweep of {key} needs a list of values, not {values!r}")
    if not 0 < (count := math.prod(map(len, axes.values()))) <= _MOST_POINTS:
        raise BadInput(f"the sweep has {count:,} points, and must have 1 to {_MOST_POINTS:,}")
    return axes


def _labelled(values: Sequence[Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for at, value in enumerate(values, 1):
        value = value.item() if isinstance(value, Real) and hasattr(value, "item") else value
        label = f"{value:.10g}" if isinstance(value, float) else str(value)
        found[label if found.get(label, value) == value else f"{label} ({at})"] = value
    return found


def labels_of(axes: Axes) -> list[dict[str, str]]:
    """Every combination, with the first key changing fastest."""
    combinations = product(*reversed(axes.values()))
    return [dict(zip(axes, reversed(each), strict=True)) for each in combinations]


def point_at(flags: Flags, strategies: list[Strategy], values: Mapping[str, Any]) -> Point:
    changes = {}
    for key, value in (flags.fixed | dict(values)).items():
        if key in _FLAGS:
            flags = replace(flags, **{key: value})
        elif _is_of_scenario(key):
            changes[key] = value
        elif any(tuned := [strategy.tuned(key, value) for strategy in strategies]):
            strategies = [new or old for new, old in zip(tuned, strategies, strict=True)]
        else:
            raise BadInput(
                f"unknown key {key!r}: it is no key of a scenario, none of {', '.join(_FLAGS)}, "
                "and no parameter of a class or a function among the strategies"
            )
    return Point(flags, strategies, changes)


def hidden_parameters(keys: Iterable[str], strategies: Sequence[Strategy]) -> Iterator[str]:
    """A note for each strategy's parameter that has the name of a flag or of a scenario's key."""
    for key in (key for key in keys if key in _FLAGS or _is_of_scenario(key)):
        for part in (part for each in strategies for part in each.parts if part.takes(key)):
            yield f"{key} is the whole run's; the parameter of {part.name} is {part.name}.{key}"


def _is_of_scenario(key: str) -> bool:
    return key.partition(".")[0] in ScenarioFile.model_fields
