"""Watches a network through its broker, and asks its routers how they are."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from contextlib import asynccontextmanager, suppress

from ndnweave.control import joint, mqtt
from ndnweave.control.domains import DomainPlacement, DomainPresence, Lead, Losses
from ndnweave.control.endpoint import MqttEndpoint
from ndnweave.control.fields import Message
from ndnweave.control.messages import (
    ControllerPresence,
    Placement,
    Poll,
    Presence,
    SignedPolicy,
    Status,
)
from ndnweave.control.orders import Progress
from ndnweave.control.url import BrokerUrl
from ndnweave.errors import Failure

_POLL_AGAIN = 1.0
"""Seconds. A poll may be lost, or come before a router has subscribed."""


class Observer(MqttEndpoint):
    """An endpoint that follows what controllers and routers say, and configures nothing."""

    def __init__(self) -> None:
        of_controllers = ControllerPresence, Placement, DomainPresence, DomainPlacement, Losses
        of_routers = Presence, Status, Progress, SignedPolicy
        super().__init__(kind.TOPIC for kind in (*of_controllers, *of_routers, Poll))
        self.policy = ""
        """The last that it has heard, unchecked."""
        self._only: ControllerPresence | None = None
        self._only_placement: Placement | None = None
        self._domains: dict[str, DomainPresence] = {}
        self._placements: dict[str, DomainPlacement] = {}
        self._losses: dict[str, dict[str, int]] = {}
        self.controller: ControllerPresence | None = None
        self.placement: Placement | None = None
        """With domains, both are made of what all their controllers say."""
        self.domains: dict[str, DomainPresence] = {}
        self.presences: dict[str, Presence] = {}
        self._answers: dict[str, dict[str, Status]] = {}
        self.progress: dict[str, dict[str, Progress]] = {}
        """For the tokens of its own orders, each router's last answer."""
        self._echoed: set[str] = set()
        self._news = asyncio.Event()

    def on_connect(self, now: float) -> None:
        self._wake()

    def on_message(self, message: Message, now: float) -> None:
        if isinstance(message, ControllerPresence | Placement):
            self._on_controller(message)
        elif isinstance(message, Losses):
            self._losses[message.domain] = message.losses
        elif isinstance(message, SignedPolicy):
            self.policy = message.jwt
        elif isinstance(message, Presence):
            self.presences[message.router] = message
        elif isinstance(message, Status) and message.token in self._answers:
            self._answers[message.token][message.router] = message
        elif isinstance(message, Progress) and message.token in self.progress:
            self.progress[message.token][message.router] = message
        elif isinstance(message, Poll) and message.token in self._answers:
            self._echoed.add(message.token)
        self._wake()

    def _on_controller(self, message: ControllerPresence | Placement) -> None:
        """The broker retains what controllers said of domains that are no more."""
        if isinstance(message, DomainPresence):
            if _supersedes(message, self._domains.get(message.domain)):
                self._domains[message.domain] = message
        elif isinstance(message, DomainPlacement):
            self._placements[message.domain] = message
        elif isinstance(message, Placement):
            self._only_placement = message
        elif _supersedes(message, self._only):
            self._only = message
        before = self.domains
        self.domains = {} if self._only and self._only.alive else joint.in_use(self._domains)
        self.controller = joint.presence(self.domains) if self.domains else self._only
        if isinstance(message, Placement) or before.keys() != self.domains.keys():
            parts = {d: part for d, part in self._placements.items() if d in self.domains}
            self.placement = joint.placement(parts) if parts else self._only_placement

    def losses(self) -> dict[str, int]:
        """Of every protected content."""
        only = {Lead.NO_DOMAIN: self._only or ControllerPresence(session=0)}
        parts: Mapping[str, ControllerPresence] = self.domains or only
        partial = (d for d, part in parts.items() if part.protected_contents > len(part.losses))
        rest = {name: n for domain in partial for name, n in self._losses.get(domain, {}).items()}
        return rest | (self.controller.losses if self.controller else {})

    def alive(self) -> set[str]:
        return {name for name, presence in self.presences.items() if presence.alive}

    async def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self._news.wait()

    async def catch_up(self, seconds: float) -> None:
        """Until the broker's retained messages have come, which they do before our own poll."""
        await self.poll(seconds, (), is_awaited=False)

    async def poll(
        self, seconds: float, routers: Collection[str] = (), *, is_awaited: bool = True
    ) -> dict[str, Status]:
        """The status of these routers, or of all that are alive; of fewer if time runs out."""
        token = secrets.token_hex(8)
        answers = self._answers[token] = {}

        def answered() -> bool:
            # Our own poll comes back after the retained messages that say who is alive.
            awaited = set(routers or self.alive()) if is_awaited else set()
            return token in self._echoed and answers.keys() >= awaited

        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    while not answered():
                        await self.until(lambda: self.connected)
                        self.publish(Poll(token=token))
                        with suppress(TimeoutError):
                            async with asyncio.timeout(_POLL_AGAIN):
                                await self.until(answered)
        finally:
            del self._answers[token]
            self._echoed.discard(token)
        return answers

    def _wake(self) -> None:
        self._news.set()
        self._news = asyncio.Event()


def _supersedes(presence: ControllerPresence, known: ControllerPresence | None) -> bool:
    """The will of a standby says nothing of the controller in charge."""
    return presence.alive or not (known and known.alive) or presence.session == known.session


@asynccontextmanager
async def observing(url: BrokerUrl) -> AsyncIterator[Observer]:
    """A connected observer. A broker that is absent at first is a failure; later it may restart."""
    observer = Observer()

    async def watch() -> None:
        try:
            await mqtt.run_session(url, observer)
        except mqtt.BrokerLost as error:
            if not observer.session:
                raise Failure(f"no broker at {url}: {error}") from None
        await mqtt.stay_connected(url, observer)

    async with asyncio.TaskGroup() as tasks:
        watching = tasks.create_task(watch())
        await observer.until(lambda: observer.connected)
        yield observer
        watching.cancel()
