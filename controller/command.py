"""`ndnweave controller`: the broker connection, the clock and the solver's thread."""

import asyncio
import logging
import threading
import time
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from typing import Any, NoReturn

import click

from ndnweave.control import mqtt
from ndnweave.control.access import broker_options
from ndnweave.control.observer import Observer
from ndnweave.control.url import DEFAULT_BROKER, BrokerUrl
from ndnweave.controller.node import Controller
from ndnweave.controller.options import Settings, option
from ndnweave.controller.source import ScenarioSource
from ndnweave.controller.view.pages import View
from ndnweave.controller.work import Work
from ndnweave.daemon import lifecycle, web
from ndnweave.daemon.settings import daemon_options, metrics_option
from ndnweave.errors import BadInput, Failure

_SOON = 0.02
"""News is acted on after this long, so that a burst of it is handled once."""
_LOOK_SECONDS = 0.25
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Sockets:
    broker: BrokerUrl
    view: str
    metrics: str | None


async def _serve(source: ScenarioSource, where: _Sockets) -> None:
    loop = asyncio.get_running_loop()

    def run(work: Work) -> None:
        result = None
        try:
            result = work.run()
        except (BadInput, Failure) as error:
            log.error("cannot plan, so the plan in force stays: %s", error)
        except Exception:
            log.exception("planning failed; the plan in force stays")
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(work.done, result)

    def start(work: Work) -> None:
        threading.Thread(target=run, args=(work,), daemon=True).start()

    async def follow() -> NoReturn:
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            if source.has_changed():
                if await asyncio.to_thread(source.read_again):
                    controller.follow(source.scenario)
                    view.follow(source.scenario)
                controller.scenario_error = source.error

    controller = Controller(source.scenario, source.settings, start, source.domain)
    controller.on_news = lambda: loop.call_later(_SOON, lambda: controller.tick(time.monotonic()))
    view = View(source.scenario, observer := Observer())
    async with AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
        if where.view != "off":
            controller.view = await stack.enter_async_context(web.serving(where.view, view.pages()))
            tasks.create_task(mqtt.stay_connected(where.broker, observer))
        if where.metrics:
            pages = web.monitoring(controller.samples)
            await stack.enter_async_context(web.serving(where.metrics, pages))
        tasks.create_task(lifecycle.keep_ticking(controller.tick))
        tasks.create_task(follow())
        tasks.create_task(mqtt.stay_connected(where.broker, controller))


@click.command()
@click.argument("scenario")
@broker_options(DEFAULT_BROKER)
@click.option("--domain", metavar="NAME", help="Whose routers it configures, if there are domains.")
@option()
@click.option(
    "--view",
    metavar="[HOST:]PORT",
    default="0",
    help='Where to serve the live view, or "off".  [default: a free port on loopback]',
)
@metrics_option
@daemon_options
def command(
    scenario: str,
    broker: BrokerUrl,
    domain: str | None,
    view: str,
    metrics: str | None,
    **settings: Any,
) -> None:
    """Plan placement and routes for the network of SCENARIO, and follow changes of that file.

    A second controller for the same routers waits as a standby.
    """
    source = ScenarioSource(scenario, Settings(**settings), domain)
    lifecycle.serve(_serve(source, _Sockets(broker, view, metrics)))
