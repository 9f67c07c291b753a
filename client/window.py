"""Congestion control: slow start, additive increase, multiplicative decrease."""

INITIAL, LEAST, MOST = 16, 4, 512
# A needless retransmission crosses links twice, so the timeout leaves room for a busy laptop.
MIN_TIMEOUT, FIRST_TIMEOUT, MAX_TIMEOUT = 0.5, 1.0, 4.0


class Window:
    def __init__(self) -> None:
        self.size: float = INITIAL
        self._threshold: float = MOST
        self._decreased = float("-inf")
        self._round_trip = 0.0
        self._variation = 0.0
        self.timeout = FIRST_TIMEOUT

    def on_round_trip(self, seconds: float) -> None:
        """As in RFC 6298."""
        if self._round_trip:
            self._variation += (abs(self._round_trip - seconds) - self._variation) / 4
            self._round_trip += (seconds - self._round_trip) / 8
        else:
            self._round_trip, self._variation = seconds, seconds / 2
        self.timeout = min(MAX_TIMEOUT, max(MIN_TIMEOUT, self._round_trip + 4 * self._variation))

    def on_data(self) -> None:
        if self.size < MOST:
            self.size += 1 if self.size < self._threshold else 1 / self.size

    def on_congestion(self, sent: float, now: float) -> None:
        """Halve the window, but once only for the Interests that were out together."""
        if sent > self._decreased:
            self.size = self._threshold = max(LEAST, self.size / 2)
            self._decreased = now
