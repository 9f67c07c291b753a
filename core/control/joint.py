"""What the controllers of several domains say, as if one controller had said it."""

from collections.abc import Mapping
from hashlib import sha256

from ndnweave.control.domains import DomainPlacement, DomainPresence
from ndnweave.control.messages import ControllerPresence, Placement


def in_use(heard: Mapping[str, DomainPresence]) -> dict[str, DomainPresence]:
    """The domains of the live controllers' scenario, those that have never had one included."""
    named = {domain for part in heard.values() if part.alive for domain in part.domains}
    return {
        domain: heard.get(domain) or DomainPresence(domain=domain, session=0, alive=False)
        for domain in sorted(named or heard)
    }


def presence(parts: Mapping[str, DomainPresence]) -> ControllerPresence:
    """Alive, ready and protected only if every domain is."""
    each = list(in_use(parts).values())
    lead = next((part for part in each if part.alive), each[0])
    joint = {key: all(getattr(p, key) for p in each) for key in ("alive", "ready", "protected")}
    totals = "protected_contents", "unprotected_contents", "orphans", "outdated"
    merged: dict[str, object] = {key: sum(getattr(part, key) for part in each) for key in totals}
    merged |= {
        "routers": list(dict.fromkeys(router for part in each for router in part.routers)),
        "view": next((part.view for part in each if part.view), None),
        "scenario_error": next((p.scenario_error for p in each if p.scenario_error), None),
        "errors": {f"{s} in {p.domain}": e for p in each for s, e in p.errors.items()},
        "losses": {name: n for part in each for name, n in part.losses.items()},
        "distrusted": sorted({router for part in each for router in part.distrusted}),
    }
    return lead.model_copy(update=joint | merged)


def placement(parts: Mapping[str, DomainPlacement]) -> Placement:
    each = [parts[domain] for domain in sorted(parts)]
    return Placement(
        plan=sha256(repr([part.plan for part in each]).encode()).hexdigest()[:12],
        solver=each[0].solver,
        objective=each[0].objective,
        coding=each[0].coding,
        cost=round(sum(part.cost for part in each), 9),
        lower_bound=None,  # each domain's holds only for its leases
        cut_short=any(part.cut_short for part in each),
        warnings=list(dict.fromkeys(warning for part in each for warning in part.warnings)),
        contents={name: content for part in each for name, content in part.contents.items()},
    )
