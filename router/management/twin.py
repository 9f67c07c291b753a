"""Before a router joins a network, it checks that no other has its name."""

import asyncio
import logging
from contextlib import suppress

from ndnweave.control import mqtt
from ndnweave.control.endpoint import MqttEndpoint
from ndnweave.control.fields import Message
from ndnweave.control.messages import Presence
from ndnweave.control.url import BrokerUrl
from ndnweave.errors import BadInput

_RETAINED_SECONDS = 0.05
"""The broker has sent what it retains by then, and the client needs a moment to hand it on."""
log = logging.getLogger(__name__)


class _Listener(MqttEndpoint):
    """Hears a router's presence. It has no will, which would take that presence's place."""

    WAITS_FOR_RETAINED = True

    def __init__(self, router: str) -> None:
        super().__init__([Presence.topic_for(router)])
        self.heard: asyncio.Queue[Presence | None] = asyncio.Queue()

    def on_connect(self, now: float) -> None:
        asyncio.get_running_loop().call_later(_RETAINED_SECONDS, self.heard.put_nowait, None)

    def on_message(self, message: Message, now: float) -> None:
        if isinstance(message, Presence):
            self.heard.put_nowait(message)


async def refuse_twin(url: BrokerUrl, router: str) -> None:
    """A presence may be left over from a host that has died. Only a new heartbeat is a twin's."""
    listener = _Listener(router)
    listening = asyncio.create_task(mqtt.stay_connected(url, listener))
    try:
        if (first := await listener.heard.get()) is None or not first.alive:
            return
        log.info("a router named %r may be running; waiting for its heartbeat", router)
        with suppress(TimeoutError):
            async with asyncio.timeout(2 * Presence.REPEAT_SECONDS):
                while (later := await listener.heard.get()) is None or later == first:
                    pass
                if later.alive:
                    where = f"the router at {later.uri}" if later.uri else "a router that dials out"
                    raise BadInput(f"the name {router!r} is in use by {where}")
    finally:
        listening.cancel()
