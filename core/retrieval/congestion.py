"""Congestion control by delay and by marks. Loss alone is no sign of congestion.

Each fetch keeps a short queue at the bottleneck, shorter the faster it goes, as FAST TCP does. All
see the same queue, so all get the same rate, whatever their RTTs. The queue is the least RTT of a
round less the least of all, so symbols that a link had to repair do not count.
"""

from collections import deque
from math import inf, sqrt

INITIAL, _MOST_OFFERED = 16, 2048
"""A first window is one generation, or what routers offer up to half of the largest."""
LEAST, MOST = 0.1, 4096.0
"""Below 1, a crowd can share a slow link. The most is half of a face's share of the PIT."""
_QUEUE, _LEAST_QUEUE = 0.55, 0.012
"""The queue to aim for, in seconds: the first over the square root of the rate."""
_MOST_SCATTER = 0.025
"""Seconds of RTT that may be put down to busy hosts, and not to a queue."""
_TRAIN, _MOST_JUMP = 8, 12
"""So many answers in a row show the bottleneck's rate, which may raise the window so many times."""
_BURST_SECONDS, _LONGEST_PAUSE = 0.005, 2.0
"""Pacing is no finer than timers are, and never so slow that a fetch would time out."""
_CROWDED, _CROWDED_SECONDS, _CROWDED_STEP = 0.25, 1.0, 2.0
"""For a second after such a share of marks, a round adds only so many Interests a second."""
_SWAMPED_SECONDS = 0.5
"""With so long a queue, rounds are too slow to wait for."""
_ROOMY_SECONDS = 0.2
"""With no queue for less long, another fetch may only be making its dip."""
_FIRST_DIP, _LAST_DIP = 0.5, 4.0
"""Seconds between the rounds that drain the queue, to see the path without it."""


class Congestion:
    """The window of Interests that may be out on a path, and the pace at which they leave."""

    def __init__(self) -> None:
        self.window: float = INITIAL
        self.users = 0
        """The tasks that share it."""
        self.next_turn = inf
        """If pacing held the last caller of `room` back: when it will allow the next Interest."""
        self._base = self._next_base = inf
        """The least RTT of the farthest holders, and the least since the last dip."""
        self._smoothed = self._heard = self._decreased = 0.0
        self._is_starting = True
        self._is_full = self._was_full = False
        """Whether the window was used, in this round and in the last."""
        self._is_stale = False
        """Whether this round's answers are to Interests from before a large change."""
        self._train: deque[tuple[float, float]] = deque(maxlen=4 * _TRAIN)
        self._rates: deque[float] = deque(maxlen=8)
        self._step = self._dip = 0.0
        self._crowded = self._queued = -inf
        self._next_dip, self._dips_apart = inf, _FIRST_DIP
        self._credit, self._credited = float(INITIAL), 0.0
        self._round = self._least = self._sum = 0.0
        self._count = self._marks = self._answers = 0

    @property
    def allowed(self) -> int:
        """How many Interests each task may have out."""
        return max(1, int(self.window - self._dip) // (self.users or 1))

    def room(self, pending: int, now: float) -> int:
        """How many Interests a task may send now, beside those that it has out."""
        free, self.next_turn = self.allowed - pending, inf
        self._is_full |= free <= 1 or 2 * pending * (self.users or 1) >= self.window
        if not self._smoothed or free <= 0:
            return free
        rate = self.window / self._smoothed * (2 if self._is_starting else 1.25)
        rate = max(rate, 1 / _LONGEST_PAUSE)
        most = max(self._credit, min(2.0, max(1.0, self.window)), rate * _BURST_SECONDS)
        self._credit = min(most, self._credit + (now - self._credited) * rate)
        self._credited = now
        if self._credit < free:
            self.next_turn = now + max(0.001, (1 - self._credit % 1) / rate)
            self._is_full = True
        return min(free, int(self._credit))

    def on_sent(self, count: int) -> None:
        self._credit -= count

    def on_answer(self, sent: float, marked: bool, now: float) -> None:
        rtt = now - sent or 1e-6
        if rtt < self._base:
            if rtt < self._base / 2 - 0.001 and now - self._heard < 2 * self._smoothed:
                self._credit += not marked  # a cache on the way says nothing of the far path
                self._marks += marked
                return
            self._on_shorter(rtt, now)
        if marked and rtt > self._base + _SWAMPED_SECONDS:
            self.on_congestion(sent, now)
        self._heard = now
        self._count += 1
        self._answers += 1
        self._sum += rtt
        self._marks += marked
        if rtt < self._least:
            self._least = rtt
        if self._is_starting:
            self._start_up(rtt, marked, now)
        if sent >= self._round:
            self._end_round(now)

    def on_offer(self, rate: float) -> None:
        """Routers have said how many symbols a second the path has free."""
        window = min(_MOST_OFFERED, rate * (1.125 * self._base + _target(rate)))
        if self._is_starting and window > 2 * self.window:
            self.window, self._smoothed = window, window / rate
            self._is_starting, self._is_stale = False, True
            self._rates.append(rate)

    def on_congestion(self, sent: float, now: float) -> None:
        """A Nack, or silence. Halves the window once for the Interests that were out together."""
        if sent > self._decreased:
            proven = min(self.window, max(INITIAL, self._answers))  # the rest was an estimate
            self.window, self._decreased = max(LEAST, proven / 2), now
            self._credit, self._is_starting = min(self._credit, 1), False

    def _on_shorter(self, rtt: float, now: float) -> None:
        if self._base == inf:
            self._smoothed, self._least, self._next_dip = rtt, rtt, now + _FIRST_DIP + 12 * rtt
        self._base = rtt

    def _start_up(self, rtt: float, marked: bool, now: float) -> None:
        """Double in each round. Once answers queue, their spacing is the bottleneck's."""
        self.window = min(MOST, self.window + ((self._is_full or self._was_full) and not marked))
        train = self._train
        if train and now - train[-1][0] > self._base / 2 + _LEAST_QUEUE:
            train.clear()
        train.append((now, rtt))
        if len(train) > _TRAIN and now > train[0][0]:
            rate = (len(train) - 1) / (now - train[0][0])
            queue = min(train[-at][1] for at in range(1, _TRAIN + 1)) - self._base
            if queue > _target(rate):
                full = rate * (1.125 * self._base + _target(rate))
                self._is_starting = full > _MOST_JUMP * self.window
                wanted = max(full, min(self.window, 1.5 * full))
                self.window = min(wanted, _MOST_JUMP * self.window, MOST)
                self._step, self._is_stale = self.window / 8, True
                self._rates.append(min(rate, self.window / self._base))
                self._smoothed, self._round, self._credit = self._base + _target(rate), now, 0
                self._least, self._sum, self._count, self._marks = inf, 0, 0, 0
                train.clear()

    def _end_round(self, now: float) -> None:
        self._next_base, self._smoothed = min(self._next_base, self._least), self._sum / self._count
        # Where RTTs scatter, even the least has been held up by something that is no queue.
        scatter = min(_MOST_SCATTER, (self._smoothed - self._least) / 2)
        queue = max(0.0, self._least - self._base - scatter)
        share = min(1, self._marks / self._count)
        self._rates.append(self._count / max(now - self._round, self._least))
        if self._dip or self._is_stale:
            self._queued += (now - self._round) * bool(self._dip)  # the room is of our own making
            self._dip, self._is_stale = 0, False
        elif not self._is_starting or share > _CROWDED:
            self._is_starting = False
            self._queued = now if self._least - self._base > _LEAST_QUEUE else self._queued
            self._adjust(queue, share, now)
        useful = 2.5 * max(self._rates) * self._least + _MOST_JUMP * INITIAL
        self.window = min(self.window, useful, MOST)
        self._round, self._least, self._sum, self._count, self._marks = now, inf, 0, 0, 0
        self._is_full, self._was_full = False, self._is_full

    def _adjust(self, queue: float, marked_share: float, now: float) -> None:
        rate = self.window / self._smoothed
        aim = rate * _target(rate)
        if queue > _target(rate) / 2:
            self._queued = now
        if marked_share > _CROWDED:
            self._crowded = now
        if now < self._crowded + _CROWDED_SECONDS:  # the queue stood before, so delay says little
            self.window += self._smoothed * _CROWDED_STEP * self._is_full * (1 - marked_share)
        elif now - self._queued > _ROOMY_SECONDS:  # there is room: find how much
            self._step = min(max(2 * self._step, aim, self.window / 16), self.window / 8)
            self.window += self._step * self._is_full
        else:
            self._step, change = 0, (aim - rate * queue) / 2
            self.window += change if change < 0 else change * self._is_full
        if marked_share:  # where the queue shows in the delay too, the path's own window is known
            enough = self._rates[-1] * self._base * (queue > self._base / 4)
            self.window = max(LEAST, self.window * (1 - marked_share / 2), min(self.window, enough))
            self._is_stale = marked_share > _CROWDED and self.window > INITIAL
        if now >= self._next_dip:
            if self._dips_apart == _LAST_DIP:  # the route may have become longer
                self._base, self._next_base = self._next_base, inf
            self._dip = min(3 * aim, self.window / 2) if self._base > _LEAST_QUEUE / 2 else 0
            self._dips_apart = min(_LAST_DIP, 2 * self._dips_apart)
            self._next_dip = now + self._dips_apart


class NoWindow(Congestion):
    """For a router's own fetches, whose pace is that of a consumer or of a rate limit."""

    @property
    def allowed(self) -> int:
        return int(MOST)

    def room(self, pending: int, now: float) -> int:
        return self.allowed - pending

    def on_answer(self, sent: float, marked: bool, now: float) -> None:
        pass


def _target(rate: float) -> float:
    return max(_LEAST_QUEUE, _QUEUE / sqrt(rate))
