"""The contents of an experiment, in arrays, since a trace may have millions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ndnweave.coding.layout import default_chunks
from ndnweave.errors import BadInput
from ndnweave.scenario.model import Content, Scenario
from ndnweave.scenario.resolve import known_router
from ndnweave.wire import names

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]
DEFAULT_SIZE = 8_000
"""For contents that nothing gives a size: one symbol, and so one packet."""


@dataclass(frozen=True)
class ContentArrays:
    """The contents of an experiment, as one array for each attribute."""

    listed: Sequence[Content]
    """The scenario's own come first. The rest are a trace's."""
    sizes: Integers
    chunks: Integers
    homes: Integers
    """For each content, its index in `server_sets`."""
    server_sets: Sequence[tuple[str, ...]]

    @classmethod
    def of(cls, contents: Sequence[Content]) -> "ContentArrays":
        sets: dict[tuple[str, ...], int] = {}
        rows = [(c.size, c.layout.chunks, sets.setdefault(c.servers, len(sets))) for c in contents]
        sizes, chunks, homes = np.array(rows, np.int64).reshape(-1, 3).T.copy()
        return cls(contents, sizes, chunks, homes, list(sets))

    def content(self, index: int) -> Content:
        if index < len(self.listed):
            return self.listed[index]
        # Under a prefix for its servers, as in a real network, so that routes stay few.
        name = f"/trace/{self.homes[index]}/{index}"
        return Content(name, self.servers(index), int(self.sizes[index]))

    def servers(self, index: int) -> tuple[str, ...]:
        return self.server_sets[int(self.homes[index])]

    def chunk_bytes(self, index: int) -> int:
        return -(-int(self.sizes[index]) // int(self.chunks[index]))

    def payloads(self, contents: Integers) -> Integers:
        """What a fetch moves: m chunks, the last of which is padded."""
        chunks = self.chunks[contents]
        payloads: Integers = -(-self.sizes[contents] // chunks) * chunks
        return payloads


def with_trace(
    scenario: Scenario, ids: Sequence[str], sizes: Integers, servers: Sequence[str]
) -> tuple[Scenario, ContentArrays, Integers, list[str]]:
    """The scenario and catalogue under a trace, the index of each id, and what to tell the user.

    The scenario's contents stay if the trace names any of them. Its other ids are added.
    """
    index, notes = _matches(scenario, ids), []
    known, own = np.flatnonzero(index >= 0), np.flatnonzero(index < 0)
    contents = list(scenario.contents) if len(known) else []
    resized = [at for at in known.tolist() if sizes[at] not in (-1, contents[index[at]].size)]
    for at in resized:
        contents[index[at]] = replace(contents[index[at]], size=int(sizes[at]), file=None)
    if resized:
        notes.append(f"the trace's sizes replace the scenario's for {len(resized):,} contents")
    catalogue = ContentArrays.of(contents)
    if len(own):
        index[own] = len(contents) + np.arange(len(own))
        catalogue = _extended(catalogue, scenario, sizes[own], servers, notes)
    if scenario.contents and not contents:
        notes.append("the trace names none of the scenario's contents, so those are left out")
    total = int(catalogue.sizes.sum())
    routers = (replace(r, cache=round(r.share * total)) if r.share else r for r in scenario.routers)
    demands = scenario.demands if contents else ()
    changed = replace(scenario, routers=tuple(routers), contents=tuple(contents), demands=demands)
    return changed, catalogue, index, notes


def _matches(scenario: Scenario, ids: Sequence[str]) -> Integers:
    listed = {names.canonical(content.name): at for at, content in enumerate(scenario.contents)}

    def find(text: str) -> int:
        try:
            return listed.get(names.canonical(text), -1) if text.startswith(("/", "ndn:")) else -1
        except BadInput:
            return -1

    return np.fromiter(map(find, ids), np.int64, len(ids)) if listed else np.full(len(ids), -1)


def _extended(
    catalogue: ContentArrays,
    scenario: Scenario,
    sizes: Integers,
    servers: Sequence[str],
    notes: list[str],
) -> ContentArrays:
    routers = [router.name for router in scenario.routers]
    sets: list[tuple[str, ...]] = [(known_router(name, routers, "--servers"),) for name in servers]
    sets = sets or list(dict.fromkeys(content.servers for content in scenario.contents))
    sets = sets or [(name,) for name in routers]
    where = ", ".join(sets[0]) if len(sets) == 1 else f"one of {len(sets)} places, drawn at random"
    notes.append(f"the trace defines {len(sizes):,} contents; each is served at {where}")
    if unsized := int((sizes < 0).sum()):
        size = scenario.contents[0].size if scenario.contents else DEFAULT_SIZE
        sizes = np.where(sizes < 0, size, sizes)
        notes.append(f"{unsized:,} contents have no size in the trace, and get {size:,} bytes")
    distinct = np.unique(sizes)
    chunks = np.fromiter(map(default_chunks, distinct.tolist()), np.int64)
    homes = np.random.default_rng(0).integers(len(sets), size=len(sizes))
    return ContentArrays(
        catalogue.listed,
        np.concatenate([catalogue.sizes, sizes]),
        np.concatenate([catalogue.chunks, chunks[distinct.searchsorted(sizes)]]),
        np.concatenate([catalogue.homes, len(catalogue.server_sets) + homes]),
        [*catalogue.server_sets, *sets],
    )
