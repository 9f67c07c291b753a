"""From a plan that ignores bandwidths to one that heeds them, with bounds on what any plan can."""

import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ndnweave.controller.planner.arrays import Floats, Integers
from ndnweave.controller.planner.limits import CLOSE, listed, percent
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.protection import pruned
from ndnweave.controller.planner.solvers.columns import GAP
from ndnweave.controller.planner.solvers.linear import Infeasible, OutOfTime
from ndnweave.controller.planner.solvers.search import Search
from ndnweave.controller.planner.traffic.arcs import ArcModel
from ndnweave.controller.planner.traffic.pricing import place
from ndnweave.controller.planner.traffic.routes import Routes
from ndnweave.controller.planner.traffic.routing import route

_TINY, _TINY_NODES = 400, 200
"""Up to so many variables, the integer program follows; for a count of nodes, so that each run
gives the same plan."""
_TIE = 1.005
"""Under `congestion`, a cheaper plan may have so much more utilisation: rounding adds as much."""
_TIMED_DEMANDS = 20_000
_PASSES = 6
"""The least that placing and routing takes, in times that of routing to the nearest holders."""

Unlimited = Callable[[Problem, Search], None]
"""Solves a problem with no regard to bandwidths."""


def has_time_to_route(problem: Problem, search: Search) -> bool:
    """Routes for a million demands take seconds, so those of some contents are timed first."""
    if (step := len(problem.askers) // _TIMED_DEMANDS) < 2 or np.isinf(search.deadline):
        return True
    started, some = time.monotonic(), np.arange(0, len(problem.names), step)
    Routes.nearest(part := problem.part(some, problem.capacity), search.placement[some])
    return search.has_time((time.monotonic() - started) * len(problem.askers) / len(part.askers))


class Traffic:
    """The best plan so far. If none fits, that is the least overloaded."""

    def __init__(
        self, problem: Problem, search: Search, placement: Integers, unlimited: Unlimited | None
    ) -> None:
        """With no solver, the placement stays as it is, and nothing is proven."""
        assert problem.limits
        self._problem, self._search, self._limits = problem, search, problem.limits
        self._unlimited, self.placement = unlimited, placement
        started, self.routes = time.monotonic(), Routes.nearest(problem, placement)
        self._pass_seconds = time.monotonic() - started
        self.utilisation_bound = 0.0
        self._bottleneck = np.ones(len(problem.links), bool)
        self._least = self._most = placement
        if unlimited:  # the rows that protect stay where they are
            self._least = np.zeros_like(placement)
            for at in np.flatnonzero(problem.protect >= 0).tolist():
                rows, needs = placement[at], (problem.chunks[at], problem.protect[at])
                self._least[at] = pruned(rows, 0 * rows, *needs)
            self._most = np.maximum(self._least, problem.most_rows())

    @property
    def utilisation(self) -> float:
        return self._limits.utilisation(self.routes.link_bytes)

    @property
    def fits(self) -> bool:
        return self.utilisation <= self._limits.most * CLOSE

    def solve(self, *, exactly: bool = False) -> None:
        """The bound on cost goes to the search. It holds for plans that fit; under `congestion`,
        for those that are as little utilised as this one."""
        problem, limits = self._problem, self._limits
        if self.utilisation > (0 if limits.is_minimised else limits.most * CLOSE):
            prices = None if limits.is_minimised else self._try(limits.most, 0.55)
            if limits.is_minimised or not self.fits:
                self._bound_utilisation(self._try(None, 0.7 if prices is not None else 0.55))
                if self.fits and self._unlimited:
                    limit = self.utilisation if limits.is_minimised else limits.most
                    again = self._try((self.utilisation + limit) / 2, 0.9)
                    prices = again if prices is None else prices
            if prices is not None:
                room = self._room(prices) * self._allowed / 1e6
                self._search.offer_bound(self._priced(problem.costs + prices, 0.97) - room)
        is_tiny = len(problem.askers) * (len(problem.links) + len(problem.routers)) <= _TINY
        if exactly or is_tiny:
            with suppress(OutOfTime, Infeasible):
                self._branch(*((0.0, None) if exactly else (GAP / 5, _TINY_NODES)))
        self.utilisation_bound = min(self.utilisation_bound, self.utilisation)

    def why_not(self) -> str | None:
        """If the demand does not fit. A search that was cut short says so only with a proof."""
        most, least = self._limits.most, self.utilisation_bound
        if self.fits or (self._search.is_cut_short and least <= most * CLOSE):
            return None
        shares = self.routes.link_bytes / self._limits.bandwidths
        is_over = shares > most * CLOSE
        is_over &= self._bottleneck if (is_over & self._bottleneck).any() else True
        links = listed({self._problem.links[at]: shares[at] for at in np.flatnonzero(is_over)})
        cause = "no plan in whole chunks was found, though one may exist"
        if least > most * CLOSE:
            cause = f"every plan takes some link to {percent(least)} or more"
        return f"the demand does not fit max_utilisation = {most:g}: {cause}; the best has {links}"

    @property
    def _allowed(self) -> float:
        return max(self.utilisation, 0 if self._limits.is_minimised else self._limits.most)

    def _try(self, limit: float | None, share: float) -> Floats:
        """Place and route within a share of the time limit. Returns the links' prices."""
        search, limits, needed = self._search, self._limits, _PASSES * self._pass_seconds
        if not search.has_time(needed, share):
            return np.zeros(len(self._problem.links))
        with search.phase(share - 0.1) as deadline:
            deadline = min(deadline, search.after(share) - needed)
            priced = place(self._problem, self._least, self._most, limit, deadline)
        search.has_time(needed, share)
        with search.phase(share) as deadline:
            enough = limit if limits.is_minimised or not limit else limits.most
            routes = route(self._problem, priced.placement, enough or 0, priced.samples, deadline)
        self._offer(priced.placement, routes, _TIE)
        return priced.prices

    def _offer(self, placement: Integers, routes: Routes, tie: float = CLOSE) -> None:
        limits = self._limits
        enough = 0 if limits.is_minimised else limits.most
        old, new = (max(enough, limits.utilisation(r.link_bytes)) for r in (self.routes, routes))
        is_tied = new <= max(old * CLOSE, min(old * tie, limits.most))
        if new * CLOSE < old or (is_tied and routes.costs().sum() < self.routes.costs().sum()):
            self.placement, self.routes = placement, routes

    def _room(self, prices: Floats) -> float:
        return float(prices @ np.where(prices > 0, self._limits.bandwidths, 0))

    def _bound_utilisation(self, prices: Floats) -> None:
        """What all links carry at any prices, over what they could. A price that is slight only
        keeps a link from being free, and would weaken the bound."""
        weights = prices * np.where(prices > 0, self._limits.bandwidths, 0)
        self._bottleneck = weights > weights.max() / 100
        if room := self._room(prices := prices * (weights > weights.max() / 1000)):
            self.utilisation_bound = self._priced(prices, 0.75) * 1e6 / room

    def _priced(self, lengths: Floats, share: float) -> float:
        """A bound on the cost of any plan, if links cost so much and have no limits."""
        if not (self._unlimited and self._search.has_time(self._pass_seconds, share)):
            return 0.0
        problem = self._problem.with_lengths(lengths).unprotected()
        with self._search.phase(share) as deadline:
            self._unlimited(problem, inner := self._search.within(problem, deadline))
        return inner.bound

    def _branch(self, gap: float, nodes: int | None) -> None:
        limits, search = self._limits, self._search
        fixed = None if self._unlimited else self.placement
        model = ArcModel(self._problem, self.utilisation or 1.0, fixed)
        is_open = self.utilisation > self.utilisation_bound * (1 + gap) * CLOSE
        if is_open and (limits.is_minimised or not self.fits):
            with search.phase(0.95) as deadline:
                placement, routes, bound = model.solve(None, gap, nodes, deadline)
            self._offer(placement, routes)
            self.utilisation_bound = max(self.utilisation_bound, bound)
        if self.routes.costs().sum() > search.bound * (1 + gap) * CLOSE:
            limit = self._allowed * (1 + 1e-8)
            placement, routes, bound = model.solve(limit, gap, nodes, search.deadline)
            self._offer(placement, routes)
            search.offer_bound(bound)
