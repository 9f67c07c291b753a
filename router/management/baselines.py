"""Turns on the baseline that a testbed asks for."""

import logging
from collections.abc import Mapping
from typing import Any

from ndnweave.caching.eviction import POLICIES, EvictionPolicy
from ndnweave.caching.strategies import STRATEGIES, CachingStrategy, Coins, Hop, LeaveCopies
from ndnweave.control.messages import BaselineCaching
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.store.baseline import BaselineStore
from ndnweave.router.strategies.baseline import Baseline

log = logging.getLogger(__name__)


def start_caching(
    forwarder: Forwarder, asked: BaselineCaching, seed: int, own: Mapping[str, Any]
) -> None:
    """A message only chooses among classes: the built-in ones, and `own` from the command line."""
    tables, known = forwarder.tables, {**own, **STRATEGIES, **POLICIES}
    for name, base in ((asked.strategy, CachingStrategy), (asked.eviction, EvictionPolicy)):
        if not issubclass(known.get(name, object), base):
            log.error("not caching: there is no %s named %r; see --strategy", base.__name__, name)
            return
    strategy = known[asked.strategy]()
    if type(strategy) is LeaveCopies:
        strategy.first, strategy.later = asked.first, asked.later
    hop = Hop(tables.router, asked.capacity, asked.centrality)
    tables.baseline = BaselineStore(hop, strategy, known[asked.eviction], Coins(seed))
    forwarder.dispatch.nearest = Baseline(forwarder, tables, tables.baseline)
