"""Hedged reads: a row that its holder is slow to give is asked of another, and the first counts.

A holder is slow when it takes far longer than it usually does. So distance alone causes no hedge,
and with healthy holders links carry what the plan says. docs/transport.md has the rules.
"""

from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import Any

from ndnweave.retrieval.fetcher import CallAt
from ndnweave.router.tables.draws import Draws
from ndnweave.router.tables.pit import Listener, PitEntry
from ndnweave.wire import names
from ndnweave.wire.packets import DEFAULT_LIFETIME, Data

_SLOWDOWN, _LEAST_DELAY = 3.0, 0.025
"""Times a holder's usual round trip; and seconds, since a busy host is often late by less."""
_FADING = 1 / 16
"""By which a shorter round trip lowers the usual one. A longer one replaces it, so that a queue
which builds up causes no hedge."""
_SHARE, _BURST = 0.05, 128.0
"""Of all reads, those that may be made twice; and at once, the rows of a largest generation."""
_MOST_SKIPPED = 32
"""Reads that pass a slow holder by, before one tries it again."""
_REMEMBERED, _REMEMBERED_SECONDS = 8_192, 30.0
"""Symbols whose cache is known, for a client's report that one was wrong: two of its windows."""

Express = Callable[[bytes, int, Listener, float], PitEntry[Any] | None]


@dataclass(slots=True)
class _Holder:
    """How one holder has answered."""

    usual: float | None = None
    sampled: float = 0.0
    """When the last Interest to be timed left."""
    waiting: deque["_Attempt"] = field(default_factory=deque)
    has_alarm: bool = False
    is_slow: bool = False
    skipped: int = 0
    to_skip: int = 0


@dataclass(slots=True, eq=False)
class _Read:
    """One symbol for a client's entry."""

    entry: PitEntry[Any]
    draws: Draws
    sequence: int
    holder: str
    prefix: bytes
    """By which its own holder is asked."""
    listener: Listener
    out: dict[str, bool] = field(default_factory=dict)
    """The holders that were asked, and whether each may still answer."""
    overdue: tuple[str, ...] = ()


@dataclass(slots=True)
class _Attempt:
    """Waits for one holder. A retransmission's is equal, and so joins the first."""

    entry: PitEntry[Any]
    holder: str
    hedging: "Hedging" = field(compare=False)
    read: _Read = field(compare=False)
    sent: float = field(compare=False)
    is_named: bool = field(compare=False)
    """Whether nobody but this holder can answer."""
    upstream: PitEntry[Any] | None = field(default=None, compare=False)
    """If it has made that entry, and so can be timed. Only until the answer, as that is a cycle."""

    def on_data(self, data: Data, now: float) -> None:
        self.hedging.on_data(self, data, now)

    def on_nack(self, reason: int, now: float) -> None:
        self.hedging.on_nack(self, reason, now)


class Hedging:
    """Gets clients' symbols from their holders, and goes round those that have become slow."""

    express: Express
    """The forwarder's."""

    def __init__(self, has_route: Callable[[str], bool]) -> None:
        self._has_route = has_route
        self.call_at: CallAt = lambda when, callback: None
        self.after: float | None = None
        """A fixed delay, in place of each holder's own."""
        self.hedges = 0
        """Rows that were asked of another holder."""
        self._holders = defaultdict[str, _Holder](_Holder)
        self._budget = _BURST
        self._last_sent = self._last_answered = -inf
        """Of the last answer."""
        self._given = OrderedDict[tuple[bytes, int, int], tuple[str, float]]()

    def read(
        self,
        entry: PitEntry[Any],
        draws: Draws,
        sequence: int,
        listener: Listener,
        now: float,
        prefix: bytes = b"",
    ) -> None:
        """`listener` gets the first row, or the last refusal. `prefix` is a plan's name for it."""
        draw = draws.rows[sequence]
        assert draw is not None
        read = _Read(entry, draws, sequence, draw[0], prefix or draws.prefix(draw), listener)
        holder, self._budget = self._holders[draw[0]], min(_BURST, self._budget + _SHARE)
        if holder.is_slow and self._ask_spare(read, now):
            holder.skipped += 1
            if holder.skipped <= holder.to_skip or self._budget < 1:
                return
            holder.skipped, holder.to_skip = 0, min(2 * holder.to_skip + 1, _MOST_SKIPPED)
            self._budget -= 1
            read.overdue = (draw[0],)
        if entry.open and draw[0] not in read.out:
            self._ask(read, draw[0], read.prefix, now)

    def source_of(self, versioned: bytes, sequence: int, generation: int, now: float) -> str | None:
        """The cache that gave a symbol, if it was asked by name. It is told once, since a copy may
        have stayed here."""
        cache, when = self._given.pop((versioned, sequence, generation), (None, now))
        return cache if now - when < _REMEMBERED_SECONDS else None

    def on_data(self, attempt: _Attempt, data: Data, now: float) -> None:
        read, is_first = attempt.read, attempt.entry.open
        read.out[attempt.holder], upstream, attempt.upstream = False, attempt.upstream, None
        if upstream and (upstream.out_records or upstream.state):  # or our own cache had it
            self._on_round_trip(attempt, now, is_first=is_first)
        if not is_first:
            return
        for name in read.overdue:
            if read.out.get(name) and not (loser := self._holders[name]).is_slow:
                loser.is_slow, loser.skipped, loser.to_skip = True, 0, 0
        if attempt.is_named:
            place = read.draws.versioned, read.sequence, read.entry.interest.segment
            self._given[place] = attempt.holder, now
            if len(self._given) > _REMEMBERED:
                self._given.popitem(last=False)
        read.listener.on_data(data, now)

    def on_nack(self, attempt: _Attempt, reason: int, now: float) -> None:
        read = attempt.read
        read.out[attempt.holder], attempt.upstream = False, None
        if attempt.holder != read.holder:
            read.draws.refusals[attempt.holder] = now + DEFAULT_LIFETIME
            if read.entry.open and self._ask_spare(read, now):
                return
        if read.entry.open and read.holder not in read.out:
            self._ask(read, read.holder, read.prefix, now)
        elif read.entry.open and not any(read.out.values()):
            read.listener.on_nack(reason, now)

    def _ask(self, read: _Read, name: str, prefix: bytes, now: float) -> None:
        is_named = names.request_of(prefix).kind == names.HELD
        attempt, read.out[name] = _Attempt(read.entry, name, self, read, now, is_named), True
        upstream = self.express(prefix, read.entry.interest.segment, attempt, now)
        if not read.out[name]:
            return
        attempt.upstream = upstream if upstream and upstream.interest.time == now else None
        if (delay := self._delay(attempt)) < DEFAULT_LIFETIME:
            (holder := self._holders[name]).waiting.append(attempt)
            if not holder.has_alarm:
                holder.has_alarm = True
                self.call_at(now + delay, partial(self._on_alarm, holder))

    def _ask_spare(self, read: _Read, now: float) -> bool:
        def is_usable(cache: str) -> bool:
            is_new = cache != read.holder and cache not in read.out
            return is_new and not self._holders[cache].is_slow and self._has_route(cache)

        if draw := read.draws.spare(read.sequence, is_usable, now):
            self.hedges += 1
            self._ask(read, draw[0], read.draws.prefix(draw), now)
        return bool(draw)

    def _delay(self, attempt: _Attempt) -> float:
        """A spare holder that has never been timed gets that of the one it stands in for."""
        if self.after is not None:
            return self.after
        if (usual := self._holders[attempt.holder].usual) is None:
            usual = self._holders[attempt.read.holder].usual
        return inf if usual is None else max(_LEAST_DELAY, _SLOWDOWN * usual)

    def _on_alarm(self, holder: _Holder, now: float) -> None:
        while holder.waiting:
            read = (attempt := holder.waiting[0]).read
            if read.entry.open and read.out[attempt.holder]:
                # While earlier Interests are still being answered, this one may be in their queue.
                is_queued = self._last_sent <= attempt.sent < self._last_answered
                since = self._last_answered if is_queued else attempt.sent
                if (due := since + min(self._delay(attempt), DEFAULT_LIFETIME)) > now + 1e-4:
                    self.call_at(due, partial(self._on_alarm, holder))
                    return
                if self._budget >= 1 and attempt.holder not in read.overdue:
                    read.overdue += (attempt.holder,)
                    self._budget -= self._ask_spare(read, now)
            holder.waiting.popleft()
        holder.has_alarm = False

    def _on_round_trip(self, attempt: _Attempt, now: float, *, is_first: bool) -> None:
        """A late answer is the new usual, unless another holder has shown that it need not be."""
        holder, seconds = self._holders[attempt.holder], now - attempt.sent
        has_won = is_first and (len(attempt.read.out) > 1 or not holder.is_slow)
        if not (has_won or seconds <= self._delay(attempt)):
            return
        self._last_sent, self._last_answered, holder.is_slow = attempt.sent, now, False
        if holder.usual is None or seconds > holder.usual:
            holder.usual = seconds
        elif attempt.sent > holder.sampled:  # Interests that left together give one sample
            holder.usual += (seconds - holder.usual) * _FADING
        holder.sampled = max(holder.sampled, attempt.sent)
