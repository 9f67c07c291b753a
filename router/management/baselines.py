"""Turns on the baseline that a testbed asks for."""

import logging
from collections.abc import Hashable, Mapping
from math import inf
from typing import Any, cast

from ndnweave.caching.eviction import POLICIES, EvictionPolicy, policy_at
from ndnweave.caching.strategies import STRATEGIES, CachingStrategy, Coins, Hop, LeaveCopies
from ndnweave.control.messages import BaselineCaching
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.store.baseline import BaselineStore
from ndnweave.router.strategies.baseline import Baseline
from ndnweave.wire import names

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

    def miss_cost(versioned: Hashable) -> float:
        hops = tables.routes.lookup(names.request_of(cast(bytes, versioned)).content)
        return hops.spec.distance if hops else inf

    hop = Hop(tables.router, asked.capacity, asked.centrality)
    try:
        strategy = known[asked.strategy](**asked.strategy_parameters)
        policy = policy_at(hop, miss_cost, known[asked.eviction], asked.eviction_parameters)
    except (TypeError, ValueError) as error:
        log.error("not caching: %s", error)
        return
    if type(strategy) is LeaveCopies and not asked.strategy_parameters:
        strategy.first, strategy.later = asked.first, asked.later
    tables.baseline = BaselineStore(hop, strategy, policy, Coins(seed))
    forwarder.dispatch.nearest = Baseline(forwarder, tables, tables.baseline)
