"""Takes a domain through the rounds in which all domains share out the caches.

Any domain may open a new epoch. In it each says which rows it must keep, and then, in the order of
their names, what room it needs for protection. After that, in step, each offers a trial of its
caches, and bids on the others' trials.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future
from functools import partial
from typing import Any

from ndnweave.control.domains import Bid, Market
from ndnweave.controller.domains.bids import Bidder
from ndnweave.controller.domains.leases import ROUNDS, Auction, Leases
from ndnweave.controller.placement.job import Job
from ndnweave.controller.work import Submit


class Negotiation:
    """This domain's part in the latest epoch, as a lessor and as a lessee."""

    _job: Job | None
    _bidder: Bidder | None
    _auction: Auction | None
    _bid: Bid
    _working: Future[Any] | None

    def __init__(self, domain: str, submit: Submit) -> None:
        self._domain, self._submit = domain, submit
        self.leases: Leases = {}
        """Of this domain's caches."""
        self.epoch = 0
        self._open(0)
        self._is_settled = True

    def open(self, others: Mapping[str, Market]) -> None:
        if self._is_settled or self._job:
            self._open(max((self.epoch, *(market.epoch for market in others.values()))) + 1)

    def inherit(self, market: Market) -> None:
        self.leases, self.epoch = market.leases, market.epoch

    def keep_only(self, domains: Collection[str]) -> None:
        self.leases = {domain: held for domain, held in self.leases.items() if domain in domains}

    def is_settled(self, others: Mapping[str, Market]) -> bool:
        """Everywhere, so that the leases will stay."""
        rounds = {(market.epoch, market.round) for market in others.values()}
        return self._is_settled and rounds <= {(self.epoch, ROUNDS)}

    def fields(self) -> dict[str, Any]:
        """Of its `Market`."""
        auction = None if self._is_settled else self._auction
        return {
            "epoch": self.epoch,
            "kept": self._job.vital_bytes if self._job else None,
            "need": self._bidder.need if self._bidder else None,
            "bid": self._bid,
            "round": ROUNDS if self._is_settled else auction.round if auction else -1,
            "trial": auction.trial() if auction else {},
            "leases": self.leases,
        }

    def step(
        self,
        others: Mapping[str, Market],
        silent: Mapping[str, Market],
        capacity: Mapping[str, int],
        job: Callable[[], Job],
    ) -> None:
        """`others` are the domains whose controllers are alive."""
        if (latest := max((market.epoch for market in others.values()), default=0)) > self.epoch:
            self._open(latest)
        if self._is_settled or (self._working and not self._take_result(self._working)):
            return
        if self._job is None:
            self._job = job()
        if self._bidder is None:
            if (taken := self._taken(others, silent) if self._job.protect else {}) is not None:
                self._working = self._submit(partial(Bidder, self._job, taken))
            return
        needs = {d: m.need for d, m in others.items() if m.epoch == self.epoch and m.need}
        if len(needs) < len(others):
            return
        needs[self._domain] = self._bidder.need
        auction = self._auction = self._auction or Auction(capacity, needs, self.leases)
        bids = {domain: market.bid for domain, market in others.items()} | {self._domain: self._bid}
        if all(len(bid.costs) > auction.round for bid in bids.values()):
            if auction.round == ROUNDS - 1:
                self.leases, self._is_settled = auction.outcome(bids), True
                return
            auction.on_bids(bids)
        turn = len(self._bid.costs)
        if turn == auction.round and all(market.round >= turn for market in others.values()):
            offers = [market.leases for market in silent.values()]
            offers += *(m.trial or m.leases for m in others.values()), auction.trial()
            leases = {r: n for offer in offers for r, n in offer.get(self._domain, {}).items()}
            self._working = self._submit(partial(self._bidder.bid, leases))

    def _taken(
        self, others: Mapping[str, Market], silent: Mapping[str, Market]
    ) -> Mapping[str, int] | None:
        """The room that other domains' protection has or will have. None until it is our turn."""
        taken: Counter[str] = Counter()
        for domain, market in others.items():
            is_before = domain < self._domain
            if market.epoch != self.epoch or market.kept is None or (is_before and not market.need):
                return None
            taken.update(market.need.floors if market.need else market.kept)
        for leases in (self.leases, *(market.leases for market in others.values())):
            for domain in leases.keys() - others.keys() - {self._domain}:
                taken.update(leases[domain])
        fixed: Counter[str] = Counter()
        for market in silent.values():  # its leases cannot change
            for domain in market.leases.keys() - {self._domain}:
                fixed.update(market.leases[domain])
        return {**taken, **fixed}

    def _open(self, epoch: int) -> None:
        self.epoch, self._is_settled, self._working = epoch, False, None
        self._job = self._bidder = self._auction = None
        self._bid = Bid(costs=[], prices={})

    def _take_result(self, working: Future[Any]) -> bool:
        """Raises what the work has raised. A bid that failed asks for nothing, so others go on."""
        if working.done():
            self._working = None
            if self._bidder is None:
                self._bidder = working.result()
            else:
                cost, prices = (0.0, {}) if working.exception() else working.result()
                self._bid = Bid(costs=[*self._bid.costs, cost], prices=prices)
                working.result()
        return working.done()
