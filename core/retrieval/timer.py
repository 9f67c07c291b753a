"""The retransmission timer, as in RFC 6298."""

LEAST, FIRST, MOST = 0.5, 1.0, 4.0
"""Seconds. Most losses are found sooner, from later arrivals; an Interest lives for the most."""


class Timer:
    """How long to wait for an answer."""

    def __init__(self) -> None:
        self.timeout = FIRST
        self._smoothed = self._variation = 0.0

    def on_round_trip(self, seconds: float) -> None:
        if self._smoothed:
            self._variation += (abs(self._smoothed - seconds) - self._variation) / 4
            self._smoothed += (seconds - self._smoothed) / 8
        else:
            self._smoothed, self._variation = seconds, seconds / 2
        margin = max(4 * self._variation, self._smoothed / 4)
        self.timeout = min(MOST, max(LEAST, self._smoothed + margin))
