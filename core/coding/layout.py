"""How a content is cut into generations, symbols and chunks."""

SYMBOL_BYTES = 8000
"""With its GEV, name and signature, a symbol fits NDN's packet of 8,800 bytes."""
MAX_CHUNKS = 128
"""The most chunks that the data plane takes: the GEV must fit in the packet."""


def default_chunks(size: int) -> int:
    """The number of chunks, m, of a content that does not state one."""
    return max(1, min(16, -(-size // SYMBOL_BYTES)))


class Layout:
    """A generation is m source symbols. Chunk j is symbol j of every generation."""

    __slots__ = ("chunk_bytes", "chunks", "generations", "size", "stride")

    def __init__(self, size: int, chunks: int) -> None:
        self.size = size
        self.chunks = chunks
        self.chunk_bytes = -(-size // chunks)
        self.stride = chunks * SYMBOL_BYTES
        self.generations = -(-size // self.stride)

    def generation_bytes(self, generation: int) -> int:
        """The bytes of the content in a generation. Only the last one is short."""
        return min(self.stride, self.size - generation * self.stride)

    def generations_of(self, span: range) -> range:
        """Those that have any of these bytes."""
        return range(span.start // self.stride, -(-span.stop // self.stride)) if span else range(0)

    def fits(self, generation: int, length: int) -> bool:
        """Whether a coded symbol of this length could be of that generation."""
        return 0 <= generation < self.generations and length == self.coded_bytes(generation)

    def coded_bytes(self, generation: int) -> int:
        """The length of a coded symbol of a generation: GEV and payload."""
        return self.chunks + min(SYMBOL_BYTES, self.chunk_bytes - generation * SYMBOL_BYTES)
