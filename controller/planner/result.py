"""One content's part of a plan: whole chunks in caches and on links."""

from dataclasses import dataclass, field

Loads = dict[tuple[str, str], int]
"""Chunks on each directed link."""


@dataclass(frozen=True)
class ContentPlan:
    """Contents that are delivered alike share their dictionaries, so do not change them."""

    cost: float
    """Under the `independent` objective, each requester's cost times its rate."""
    placement: dict[str, int]
    """Cached chunks. The servers' own copies are not listed."""
    links: Loads
    """When each requester fetches once."""
    flows: dict[str, Loads]
    """What each requester draws over each link."""
    draws: dict[str, dict[str, int]] = field(default_factory=dict)
    """The chunks that each requester takes from each holder, servers included."""
