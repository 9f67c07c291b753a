"""A router's account of itself, for `ndnweave status`, the testbed and Prometheus."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import fields
from itertools import islice
from typing import TYPE_CHECKING, Any, Literal

from ndnweave.control.messages import FaceQuota, FaceStatus, Status
from ndnweave.faces.face import Counters, Face
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.tables.flows import Quota
from ndnweave.wire import names

if TYPE_CHECKING:
    from ndnweave.daemon.web import Sample

_MOST_ROUTES = 20
"""Of the contents with no plan, only the latest are shown."""


def status_of(forwarder: Forwarder, held: Mapping[str, int], **agents_fields: Any) -> Status:
    """`held` has the whole rows of some contents."""
    tables = forwarder.tables
    store, links, faces = tables.cache, tables.links, tables.faces
    cache, totals, policy = store.cache, store.cache.database.totals, store.cache.rows.policy
    contents, chunks = totals.whole_versions, totals.whole_rows
    cached, unplanned = policy.planned + policy.unplanned, policy.unplanned
    if baseline := tables.baseline:  # a chunk is one symbol of each generation; count by the first
        stored = (name for symbols in baseline.symbols.values() for name in symbols)
        firsts = (name[:-3] for name in stored if name.endswith(names.segment(0)))
        held = Counter(names.uri(names.request_of(prefix).content) for prefix in firsts)
        contents, chunks = len(held), sum(held.values())
        cached = unplanned = baseline.payload
    return Status(
        router=tables.router,
        capacity=baseline.hop.cache if baseline else store.capacity,
        cached_bytes=cached,
        unplanned_bytes=unplanned,
        cached=dict(held),
        cached_contents=contents,
        cached_chunks=chunks,
        flows=_flows(forwarder),
        faces=[_face(name, links.faces.get(name), total) for name, total in links.counters.items()]
        + [_face(None, face, face.counters) for face in faces if not face.neighbour],
        pending_interests=len(forwarder.pit),
        shared_packets=len(tables.shared.held),
        origin_bytes=forwarder.origin_bytes,
        hit_bytes=(baseline or store).hit_bytes,
        miss_bytes=forwarder.miss_bytes,
        hedges=tables.hedging.hedges,
        excess_bytes=max(0, policy.planned - store.capacity),
        unverified_contents=len(cache.rows.unverified),
        damaged_symbols=cache.damaged,
        disk_error=cache.database.error,
        links_down=links.down(),
        certificate_expires=links.certificate and links.certificate.expires,
        policy=tables.guard.policy.serial if tables.guard.policy else None,
        refused_interests=tables.guard.refused,
        **agents_fields,
    )


def samples(status: Status, is_connected: bool) -> Iterator["Sample"]:
    yield "broker_connected", "Whether the broker answers.", {}, is_connected
    yield "cache_capacity_bytes", "Capacity of the coded cache.", {}, status.capacity
    yield "cache_bytes", "Payload in the coded cache.", {}, status.cached_bytes
    yield "cache_contents", "Contents with a whole chunk in the cache.", {}, status.cached_contents
    planned = status.cached_bytes - status.unplanned_bytes
    yield "cache_planned_bytes", "Payload in planned rows.", {}, planned
    yield "cache_unplanned_bytes", "Payload cached on the path.", {}, status.unplanned_bytes
    yield "cache_hit_bytes_total", "Payload that the cache gave.", {}, status.hit_bytes
    yield "cache_miss_bytes_total", "Payload from neighbours.", {}, status.miss_bytes
    yield "cache_hit_ratio", "The cache's share of all payload so far.", {}, status.hit_ratio
    yield "cache_excess_bytes", "Protected payload past the capacity.", {}, status.excess_bytes
    yield "cache_unverified", "Contents that wait for a check.", {}, status.unverified_contents
    yield "cache_damaged_total", "Damaged symbols found on disk.", {}, status.damaged_symbols
    yield "cache_disk_failed", "Whether its disk is full or failing.", {}, bool(status.disk_error)
    yield "hedges_total", "Rows asked of another holder than their own.", {}, status.hedges
    yield "pending_interests", "Entries in the PIT.", {}, status.pending_interests
    yield "flow_entries", "Contents with a flow entry or a route.", {}, len(status.flows)
    yield "faces", "Faces that are up.", {}, sum(face.up for face in status.faces)
    yield "origin_bytes_total", "Payload from this router's servers.", {}, status.origin_bytes
    yield "refused_interests_total", "For private names.", {}, status.refused_interests
    if expires := status.certificate_expires:
        yield (
            "certificate_expiry_seconds",
            "When its certificate expires, in Unix time.",
            {},
            expires,
        )
    for neighbour in {*status.links_down, *(f.neighbour for f in status.faces if f.up)} - {None}:
        is_up = neighbour not in status.links_down
        yield "link_up", "Whether the link works.", {"neighbour": str(neighbour)}, is_up
    for face in status.faces:
        if face.neighbour:
            link = {"neighbour": face.neighbour}
            for name, count in face.counters.items():
                yield f"link_{name}_total", f"{name} on the link.", link, count
            for purpose, size in face.payload.items():
                yield "link_payload_bytes_total", "Payload sent.", link | {"purpose": purpose}, size


def _flows(forwarder: Forwarder) -> dict[str, list[FaceQuota]]:
    pending = Counter(entry.quota for entry in forwarder.pit)

    def described(quota: Quota, purpose: Literal["plan", "fill", "route"], face: str) -> FaceQuota:
        counts = {"allowed": quota.allowed, "pending": pending[quota], "obtained": quota.obtained}
        return FaceQuota(face=face, purpose=purpose, **counts)

    routes = forwarder.tables.routes
    flows = {
        names.uri(content): [described(quota, "route", face) for face, quota in hops.quotas.items()]
        for content, hops in islice(reversed(routes.active.items()), _MOST_ROUTES)
        if hops.chunks
    }
    for flow in forwarder.tables.flows.active:
        quotas = [described(q, "plan", q.face) for q in (*flow.quotas, flow.served) if q.allowed]
        hops = routes.lookup(flow.content) if flow.rows else None
        if hops and hops.in_turn:
            quotas.append(described(flow.fill, "fill", hops.in_turn[0].face))
        flows[flow.spec.content] = quotas
    return flows


def _face(neighbour: str | None, face: Face | None, counters: Counters) -> FaceStatus:
    counts = {field.name: getattr(counters, field.name) for field in fields(counters)}
    payload = dict(counts.pop("out_payload"))
    uri, up = (face.uri, face.up) if face else ("", False)
    return FaceStatus(neighbour=neighbour, uri=uri, up=up, counters=counts, payload=payload)
