"""The reconcilers of a controller, and the order in which they run."""

import logging
from collections import deque
from collections.abc import Callable
from math import inf

from ndnweave.control.domains import Members
from ndnweave.control.messages import CorruptionReport, Drop, Purge, Purged, Resend
from ndnweave.controller import legacy
from ndnweave.controller.domains.federation import Federation
from ndnweave.controller.domains.peers import Peers
from ndnweave.controller.options import Settings
from ndnweave.controller.placement.planning import Planning, Terms
from ndnweave.controller.reconcile import Reconcile, Retries
from ndnweave.controller.rollout.feed import Feed
from ndnweave.controller.rollout.outbox import Outbox
from ndnweave.controller.rollout.plans import Rollout
from ndnweave.controller.rollout.quarantine import Quarantine, suspects_of
from ndnweave.controller.rollout.withdrawals import Withdrawals
from ndnweave.controller.routing.routes import Routes
from ndnweave.controller.state.network import UNNUMBERED, Network
from ndnweave.controller.work import Submit

WARM_UP = 1.0
"""After connecting, how long to listen before acting on a network that is not complete."""
SNAPSHOTS_WAIT = 60.0
"""And how much longer while snapshots come in: enough for a server of two million files."""
_ANSWERS_KEPT = 8
"""To purges. Each presence repeats them, for operators who purge at the same time."""
_UNASKED_SECONDS = 0.5
"""Another domain's router sends its snapshot unasked when its own controller starts."""

log = logging.getLogger(__name__)


class Manager:
    """Holds all that a controller has decided. One that loses charge starts with a new manager."""

    def __init__(
        self,
        network: Network,
        peers: Peers,
        settings: Settings,
        publish: Callable[..., None],
        submit: Submit,
    ) -> None:
        self._network, self._peers, self._settings = network, peers, settings
        self._publish = publish
        self.retries, self.quarantine = Retries(), Quarantine(self._order)
        self._outbox = outbox = Outbox(network, publish)
        self._routes = Routes(network, settings, outbox, self.quarantine.caches, peers.tokens)
        self.planning = planning = Planning(network, settings, submit, self.quarantine.caches)
        has_domains, fill_rate = bool(network.owners.domain), settings.fill_rate * 1e6
        self.federation = Federation(network, peers, planning, submit) if has_domains else None
        self.rollout = Rollout(network, planning, self.federation, outbox, publish, fill_rate)
        self._reconcilers: dict[str, Reconcile] = {}
        self.purged = deque[Purged](maxlen=_ANSWERS_KEPT)
        self.is_settled = False
        """Whether the reconcilers had nothing left to do, with whoever is there."""
        self._warm_at = inf
        """Until it has acted: when it may."""

    def take_charge(self, connected: float, epoch: int, now: float) -> None:
        """Routers ignore revisions below `epoch`, so what an earlier controller still sends."""
        network, federation = self._network, self.federation
        self._outbox.start(epoch)
        self._peers.start(epoch)
        self._warm_at = max(now, connected + WARM_UP)
        for router, record in network.inventories.live().items() if federation else ():
            if router in network.owners.own:  # the other domains have missed some of its pages
                record.table.on_gap()
        withdrawals = Withdrawals(network, self.quarantine.caches, self._publish)
        self._reconcilers = {
            "routing": self._routes.reconcile,
            "feed": Feed(network, epoch, self._publish).reconcile,
            "withdrawal": withdrawals.reconcile,
            "catalogue": legacy.NameList(network, self._outbox.send).reconcile,
            **({"leasing": federation.reconcile} if federation else {}),
            "planning": self._plan,
            "rollout": self.rollout.reconcile,
            **({"membership": self._tell_members} if federation else {}),
            "quarantine": self.quarantine.reconcile,
            "delivery": self._outbox.reconcile,
        }

    def reconcile(self, now: float) -> bool:
        """Says whether the network is complete, and has all that it should."""
        network = self._network
        network.refresh(now)
        self.retries.run({"resync": self._request_snapshots, "relaying": self._peers.flush}, now)
        if now < self._warm_at + SNAPSHOTS_WAIT:
            is_whole = network.contents.is_whole and network.knows_caches(now)
            if not (is_whole and (now >= self._warm_at or network.is_complete())):
                return False
        if not network.is_heard:
            network.on_heard(now)
        self._warm_at = -inf
        self.is_settled = self.retries.run(self._reconcilers, now)
        return self.is_settled and network.is_complete()

    def on_corruption(self, report: CorruptionReport, now: float) -> None:
        network, compiled = self._network, self.planning.compiled
        listed = network.catalogue.get(report.content)
        is_current = listed and listed.version == report.version
        if not (listed and is_current and report.router in network.owners.of_router):
            return
        if not network.owners.is_own(report.content):
            self._peers.relay(report)
            return
        wiring = compiled.wirings.get(report.content) if compiled else None
        caches = {router.name for router in network.scenario.routers if router.cache}
        on_path = self._settings.caches_planned_traffic(network.scenario)
        suspects = suspects_of(report, listed, wiring, self._routes.paths, on_path)
        self.quarantine.on_report(report, [each & caches for each in suspects], len(caches), now)

    def on_purge(self, order: Purge, now: float) -> None:
        """One that comes too early is not answered, and is sent again."""
        if self._network.is_heard and all(done.token != order.token for done in self.purged):
            ended, published = self._network.purge(order.name, now)
            log.warning("purged %d contents at or under %s", ended, order.name)
            self.purged.append(Purged(token=order.token, ended=ended, published=published))

    def _plan(self, now: float) -> bool:
        return self.planning.reconcile(now, self.federation.terms if self.federation else Terms())

    def _order(self, message: Drop | Resend) -> None:
        if message.router in self._network.owners.own:
            self._publish(message)
        elif message.router in self._network.owners.of_router:
            self._peers.relay(message)

    def _request_snapshots(self, now: float) -> bool:
        """A server is asked through the presence, which has each one's `request`."""
        self._network.contents.request_snapshots(now)
        for router, record in self._network.inventories.behind(now):
            is_own, waited = router in self._network.owners.own, now - record.waiting_since
            if (is_own or waited >= _UNASKED_SECONDS) and record.table.should_ask(now):
                self._order(Resend(router=router))
                if is_own and waited > WARM_UP and not record.table.number:
                    cure = "allow it and 'resend' in the broker's ACL, as `ndnweave deploy` does"
                    log.error("nothing comes on the topic 'changes' of %r; %s", router, cure)
        return True

    def _tell_members(self, now: float) -> bool:
        own, caches = self._network.owners.own, self._network.inventories.live()
        presences = (p for router, p in self._network.presences.items() if router in own)
        wholes = (legacy.for_other_domains(c) for router, c in caches.items() if router in own)
        self._peers.tell(
            Members,
            presences=[presence.model_copy(update=UNNUMBERED) for presence in presences],
            inventories=[whole for whole in wholes if whole and whole.servers],
            tokens=self._routes.border_tokens(),
            acknowledged=dict(self.rollout.phases.acknowledged),
            orphaned=sorted(self._network.contents.orphans.roots),
        )
        return True
