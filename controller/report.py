"""What a controller says of the network, for `ndnweave status` and for Prometheus."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from ndnweave.control.messages import Placement, ServerState
from ndnweave.controller.catalogue import Contents
from ndnweave.controller.membership import Membership

if TYPE_CHECKING:
    from ndnweave.daemon.web import Sample


def protection_of(
    members: Membership, plan: Placement | None, distrusted: Collection[str]
) -> dict[str, Any]:
    protection, planned = members.protection, plan.contents if plan else {}
    losses = protection.losses(members.catalogue, distrusted)
    is_protected = not protection.unseen and all(
        losses.get(name, -1) >= level
        and name in planned
        and all(
            len(protection.rows[name].get(at, ())) >= n for at, n in planned[name].placement.items()
        )
        for name, level in protection.levels.items()
    )
    losses |= dict.fromkeys(protection.unseen, -1)
    return {"protected": is_protected, "losses": losses, "distrusted": sorted(distrusted)}


def servers_of(contents: Contents) -> dict[str, Any]:
    lost = {
        server: ServerState(
            router=None, files=0, refused=0, last_router=contents.missed.router_of(server)
        )
        for server in contents.missed.prefixes()
    }
    return {
        "resend": dict(contents.resend),
        "servers": lost
        | {
            server: ServerState(router=s.home, files=len(s.copies), refused=s.refused)
            for server, s in contents.sources.items()
        },
        "conflict_count": contents.conflict_count,
        "conflicts": contents.conflicts(),
        "steps_back": list(contents.steps_back),
    }


def samples(
    members: Membership, plan: Placement | None, protection: dict[str, Any]
) -> Iterator["Sample"]:
    yield "routers_alive", "Routers that are alive.", {}, len(members.topology.routers)
    yield "links_up", "Links that work.", {}, len(members.topology.links)
    yield "contents", "Contents on offer.", {}, len(members.catalogue)
    yield "conflicts", "Contents that servers disagree about.", {}, members.contents.conflict_count
    yield "protected", "Whether all protected rows are in place.", {}, protection["protected"]
    yield "distrusted_caches", "Caches that keep lying.", {}, len(protection["distrusted"])
    for name, losses in protection["losses"].items():
        yield "content_losses", "Caches that it can still lose.", {"content": name}, losses
    yield "plan_cost", "The cost of the plan in force.", {}, plan.cost if plan else 0
    yield "plan_contents", "Contents in the plan in force.", {}, len(plan.contents) if plan else 0
