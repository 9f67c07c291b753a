"""`ndnweave status`."""

import json
from collections.abc import Sequence
from typing import Any

import click

from ndnweave.control import site_status
from ndnweave.control.access import operator_options
from ndnweave.control.messages import ControllerPresence
from ndnweave.control.observer import Observer, observing
from ndnweave.control.url import BrokerUrl
from ndnweave.daemon import lifecycle
from ndnweave.errors import Failure
from ndnweave.site import SiteFolder
from ndnweave.terminal.tables import print_table

_ANSWER_SECONDS = 3.0
"""For a router to answer: three polls."""
_LISTED = 8
"""Cached contents in a router's row of the table. The rest are counted."""
_HIDDEN = {"schema_version", "router", "token", "emulation_revision"}
_STATES = {True: "alive", False: "not running"}
_CONTENTS = {"servers", "conflict_count", "conflicts", "steps_back", "protected", "orphans"}
_CONTENTS |= {"distrusted", "scenario_error", "errors"}
_CONTENTS |= {"protected_contents", "unprotected_contents"}


async def snapshot(observer: Observer) -> dict[str, Any]:
    """What `--json` prints. A router is alive if it answers."""
    statuses = await observer.poll(_ANSWER_SECONDS)
    controller = observer.controller
    routers: dict[str, Any] = {}
    for name in (*(controller.routers if controller else ()), *sorted(observer.alive())):
        routers[name] = {"alive": name in statuses, "cached": {}, "flows": {}}
        if name in statuses:
            routers[name] |= statuses[name].model_dump(exclude=_HIDDEN)
            routers[name]["hit_ratio"] = statuses[name].hit_ratio
    contents = controller or ControllerPresence(session=0)
    return {
        "plan": observer.placement.plan if observer.placement else None,
        "plan_warnings": observer.placement.warnings if observer.placement else [],
        "controller": {"alive": bool(controller and controller.alive)},
        "controllers": {
            domain: part.model_dump(include={"alive", "plan", "ready", "routers"})
            for domain, part in sorted(observer.domains.items())
        },
        "routers": routers,
        "losses": observer.losses(),
    } | contents.model_dump(include=_CONTENTS)


async def _ask(url: BrokerUrl, site: SiteFolder | None) -> dict[str, Any]:
    """At a site, a broker that does not answer is part of the answer."""
    status: dict[str, Any] = {"site": await site_status.state_of(site)} if site else {}
    try:
        if site and (cause := await site_status.why_no_broker(url)):
            raise Failure(f"no broker at {url}: {cause}")
        async with observing(url) as observer:
            status |= await snapshot(observer)
    except Failure as error:
        if not site:
            raise
        status["broker_error"] = str(error)
    routers, own = status.get("routers", {}), status.get("site", {})
    ends = {f"the certificate of {n!r}": r.get("certificate_expires") for n, r in routers.items()}
    ends |= {f"{file}, at this site,": when for file, when in own.get("expiries", {}).items()}
    known = {subject: when for subject, when in ends.items() if when}
    return status | {"expiry_warnings": list(site_status.expiry_warnings(known))}


def _print_links(status: dict[str, Any]) -> None:
    """Who has dialled knows more than who waits."""
    routers, own = status.get("routers", {}), status.get("site")
    down = {name: router.get("links_down", {}) for name, router in routers.items()}
    if own and not routers.get(own["name"], {}).get("alive"):
        down[own["name"]] = {peer: cause for peer, cause in own["links"].items() if cause}
    said = [(name, peer, cause) for name, causes in down.items() for peer, cause in causes.items()]
    said.sort(key=lambda each: not each[2].startswith("waiting"))
    for name, peer, cause in {frozenset(each[:2]): each for each in said}.values():
        click.echo(f"The link from {name!r} to {peer!r} is down: {cause}.")


@click.command()
@operator_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every face's counters.")
def command(broker: BrokerUrl, as_json: bool) -> None:
    """Show each router's liveness, cache and flow entries, and what the servers publish."""
    status = lifecycle.run(_ask(broker, click.get_current_context().meta.get("site")))
    if as_json:
        click.echo(json.dumps(status))
    else:
        for line in site_status.lines_of(status["site"]) if "site" in status else ():
            click.echo(line)
        for warning in status["expiry_warnings"]:
            click.echo(f"Warning: {warning}.")
        _print_links(status)
    if "broker_error" in status:
        raise Failure(status["broker_error"])
    if not as_json:
        _print_network(status)


def _print_network(status: dict[str, Any]) -> None:
    alive = _STATES[status["controller"]["alive"]]
    if status["controllers"]:
        rows = [
            [domain, _STATES[c["alive"]], c["plan"] or "", ", ".join(c["routers"])]
            for domain, c in status["controllers"].items()
        ]
        print_table(["domain", "controller", "plan", "routers"], rows)
        if not status["controller"]["alive"]:
            click.echo("A domain with no controller keeps its plan. Its protection is not shown.")
        click.echo()
    else:
        click.echo(f"controller {alive}; plan {status['plan'] or 'none yet'}\n")
    for warning in status["plan_warnings"]:
        click.echo(f"Warning: {warning}.\n")
    if status["scenario_error"]:
        click.echo(f"The last good scenario stays, because of {status['scenario_error']!r}\n")
    for subject, cause in status["errors"].items():
        click.echo(f"The controller's {subject} has failed, and is being retried: {cause!r}\n")
    routers = status["routers"].items()
    cache = ">cache MB", ">planned", ">unplanned", ">hits", "cached chunks"
    print_table(["router", "state", "links", *cache], [[n, *_summary(r)] for n, r in routers])
    for name, router in routers:
        if cause := router.get("disk_error"):
            click.echo(f"The disk of {name!r} has failed: {cause!r}. Its rows go elsewhere.")
        if excess := router.get("excess_bytes"):
            click.echo(f"Protected rows exceed the cache of {name!r} by {excess:,} bytes.")
    _print_contents(status)
    flows = [
        [name, content, *quota.values()]
        for name, router in routers
        for content, quotas in router["flows"].items()
        for quota in quotas
    ]
    _section("", ["router", "content", "face", "for", ">allowed", ">pending", ">obtained"], flows)


def _section(title: str, headings: list[str], rows: Sequence[Sequence[object]]) -> None:
    if rows:
        click.echo(title and f"\n{title}")
        print_table(headings, rows)


def _print_contents(status: dict[str, Any]) -> None:
    rows = [
        [name, s["router"] or f"lost at {s['last_router']}", s["files"], s["refused"]]
        for name, s in status["servers"].items()
    ]
    _section("", ["server", "router", ">files", ">refused"], rows)
    for name, server in status["servers"].items():
        if server["outage"]:
            click.echo(f"The server {name!r} has an outage: {server['outage']!r}")
    if status["orphans"]:
        ending = "Caches serve them, and `ndnweave purge NAME` ends them"
        click.echo(f"\nContents that no server vouches for: {status['orphans']:,}. {ending}.")
    title = "All protected rows are in place" if status["protected"] else "Protection is incomplete"
    title += f": {short:,} contents lack it" if (short := status["unprotected_contents"]) else ""
    losses = sorted(status["losses"].items(), key=lambda pair: pair[1])
    rows = [[name, "too few rows" if count < 0 else count] for name, count in losses]
    _section(f"{title}.", ["protected content", ">caches that it can lose"], rows)
    if status["distrusted"]:
        click.echo(f"\nCaches that keep giving wrong symbols: {', '.join(status['distrusted'])}")
    count, conflicts = status["conflict_count"], status["conflicts"]
    rows = [[c["content"], ", ".join(c["latest"]), ", ".join(c["older"])] for c in conflicts]
    title = f"Contents that servers disagree about: {count}"
    _section(title, ["content", "comes from", "is older at"], rows)
    title = "The last contents to go back to an older version:"
    rows = [list(step.values()) for step in status["steps_back"]]
    _section(title, ["content", ">version", ">replaces"], rows)


def _summary(router: dict[str, Any]) -> list[str]:
    if not router["alive"]:
        return ["down", *[""] * 6]
    cached = [f"{content}: {chunks}" for content, chunks in router["cached"].items()][:_LISTED]
    more = router["cached_contents"] - len(cached)
    return [
        "alive",
        ", ".join(f["neighbour"] for f in router["faces"] if f["neighbour"] and f["up"]),
        f"{router['cached_bytes'] / 1e6:.3g} of {router['capacity'] / 1e6:.6g}",
        f"{(router['cached_bytes'] - router['unplanned_bytes']) / 1e6:.3g}",
        f"{router['unplanned_bytes'] / 1e6:.3g}",
        f"{router['hit_ratio']:.0%}",
        ", ".join([*cached, *[f"and {more:,} more"] * (more > 0)]),
    ]
