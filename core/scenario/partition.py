"""Cuts a topology into domains of about equal size."""

from collections import deque
from collections.abc import Iterable, Sequence


def partition(
    routers: Sequence[str], links: Iterable[tuple[str, str]], count: int
) -> dict[str, str]:
    """Each router's domain, d1 and up. Domains grow in turn from routers that are far apart."""
    neighbours: dict[str, list[str]] = {router: [] for router in routers}
    for one, other in links:
        neighbours[one].append(other)
        neighbours[other].append(one)

    def by_hops(starts: Sequence[str]) -> list[str]:
        found = dict.fromkeys(starts)
        waiting = deque(starts)
        while waiting:
            fresh = [peer for peer in neighbours[waiting.popleft()] if peer not in found]
            found |= dict.fromkeys(fresh)
            waiting += fresh
        return [*found, *(router for router in routers if router not in found)]

    seeds = [by_hops(routers[:1])[-1]]
    while len(seeds) < count:
        seeds.append(by_hops(seeds)[-1])
    domains = {seed: f"d{number}" for number, seed in enumerate(seeds, 1)}
    nearest = {domain: iter(by_hops([seed])) for seed, domain in domains.items()}
    while len(domains) < len(routers):
        for domain, candidates in nearest.items():
            if router := next((router for router in candidates if router not in domains), None):
                domains[router] = domain
    return domains
