"""Congestion control: slow start, additive increase, multiplicative decrease."""

INITIAL, LEAST, MOST = 16, 4, 512
# A needless retransmission crosses links twice, so the timeout leaves room for a busy laptop,
# until the path has shown that it really loses packets.
MIN_TIMEOUT, LOSSY_TIMEOUT, FIRST_TIMEOUT, MAX_TIMEOUT = 0.5, 0.1, 1.0, 4.0
_LOSSY_AFTER = 2
LOSSLESS_TIMEOUT = 3.0
"""On a path that is known to lose nothing, a late answer is only a process that was held up."""


class Window:
    def __init__(self, *, lossless: bool = False) -> None:
        self.size: float = INITIAL
        self.users = 1
        """The transfers that share it."""
        self._threshold: float = MOST
        self._decreased = float("-inf")
        self._round_trip = 0.0
        self._variation = 0.0
        self._quickest = MAX_TIMEOUT
        self._answered = False
        self._last_loss, self._losses = float("-inf"), 0
        self._least = LOSSLESS_TIMEOUT if lossless else MIN_TIMEOUT
        self.timeout = max(FIRST_TIMEOUT, self._least)

    def on_round_trip(self, seconds: float) -> None:
        """As in RFC 6298."""
        if self._round_trip:
            self._variation += (abs(self._round_trip - seconds) - self._variation) / 4
            self._round_trip += (seconds - self._round_trip) / 8
        else:
            self._round_trip, self._variation = seconds, seconds / 2
        self._quickest = min(self._quickest, seconds)
        least = LOSSY_TIMEOUT if self._losses >= _LOSSY_AFTER else self._least
        margin = max(4 * self._variation, self._round_trip / 4)
        self.timeout = min(MAX_TIMEOUT, max(least, self._round_trip + margin))

    def on_timeout(self, sent: float, now: float) -> None:
        """While Data still flows and no queue shows in the delay, a loss is not congestion."""
        if now == self._last_loss:
            return
        if not self._answered or self._round_trip > 1.5 * self._quickest + 0.01:
            self.on_congestion(sent, now)
        self._losses += self._answered
        self._last_loss, self._answered = now, False

    def on_data(self) -> None:
        self._answered = True
        if self.size < MOST:
            self.size += 1 if self.size < self._threshold else 1 / self.size

    def on_congestion(self, sent: float, now: float) -> None:
        """Halve the window, but once only for the Interests that were out together."""
        if sent > self._decreased:
            self.size = self._threshold = max(LEAST, self.size / 2)
            self._decreased = now
