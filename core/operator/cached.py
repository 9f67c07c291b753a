"""`ndnweave cached`."""

import json
from typing import Any

import click

from ndnweave.control.access import operator_options
from ndnweave.control.observer import observing
from ndnweave.control.orders import Progress, Question
from ndnweave.control.url import BrokerUrl
from ndnweave.daemon import lifecycle
from ndnweave.operator.orders import Answers, give, routers_of, uri_of
from ndnweave.terminal.tables import print_table

_COUNTS = "contents", "bytes", "whole", "pinned", "protected"


async def _ask(broker: BrokerUrl, name: str, at: str | None) -> tuple[Answers, list[str]]:
    """With the routers that cannot be asked."""
    async with observing(broker) as observer:
        routers = await routers_of(observer, at)
        answers = await give(observer, Question, routers, lambda answer: False, name=name)
        return answers, [] if at else sorted(observer.presences.keys() - answers.keys())


def _described(answer: Progress) -> dict[str, Any]:
    files = {name: {"bytes": held, "size": size} for name, (held, size) in answer.listed.items()}
    pins = {
        name: {"bytes": pin.bytes, "whole": pin.is_whole, "cause": pin.cause or None}
        for name, pin in answer.pins.items()
    }
    return {key: getattr(answer, key) for key in _COUNTS} | {"files": files, "pins": pins}


@click.command()
@click.argument("name")
@click.option("--at", metavar="ROUTER", help="Ask this router alone.")
@operator_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with up to 1,000 files of each.")
def command(name: str, at: str | None, broker: BrokerUrl, as_json: bool) -> None:
    """Show what each cache holds at or under NAME."""
    answers, unasked = lifecycle.run(_ask(broker, uri := uri_of(name), at))
    held = {router: answer for router, answer in answers.items() if answer.contents or answer.pins}
    if unasked:
        click.echo(f"note: these routers are down, or of an older release: {unasked}", err=True)
    if as_json:
        routers = {router: _described(answer) for router, answer in held.items()}
        click.echo(json.dumps({"name": uri, "routers": routers, "unasked": unasked}, indent=1))
    elif not held:
        click.echo(f"nothing at or under {uri} is cached")
    else:
        rows = ([r, *(f"{getattr(a, key):,}" for key in _COUNTS)] for r, a in held.items())
        print_table(["router", *(f">{key}" for key in _COUNTS)], list(rows))
        for router, answer in held.items():
            for pinned, pin in answer.pins.items():
                state = "whole" if pin.is_whole else pin.cause or "being fetched"
                click.echo(f"pinned at {router}: {pinned}, {pin.bytes:,} bytes, {state}")
