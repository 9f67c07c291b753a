"""`ndnweave controller`: the broker connection, the clock and the solver's thread."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AsyncExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import click

from ndnweave.control import mqtt
from ndnweave.control.access import broker_options
from ndnweave.control.observer import Observer
from ndnweave.control.url import DEFAULT_BROKER, BrokerUrl
from ndnweave.controller.node import Controller
from ndnweave.controller.options import Settings, option
from ndnweave.controller.scenario_file import ScenarioFile
from ndnweave.controller.view.pages import View
from ndnweave.controller.view.readers import Readers
from ndnweave.controller.work import attempt
from ndnweave.daemon import lifecycle, web
from ndnweave.daemon.settings import daemon_options, metrics_option, policy_option
from ndnweave.daemon.watched import Watched
from ndnweave.trust.policy import Policy

_SOON = 0.02
"""News is acted on after this long, so that a burst of it is handled once."""
_LOOK_SECONDS = 0.25
"""Between two looks at the scenario file. It is read once two agree."""


async def _serve(
    source: ScenarioFile,
    broker: BrokerUrl,
    view_at: str,
    metrics: str | None,
    policy: Watched[Policy] | None,
) -> None:
    loop = asyncio.get_running_loop()

    def submit(work: Callable[[], Any]) -> Future[Any]:
        def run() -> None:
            settle = attempt(work, future)
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(settle)

        future = Future[Any]()
        threading.Thread(target=run, daemon=True).start()  # a pool would wait for it at the exit
        return future

    async def follow() -> NoReturn:
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            if source.has_changed():
                if await asyncio.to_thread(source.read_again):
                    controller.follow(source.scenario)
                    view.follow(source.scenario)
                controller.scenario_error = source.error

    controller = Controller(source.scenario, source.settings, submit, source.domain)
    controller.on_news = lambda: loop.call_later(_SOON, lambda: controller.tick(time.monotonic()))
    view = View(source.scenario, observer := Observer())
    async with AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
        serving = web.serving
        if policy:
            serving = partial(web.serving, clearance_of=Readers(policy, observer).clearance)
            tasks.create_task(policy.follow())
        if view_at != "off":
            controller.view = await stack.enter_async_context(serving(view_at, view.pages()))
        if view_at != "off" or policy:
            tasks.create_task(mqtt.stay_connected(broker, observer))
        if metrics:
            await stack.enter_async_context(serving(metrics, web.monitoring(controller.samples)))
        tasks.create_task(lifecycle.keep_ticking(controller.tick))
        tasks.create_task(follow())
        tasks.create_task(mqtt.stay_connected(broker, controller))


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
@policy_option
@metrics_option
@daemon_options
def command(
    scenario: str,
    broker: BrokerUrl,
    domain: str | None,
    view: str,
    metrics: str | None,
    policy: Path | None,
    **settings: Any,
) -> None:
    """Plan placement and routes for the network of SCENARIO, and follow changes of that file.

    A second controller for the same routers waits as a standby.
    """
    source = ScenarioFile(scenario, Settings(**settings), domain)
    followed = Policy.watched(policy) if policy else None
    lifecycle.serve(_serve(source, broker, view, metrics, followed))
