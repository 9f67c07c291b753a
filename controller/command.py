"""`ndnweave controller`: the broker connection, the clock and the solver's thread."""

import asyncio
import logging
import threading
import time
from contextlib import AsyncExitStack, suppress
from typing import Any

import click

from ndnweave.control import mqtt
from ndnweave.control.access import broker_options
from ndnweave.control.observer import Observer
from ndnweave.control.url import DEFAULT_BROKER, BrokerUrl
from ndnweave.controller.checks import check_plannable
from ndnweave.controller.node import Controller
from ndnweave.controller.options import Settings, option
from ndnweave.controller.planner.cuts import cut_warning
from ndnweave.controller.replan import Job
from ndnweave.controller.view.pages import View
from ndnweave.daemon import lifecycle, web
from ndnweave.daemon.settings import daemon_options, metrics_option
from ndnweave.errors import BadInput, Failure
from ndnweave.scenario.model import Scenario
from ndnweave.scenario.reader import load_scenario

_SOON = 0.02
"""News is acted on after this long, so that a burst of it is handled once."""
log = logging.getLogger(__name__)


async def _serve(
    scenario: Scenario, settings: Settings, broker: BrokerUrl, view: str, metrics: str | None
) -> None:
    loop = asyncio.get_running_loop()

    def solve(job: Job) -> None:
        compiled = None
        try:
            compiled = job.run()
        except (BadInput, Failure) as error:
            log.error("cannot plan, so the plan in force stays: %s", error)
        except Exception:
            log.exception("planning failed; the plan in force stays")
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(controller.schedule.on_result, compiled)

    def start(job: Job) -> None:
        threading.Thread(target=solve, args=(job,), daemon=True).start()

    controller = Controller(scenario, settings, start)
    controller.on_news = lambda: loop.call_later(_SOON, lambda: controller.tick(time.monotonic()))
    async with AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
        if view != "off":
            pages = View(scenario, observer := Observer()).pages()
            controller.view = await stack.enter_async_context(web.serving(view, pages))
            tasks.create_task(mqtt.stay_connected(broker, observer))
        if metrics:
            await stack.enter_async_context(
                web.serving(metrics, web.monitoring(controller.samples))
            )
        tasks.create_task(lifecycle.keep_ticking(controller.tick))
        tasks.create_task(mqtt.stay_connected(broker, controller))


@click.command()
@click.argument("scenario")
@broker_options(DEFAULT_BROKER)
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
    scenario: str, broker: BrokerUrl, view: str, metrics: str | None, **settings: Any
) -> None:
    """Plan placement and routes for the network of SCENARIO, and keep them current."""
    loaded = load_scenario(scenario)
    loaded.check_runnable()
    chosen = Settings(**settings).for_scenario(loaded)
    check_plannable(loaded, chosen)
    if warning := cut_warning(loaded):
        log.warning("%s", warning)
    lifecycle.serve(_serve(loaded, chosen, broker, view, metrics))
