"""The body of a response with several ranges: `multipart/byteranges`."""

import secrets
from collections import deque
from collections.abc import Sequence

from ndnweave.coding.layout import Layout


class Multipart:
    """Cuts the ranges out of generations, in the order in which they were asked for."""

    def __init__(self, ranges: Sequence[range], layout: Layout, media_type: str) -> None:
        self._stride, boundary = layout.stride, secrets.token_hex(16)
        self.media_type = f"multipart/byteranges; boundary={boundary}"
        start = f"\r\n--{boundary}\r\nContent-Type: {media_type}\r\nContent-Range: "
        self._left = deque(
            (f"{start}{content_range(each, layout.size)}\r\n\r\n".encode(), each) for each in ranges
        )
        """Each range as far as it is yet to be sent, after its headers unless those have been."""
        self._end = f"\r\n--{boundary}--\r\n".encode()
        self.length = sum(len(head) + len(each) for head, each in self._left) + len(self._end)
        self._coming = deque[int]()

    def next_generations(self, most: int | None = None) -> list[int]:
        """Those of the ranges up to the first that goes back to an earlier generation."""
        wanted: list[int] = []
        for _, each in self._left:
            first, last = each[0] // self._stride, each[-1] // self._stride
            if wanted and first < wanted[-1]:
                break
            wanted += range(first + (wanted[-1:] == [first]), last + 1)
        self._coming = deque(wanted[:most])
        return wanted[:most]

    def cut(self, plain: bytes | memoryview) -> bytes:
        """What follows in the body, from the next of those generations."""
        start, left = self._coming.popleft() * self._stride, self._left
        parts: list[bytes | memoryview] = []
        while left and start <= left[0][1].start < start + len(plain):
            head, each = left.popleft()
            parts += head, (taken := plain[each.start - start : each.stop - start])
            if rest := each[len(taken) :]:
                left.appendleft((b"", rest))
        return b"".join(parts) + self._end * (not left)


def content_range(sent: range, size: int) -> str:
    return f"bytes {sent.start}-{sent.stop - 1}/{size}"
