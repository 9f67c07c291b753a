"""What a network carried between two readings of its routers' counters."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

from ndnweave.coding.layout import Layout
from ndnweave.control.messages import Placement, Status

Link = tuple[str, str]
KINDS = ("delivery", "fill", "repair", "manifests", "headers", "lookups", "interests")
"""They sum to the bytes on the wire. The first three are payload."""


class Traffic:
    """The bytes that links, caches and servers carried between two readings of the counters."""

    def __init__(self, before: Mapping[Any, Status], after: Mapping[Any, Status]) -> None:
        """A reading has a status for each run of each router, since a restart clears counters."""
        self.wire: Counter[Link] = Counter()
        self.payload: Counter[Link] = Counter()
        self.by_kind: dict[str, Counter[Link]] = defaultdict(Counter)
        self.hits: Counter[str] = Counter()
        """Payload that each router's cache gave."""
        self.origin_bytes = self.mqtt_bytes = 0
        for sign, statuses in ((1, after), (-1, before)):
            for status in statuses.values():
                self.origin_bytes += sign * status.origin_bytes
                self.hits[status.router] += sign * status.hit_bytes
                self.mqtt_bytes += sign * status.mqtt_bytes
                for face in status.faces:
                    if face.neighbour is not None:
                        link = status.router, face.neighbour
                        self._add(link, face.counters, face.payload, sign)

    def _add(self, link: Link, counters: dict[str, int], sent: dict[str, int], sign: int) -> None:
        payload, plain = sum(sent.values()), counters["out_plain_bytes"]
        lookups = counters.get("out_lookup_bytes", 0)  # which a released router does not count
        self.wire[link] += sign * counters["out_bytes"]
        self.payload[link] += sign * payload
        sizes = (
            sent.get("planned", 0) + sent.get("direct", 0),
            sent.get("fill", 0),
            sent.get("repair", 0),
            plain,
            counters["out_coded_bytes"] - payload,
            lookups,
            counters["out_bytes"] - counters["out_coded_bytes"] - plain - lookups,
        )
        for kind, size in zip(KINDS, sizes, strict=True):
            self.by_kind[kind][link] += sign * size

    def cost(self, costs: Mapping[Link, float]) -> float:
        """Of the payload, and of the lookups that found it."""
        return cost_of(self.payload, costs) + cost_of(self.by_kind["lookups"], costs)

    def accounts(self, costs: Mapping[Link, float]) -> dict[str, dict[str, float | None]]:
        """Bytes and cost of each kind. MQTT crosses no link of the scenario, so it has no cost."""
        accounts: dict[str, dict[str, float | None]] = {
            kind: {"bytes": self.by_kind[kind].total(), "cost": cost_of(self.by_kind[kind], costs)}
            for kind in KINDS
        }
        return accounts | {"mqtt": {"bytes": self.mqtt_bytes, "cost": None}}

    def links(
        self, costs: Mapping[Link, float], planned: Mapping[Link, int] | None
    ) -> list[dict[str, Any]]:
        return [
            {"from": link[0], "to": link[1], "cost": cost}
            | ({} if planned is None else {"planned_bytes": planned.get(link, 0)})
            | {"payload_bytes": self.payload[link], "wire_bytes": self.wire[link]}
            for link, cost in costs.items()
        ]


def planned_bytes(placement: Placement | None) -> Counter[Link]:
    """The payload that one round of fetches should put on each link."""
    planned: Counter[Link] = Counter()
    for content in placement.contents.values() if placement else ():
        chunk = Layout(content.size, content.chunks).chunk_bytes
        for load in content.links:
            planned[load.sender, load.receiver] += load.chunks * chunk
    return planned


def cost_of(loads: Mapping[Link, int], costs: Mapping[Link, float]) -> float:
    """Link cost times megabytes."""
    return round(sum(costs[link] * size for link, size in loads.items()) / 1e6, 9)
