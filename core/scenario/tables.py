"""A scenario's keys as a program gives them: a dict, or a networkx graph."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ndnweave.errors import BadInput
from ndnweave.scenario.schema import ScenarioFile


def is_graph(value: object) -> bool:
    """Without importing networkx, which is slow."""
    return hasattr(value, "is_directed") and hasattr(value, "edges")


def tables_of(source: object) -> dict[str, Any]:
    """A copy, with the types that a file gives. A graph may have the other keys as attributes."""
    source = {"topology": source} if is_graph(source) else source
    if not isinstance(source, Mapping):
        kinds = "a path, a built-in name, a dict or a networkx graph"
        raise BadInput(f"a scenario is {kinds}, not {type(source).__name__}")
    keys = source["topology"].graph.items() if is_graph(source.get("topology")) else ()
    given = {key: value for key, value in keys if key in ScenarioFile.model_fields}
    tables: dict[str, Any] = plain({**given, **source})
    return tables


def plain(value: Any) -> Any:
    if is_graph(value):
        from ndnweave.scenario.topology.formats.graphml import from_networkx

        return from_networkx(value)
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
