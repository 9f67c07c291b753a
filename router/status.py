"""A router's account of itself, for `ndnweave status` and the testbed."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Literal

from ndnweave.control.messages import FaceQuota, FaceStatus, Status
from ndnweave.faces.face import Counters, Face
from ndnweave.router.flows import Quota
from ndnweave.router.forwarder import Forwarder
from ndnweave.wire import names


def status_of(forwarder: Forwarder, faces: Iterable[Face], plan: str | None, token: str) -> Status:
    active, cache, links = forwarder.flows.active, forwarder.cache, forwarder.links
    held = {flow.spec.content: cache.whole_rows(flow) for flow in active}
    return Status(
        router=forwarder.router,
        token=token,
        plan=plan,
        capacity=cache.capacity,
        cached_bytes=sum(map(cache.payload_bytes, active)),
        cached={content: rows for content, rows in held.items() if rows},
        flows=_flows(forwarder),
        faces=[_face(name, links.faces.get(name), total) for name, total in links.counters.items()]
        + [_face(None, face, face.counters) for face in faces if not face.neighbour],
        pending_interests=len(forwarder.pit),
        shared_packets=len(forwarder.shared.held),
    )


def _flows(forwarder: Forwarder) -> dict[str, list[FaceQuota]]:
    routes = forwarder.routes.hops
    flows = {
        names.uri(content): [_quota(quota, "route") for quota in hops.quotas.values()]
        for content, hops in routes.items()
    }
    for flow in forwarder.flows.active:
        quotas = [_quota(quota, "plan") for quota in (*flow.quotas, flow.served) if quota.allowed]
        hops = routes.get(flow.content)
        if flow.rows and hops and hops.in_turn:
            quotas.append(_quota(flow.fill, "fill", hops.in_turn[0].face))
        flows[flow.spec.content] = quotas
    return flows


def _quota(quota: Quota, purpose: Literal["plan", "fill", "route"], face: str = "") -> FaceQuota:
    return FaceQuota(
        face=face or quota.face,
        purpose=purpose,
        allowed=quota.allowed,
        pending=quota.pending,
        obtained=quota.obtained,
    )


def _face(neighbour: str | None, face: Face | None, counters: Counters) -> FaceStatus:
    counts = {field.name: getattr(counters, field.name) for field in fields(counters)}
    payload = dict(counts.pop("out_payload"))
    uri = face.uri if face else ""
    return FaceStatus(neighbour=neighbour, uri=uri, up=bool(face), counters=counts, payload=payload)
