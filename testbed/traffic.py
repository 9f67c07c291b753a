"""What links carried between two readings of the routers' face counters."""

from collections import Counter
from collections.abc import Mapping

from ndnweave.coding.layout import Layout
from ndnweave.control.messages import Placement, Status

Link = tuple[str, str]


class Traffic:
    def __init__(self, before: Mapping[str, Status], after: Mapping[str, Status]) -> None:
        self.wire: Counter[Link] = Counter()
        self.payload: Counter[Link] = Counter()
        self.by_purpose: dict[str, Counter[Link]] = {}
        for sign, statuses in ((1, after), (-1, before)):
            for router, status in statuses.items():
                for face in status.faces:
                    if face.neighbour is None:
                        continue
                    link = router, face.neighbour
                    self.wire[link] += sign * face.counters["out_bytes"]
                    for purpose, size in face.payload.items():
                        self.payload[link] += sign * size
                        self.by_purpose.setdefault(purpose, Counter())[link] += sign * size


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
