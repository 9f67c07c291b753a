"""The live view: a read-only page of routers, caches, link traffic and the plan."""

import asyncio
import json
import time
from collections import Counter
from importlib.resources import files
from itertools import islice
from typing import TYPE_CHECKING, Any

from ndnweave.control.messages import ControllerPresence
from ndnweave.control.observer import Observer
from ndnweave.controller.figures.layout import Point, positions
from ndnweave.scenario.model import Scenario

if TYPE_CHECKING:
    from ndnweave.daemon.web import Page, Reader

_FRESH_SECONDS, _POLL_SECONDS = 0.5, 1.0
"""For which viewers share one poll, and for which a poll waits: the page asks each second."""
_LISTED_CONTENTS = 200
"""So that the page stays small."""


class View:
    """The pages of the live view. Routers are polled only while someone is looking."""

    def __init__(self, scenario: Scenario, observer: Observer) -> None:
        self._scenario, self._observer = scenario, observer
        self._places: dict[str, Point] = {}
        self._one_poll = asyncio.Lock()
        self._latest, self._polled = dict[str, Any](), 0.0

    def follow(self, scenario: Scenario) -> None:
        self._scenario, self._places = scenario, {}

    def pages(self) -> dict[str, "Page"]:
        def static(name: str, media_type: str) -> "Page":
            async def page(reader: "Reader") -> tuple[str, bytes]:
                return media_type, files(__package__).joinpath(name).read_bytes()

            return page

        return {
            "/": static("view.html", "text/html"),
            "/view.js": static("view.js", "text/javascript"),
            "/state.json": self._state,
        }

    async def _state(self, reader: "Reader") -> tuple[str, bytes]:
        async with self._one_poll:
            scenario = self._scenario
            places = self._places or await asyncio.to_thread(positions, scenario)
            self._places = places if scenario is self._scenario else {}
            if time.monotonic() > self._polled + _FRESH_SECONDS:
                self._latest = await self._read(scenario, places)
                self._polled = time.monotonic()
        state = self._latest
        seen = (row for row in state["contents"] if reader.sees(row[0]))
        state = state | {"contents": list(islice(seen, _LISTED_CONTENTS))}
        if reader.clearance and state["scenario_error"]:  # it may quote a private name
            state["scenario_error"] = "The scenario has a mistake, which `ndnweave status` names."
        return "application/json", json.dumps(state | {"private": bool(reader.clearance)}).encode()

    async def _read(self, scenario: Scenario, places: dict[str, Point]) -> dict[str, Any]:
        statuses, placement = await self._observer.poll(_POLL_SECONDS), self._observer.placement
        faces = {(name, face.neighbour): face for name, s in statuses.items() for face in s.faces}
        contents = placement.contents if placement else {}
        controller = self._observer.controller or ControllerPresence(session=0)
        losses, homes = self._observer.losses(), {s.router for s in controller.servers.values()}
        placed = {name: list(c.placement.items()) for name, c in contents.items() if c.placement}
        shown = list(dict.fromkeys((*sorted(losses, key=losses.__getitem__), *placed)))
        alive = {domain for domain, presence in self._observer.domains.items() if presence.alive}
        planned: Counter[frozenset[str]] = Counter()
        for content in contents.values():
            for load in content.links:
                planned[frozenset((load.sender, load.receiver))] += load.chunks
        return {
            "time": time.monotonic(),
            "broker": self._observer.connected,
            "domains": [[domain, domain in alive] for domain in scenario.domains],
            "scenario_error": controller.scenario_error,
            "plan": placement and placement.model_dump(exclude={"contents"}),
            "contents": [[n, placed.get(n, []), losses.get(n)] for n in shown],
            "routers": [
                {
                    "name": router.name,
                    "at": places[router.name],
                    "alive": (status := statuses.get(router.name)) is not None,
                    "domain": router.domain,
                    "serves": router.name in homes,
                    "capacity": router.cache,
                    "cached_bytes": status.cached_bytes if status else 0,
                    "unplanned_bytes": status.unplanned_bytes if status else 0,
                    "hit_ratio": status.hit_ratio if status else 0,
                    "chunks": status.cached_chunks if status else 0,
                    "pending": status.pending_interests if status else 0,
                }
                for router in scenario.routers
            ],
            "links": [
                {
                    "ends": link.ends,
                    "planned": planned[frozenset(link.ends)],
                    "up": all(face and face.up for face in sides),
                    "bytes": sum(sum(face.payload.values()) for face in sides if face),
                }
                for link in scenario.links
                for sides in [[faces.get(link.ends), faces.get(link.ends[::-1])]]
            ],
        }
