"""The dead nonce list: finds a loop after its Interest has left the PIT."""

SECONDS = 6.0
"""As in NFD."""
_MOST = 50_000
"""Six seconds of a busy router's unanswered Interests. Past it, loops end by their lifetime."""


class DeadNonces:
    """The names and nonces of recent Interests. Each Interest is looked up, so it is a dict."""

    def __init__(self) -> None:
        self.until: dict[int, float] = {}
        """A hash of name and nonce, with the time when it is forgotten."""

    def add(self, name: bytes, nonce: bytes, now: float) -> None:
        if len(self.until) < _MOST:
            self.until.setdefault(hash(name + nonce), now + SECONDS)

    def has(self, name: bytes, nonce: bytes) -> bool:
        return hash(name + nonce) in self.until

    def expire(self, now: float) -> None:
        if self.until and next(iter(self.until.values())) + 1 <= now:
            self.until = {key: until for key, until in self.until.items() if until > now}
