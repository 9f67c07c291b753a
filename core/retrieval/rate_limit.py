"""A limit on the rate at which fetches ask for bytes."""

_BURST_SECONDS = 0.05
"""Of unused rate that carries over: several times what timers are late by."""


class RateLimit:
    """A token bucket, which any number of tasks share. It may be in debt by one packet."""

    def __init__(self, rate: float) -> None:
        """In bytes a second."""
        self._rate, self.next_turn = rate, 0.0

    def take(self, wanted: int, size: int, now: float) -> int:
        """How many of so many packets of this size may be asked for now."""
        self.next_turn, each = max(self.next_turn, now - _BURST_SECONDS), size / self._rate
        count = max(0, min(wanted, int((now - self.next_turn) // each) + 1))
        self.next_turn += count * each
        return count
