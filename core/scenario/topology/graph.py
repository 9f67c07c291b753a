"""The plain form that every topology is read into."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ndnweave.errors import BadInput
from ndnweave.scenario.sheet import Row
from ndnweave.scenario.text import read_text
from ndnweave.scenario.warnings import Warnings

Attributes = dict[str, Any]


@dataclass
class Graph:
    """Nodes and edges with their attributes, as a topology file has them."""

    nodes: dict[Any, Attributes] = field(default_factory=dict)
    edges: list[tuple[Any, Any, Row]] = field(default_factory=list)
    switches: set[Any] = field(default_factory=set)
    directed: bool = False
    """Whether a link that works in both directions is listed twice."""
    units: dict[str, str] = field(default_factory=dict)
    """For "delay" and "bandwidth", if the file says what bare numbers are."""
    traffic: list[tuple[Any, Any, float]] = field(default_factory=list)
    """The demand matrix: from which node, to which, and how much."""
    redundant: set[str] = field(default_factory=set)
    """Attributes, in lower case, that only repeat what others say."""

    def add_node(self, name: str, attributes: Attributes, place: str) -> None:
        if name in self.nodes:
            raise BadInput(f"{place}: the name {name!r} is used twice")
        self.nodes[name] = attributes

    def known(self, name: str, place: str) -> str:
        if name not in self.nodes:
            raise BadInput(f"{place}: unknown node {name!r}")
        return name


@dataclass(frozen=True)
class TopologySource:
    """A topology file."""

    path: Path
    text: str
    warnings: Warnings
    encoding: str | None

    @classmethod
    def open(cls, path: Path, warnings: Warnings, encoding: str | None) -> "TopologySource":
        return cls(path, read_text(path, warnings, encoding), warnings, encoding)

    def lines(self, comment: str = "#") -> Iterator[tuple[str, list[str]]]:
        """The place and the words of each line that has any. A comment starts a word."""
        start = re.compile(rf"(?:^|\s)[{comment}]")
        for number, line in enumerate(self.text.split("\n"), 1):
            if words := start.split(line, maxsplit=1)[0].split():
                yield f"{self.path}: line {number}", words


def as_row(attributes: Attributes, place: str = "") -> Row:
    """A link with no place is known by its ends."""
    cells = {key.lower(): str(value).strip() for key, value in attributes.items()}
    return Row(place, cells, False, {key.lower(): key for key in attributes})
