"""A plan: whole chunks in caches and on links."""

from dataclasses import dataclass
from typing import Any

Loads = dict[tuple[str, str], int]
"""Chunks on each directed link."""


@dataclass(frozen=True)
class ContentPlan:
    cost: float
    """Under the `independent` objective, each requester's cost times its rate."""
    placement: dict[str, int]
    """Cached chunks. The servers' own copies are not listed."""
    links: Loads
    """When each requester fetches once."""
    flows: dict[str, Loads]
    """What each requester draws over each link."""


@dataclass(frozen=True)
class Plan:
    solver: str
    objective: str
    cost: float
    lower_bound: float
    seconds: float
    contents: dict[str, ContentPlan]

    @property
    def gap(self) -> float:
        """The most by which the cost can exceed the best, as a share of the bound."""
        if self.cost <= self.lower_bound:
            return 0.0
        return self.cost / self.lower_bound - 1 if self.lower_bound else float("inf")

    def to_json(self) -> dict[str, Any]:
        """What `ndnweave plan --json` prints."""
        return {
            "solver": self.solver,
            "objective": self.objective,
            "cost": round(self.cost, 9),
            "lower_bound": round(self.lower_bound, 9),
            "seconds": round(self.seconds, 3),
            "contents": {
                name: {
                    "placement": content.placement,
                    "links": [
                        {"from": tail, "to": head, "chunks": chunks}
                        for (tail, head), chunks in content.links.items()
                    ],
                }
                for name, content in self.contents.items()
            },
        }
