"""The small contents that local clients have read lately, so that a hit needs no thread."""

from cachetools import FIFOCache

from ndnweave.router.cache.runs import Answer

_BYTES, _ENTRY_BYTES = 64 << 20, 1_000
"""In all, and what Python and the metadata add to each."""


class HotAnswers:
    """By content: the cache's answer to what is current, and the period in which it gave it."""

    def __init__(self) -> None:
        self._answers = self._empty()
        self.revision = 0
        """Rises with each doubt, so that an answer which was under way meanwhile is not kept."""

    def get(self, content: bytes, period: int) -> Answer | None:
        found = self._answers.get(content)
        return found[1] if found and found[0] == period else None

    def put(self, content: bytes, period: int, answer: Answer, revision: int) -> None:
        if answer.is_complete and revision == self.revision:
            self._answers[content] = period, answer

    def doubt(self, content: bytes | None, latest: bytes | None = None) -> None:
        """One content may have another version than that `latest`; or with None, any may."""
        self.revision += 1
        if content is None:
            self._answers = self._empty()
        elif (found := self._answers.get(content)) and found[1].versioned != latest:
            del self._answers[content]

    @staticmethod
    def _empty() -> FIFOCache[bytes, tuple[int, Answer]]:
        return FIFOCache(_BYTES, lambda found: found[1].payload + _ENTRY_BYTES)
