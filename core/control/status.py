"""`ndnweave status`."""

import json
from typing import Any

import click

from ndnweave.control.access import broker_options
from ndnweave.control.messages import ControllerPresence
from ndnweave.control.observer import Observer, observing
from ndnweave.control.url import DEFAULT_BROKER, BrokerUrl
from ndnweave.daemon import lifecycle
from ndnweave.terminal.tables import print_table

_ANSWER_SECONDS = 3.0
"""For a router to answer: three polls."""
_LISTED = 8
"""Cached contents in a router's row of the table. The rest are counted."""
_CONTENTS = {
    *("servers", "conflict_count", "conflicts", "steps_back"),
    *("protected", "losses", "distrusted", "scenario_error", "errors"),
}


async def snapshot(observer: Observer) -> dict[str, Any]:
    """What `--json` prints. A router is alive if it answers."""
    statuses = await observer.poll(_ANSWER_SECONDS)
    controller = observer.controller
    routers: dict[str, Any] = {}
    for name in (*(controller.routers if controller else ()), *sorted(observer.alive())):
        routers[name] = {"alive": name in statuses, "cached": {}, "flows": {}}
        if name in statuses:
            routers[name] |= statuses[name].model_dump(
                exclude={"schema_version", "router", "token", "emulation_revision"}
            ) | {"hit_ratio": statuses[name].hit_ratio}
    contents = controller or ControllerPresence(session=0)
    return {
        "plan": observer.placement.plan if observer.placement else None,
        "controller": {"alive": bool(controller and controller.alive)},
        "controllers": {
            domain: told.model_dump(include={"alive", "plan", "ready", "routers"})
            for domain, told in sorted(observer.domains.items())
        },
        "routers": routers,
    } | contents.model_dump(include=_CONTENTS)


async def _ask(url: BrokerUrl) -> dict[str, Any]:
    async with observing(url) as observer:
        return await snapshot(observer)


@click.command()
@broker_options(DEFAULT_BROKER)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every face's counters.")
def command(broker: BrokerUrl, as_json: bool) -> None:
    """Show each router's liveness, cache and flow entries, and what the servers publish."""
    status = lifecycle.run(_ask(broker))
    if as_json:
        click.echo(json.dumps(status))
        return
    alive = "alive" if status["controller"]["alive"] else "not running"
    if status["controllers"]:
        print_table(
            ["domain", "controller", "plan", "routers"],
            [
                [
                    domain,
                    "alive" if c["alive"] else "not running",
                    c["plan"] or "",
                    ", ".join(c["routers"]),
                ]
                for domain, c in status["controllers"].items()
            ],
        )
        if not status["controller"]["alive"]:
            click.echo("A domain with no controller keeps its plan. Its protection is not shown.")
        click.echo()
    else:
        click.echo(f"controller {alive}; plan {status['plan'] or 'none yet'}\n")
    if status["scenario_error"]:
        click.echo(f"The last good scenario stays, because of {status['scenario_error']!r}\n")
    for subject, cause in status["errors"].items():
        click.echo(f"The controller's {subject} has failed, and is being retried: {cause!r}\n")
    routers = status["routers"].items()
    print_table(
        [
            "router",
            "state",
            "links",
            ">cache MB",
            ">planned",
            ">unplanned",
            ">hits",
            "cached chunks",
        ],
        [[name, *_summary(router)] for name, router in routers],
    )
    _print_contents(status)
    flows = [
        [name, content, *quota.values()]
        for name, router in routers
        for content, quotas in router["flows"].items()
        for quota in quotas
    ]
    if flows:
        click.echo()
        print_table(
            ["router", "content", "face", "for", ">allowed", ">pending", ">obtained"], flows
        )


def _print_contents(status: dict[str, Any]) -> None:
    if servers := status["servers"].items():
        click.echo()
        print_table(
            ["server", "router", ">files", ">refused"],
            [
                [name, s["router"] or f"lost at {s['last_router']}", s["files"], s["refused"]]
                for name, s in servers
            ],
        )
    if losses := status["losses"]:
        state = (
            "All protected rows are in place" if status["protected"] else "Protection is incomplete"
        )
        click.echo(f"\n{state}.")
        print_table(
            ["protected content", ">caches that it can lose"],
            [
                [name, "too few rows" if losses[name] < 0 else losses[name]]
                for name in sorted(losses, key=losses.__getitem__)
            ],
        )
    if status["distrusted"]:
        click.echo(f"\nCaches that keep giving wrong symbols: {', '.join(status['distrusted'])}")
    if status["conflicts"]:
        click.echo(f"\nContents that servers disagree about: {status['conflict_count']}")
        print_table(
            ["content", "comes from", "is older at"],
            [
                [c["content"], ", ".join(c["latest"]), ", ".join(c["older"])]
                for c in status["conflicts"]
            ],
        )
    if status["steps_back"]:
        click.echo("\nThe last contents to go back to an older version:")
        print_table(
            ["content", ">version", ">replaces"],
            [list(step.values()) for step in status["steps_back"]],
        )


def _summary(router: dict[str, Any]) -> list[str]:
    if not router["alive"]:
        return ["down", *[""] * 6]
    cached = [f"{content}: {chunks}" for content, chunks in router["cached"].items()][:_LISTED]
    more = router["cached_contents"] - len(cached)
    return [
        "alive",
        ", ".join(
            face["neighbour"] for face in router["faces"] if face["neighbour"] and face["up"]
        ),
        f"{router['cached_bytes'] / 1e6:.3g} of {router['capacity'] / 1e6:.6g}",
        f"{(router['cached_bytes'] - router['unplanned_bytes']) / 1e6:.3g}",
        f"{router['unplanned_bytes'] / 1e6:.3g}",
        f"{router['hit_ratio']:.0%}",
        ", ".join([*cached, *[f"and {more:,} more"] * (more > 0)]),
    ]
