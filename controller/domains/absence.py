"""Planning around the routers whose controller is gone."""

from dataclasses import replace

from ndnweave.controller.placement.job import Job
from ndnweave.controller.state.topology import Topology
from ndnweave.controller.wiring.flows import Wiring


def around(job: Job, absent: frozenset[str]) -> Job:
    """Their flow entries cannot change. So a content that has some there stays as it is while that
    works, and the others are planned on the rest of the network."""
    links = {ends for link in job.topology.links for ends in (link.ends, link.ends[::-1])}
    alive = set(job.topology.routers)

    def stays(name: str, wiring: Wiring) -> bool:
        is_whole = wiring.flows.keys() <= alive and wiring.plan.links.keys() <= links
        is_current = job.catalogue.get(name) == wiring.listed
        return is_whole and is_current and not absent.isdisjoint(wiring.flows)

    kept = {n: w for n, w in (job.current.wirings if job.current else {}).items() if stays(n, w)}
    room = {router.name: router.cache for router in job.scenario.routers}
    for wiring in kept.values():
        for router, rows in wiring.plan.placement.items():
            room[router] = max(0, room[router] - rows * wiring.listed.chunk_bytes)
    catalogue = {
        name: replace(entry, servers=tuple(s for s in entry.servers if s not in absent))
        for name, entry in job.catalogue.items()
        if name not in kept
    }
    return replace(
        job,
        scenario=job.scenario.with_caches(room),
        topology=Topology(
            tuple(router for router in job.topology.routers if router not in absent),
            tuple(link for link in job.topology.links if absent.isdisjoint(link.ends)),
        ),
        catalogue=catalogue,
        wanted={name: rates for name, rates in job.wanted.items() if name in catalogue},
        protect={name: level for name, level in job.protect.items() if name in catalogue},
        protected={name: rows for name, rows in job.protected.items() if name in catalogue},
        kept=kept,
    )
