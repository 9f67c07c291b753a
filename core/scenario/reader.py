"""Reads a scenario file, and words what is wrong with one."""

import json
import os
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Union

from pydantic import ValidationError

from ndnweave.errors import BadInput
from ndnweave.scenario.model import Scenario
from ndnweave.scenario.resolve import resolve
from ndnweave.scenario.schema import ScenarioFile
from ndnweave.scenario.tables import plain, tables_of
from ndnweave.scenario.text import read_text
from ndnweave.scenario.warnings import log_once

if TYPE_CHECKING:
    from networkx import Graph

Source = Union[str, os.PathLike[str], Mapping[str, Any], "Graph", Scenario]
_BUILTIN = Path(__file__).with_name("builtin")
_FORMS = ("<text>", "<list>", "<classes>", "<graph>", "<other>")
_WORKLOAD = 'cache = "1%"', 'catalogue = { count = 200, size = "128kB" }', "demand = { zipf = 0.8 }"
_KINDS = {"model_type": "a table of keys", "list_type": "a list", "string_type": "text"}


def load_scenario(source: Source) -> Scenario:
    """Read a TOML or JSON scenario, a built-in one by name, a dict with the keys of a file, or a
    networkx graph.

    Raises `BadInput`, with the place and the cause, when the scenario is wrong. What was left
    out or guessed is logged, and is in the scenario's `warnings`.
    """
    return load_changed(source, {})


def load_changed(source: Source, changes: Mapping[str, Any]) -> Scenario:
    """As if it had these values. A key may have dots, as `demand.zipf` does."""
    if isinstance(source, Scenario):
        return _changed(source, changes) if changes else source
    if isinstance(source, str | os.PathLike):
        label = os.fspath(source)
        try:
            path, parsed = read_tables(label)
        except BadInput:
            _refuse_topology(label)
            raise
        folder, origin = path.absolute().parent, path.absolute()
    else:
        label, folder, parsed, origin = "scenario", Path.cwd(), tables_of(source), None
    try:
        for key, value in changes.items():
            _change(parsed, key, plain(value))
        scenario = resolve(ScenarioFile.model_validate(parsed), label, folder)
    except ValidationError as error:
        raise BadInput(f"{label}: {_describe(error)}") from None
    except (ValueError, RecursionError) as error:
        raise BadInput(f"{label}: {error}") from None
    for warning in scenario.warnings:
        log_once(label, warning)
    return replace(scenario, source=origin or parsed)


def _changed(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    def loaded(changes: Mapping[str, Any]) -> Scenario:
        return replace(load_changed(scenario.source, changes), name=scenario.name)

    if scenario.source is None or loaded({}) != scenario:
        cause = "is not as its file or dict now gives it; pass that instead"
        raise BadInput(f"{scenario.name}: cannot set {', '.join(changes)}: the scenario {cause}")
    return loaded(changes)


def read_tables(label: str) -> tuple[Path, Any]:
    """A scenario's file, and its keys as they stand there."""
    path = _locate(label)
    text = read_text(path)
    try:
        return path, _parse(text, path)
    except (ValueError, RecursionError) as error:
        raise BadInput(f"{label}: {error}") from None


def _refuse_topology(label: str) -> None:
    if label.lower().endswith((".toml", ".json")):
        return
    from ndnweave.scenario.topology.read import is_topology  # networkx is slow to import

    if is_topology(label):
        lines = f"topology = {json.dumps(label, ensure_ascii=False)}", *_WORKLOAD
        raise BadInput(
            f"{label}: this is a topology, not a scenario; to use it, give a .toml file with "
            f"the lines {', '.join(f'`{line}`' for line in lines)}"
        ) from None


def _change(table: Any, key: str, value: Any) -> None:
    """Under a list, such as the classes of a catalogue, every entry changes."""
    first, _, rest = key.partition(".")
    for entry in table if isinstance(table, list) else [table]:
        if not isinstance(entry, dict):
            raise ValueError(f"cannot set {key!r} in {entry!r:.60}, which is not a table of keys")
        if rest:
            _change(entry.setdefault(first, {}), rest, value)
        else:
            entry[first] = value


def _locate(label: str) -> Path:
    builtin = {path.stem: path for path in sorted(_BUILTIN.glob("*.toml"))}
    if label in builtin and not os.path.isfile(label):
        return builtin[label]
    if not os.path.exists(label):
        raise BadInput(f"{label}: no such file, nor a built-in scenario ({', '.join(builtin)})")
    return Path(label)


def _parse(text: str, path: Path) -> Any:
    if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
        return json.loads(text, object_pairs_hook=_without_repeats)
    return tomllib.loads(text)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} appears twice in one object")
        table[key] = value
    return table


def _describe(error: ValidationError) -> str:
    # A misspelt key also leaves a key missing, and the misspelling is the cause.
    first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    path = [step for step in first["loc"] if step not in _FORMS]
    if first["type"] == "extra_forbidden":
        cause = f"unknown key {path.pop()!r}"
    elif first["type"] == "missing":
        cause = f"the key {path.pop()!r} is missing"
    elif first["type"] == "value_error":
        cause = first["msg"].removeprefix("Value error, ")
    else:
        if first["type"] in _KINDS:
            cause = f"must be {_KINDS[first['type']]}"
        elif first["type"] == "greater_than_equal" and first["ctx"]["ge"] == 0:
            cause = "must not be negative"
        else:
            cause = first["msg"].removeprefix("Input ")
        cause += f" (found {first['input']!r:.60})"
    place = "".join(f" {step + 1}" if isinstance(step, int) else f", {step}" for step in path)
    return f"{place[2:]}: {cause}" if place else cause
