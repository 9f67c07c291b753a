"""The prefixes that local applications have registered."""

from ndnweave.faces.face import Face
from ndnweave.wire import names


class Fib:
    def __init__(self) -> None:
        self._faces: dict[bytes, list[Face]] = {}

    def register(self, prefix: bytes, face: Face) -> None:
        self.unregister(prefix, face)
        self._faces.setdefault(prefix, []).append(face)
        face.may_pause = False

    def unregister(self, prefix: bytes, face: Face) -> None:
        faces = self._faces.get(prefix, [])
        if face in faces:
            faces.remove(face)
            if not faces:
                del self._faces[prefix]

    def forget(self, face: Face) -> None:
        for prefix in list(self._faces):
            self.unregister(prefix, face)

    def exact(self, prefix: bytes) -> Face | None:
        """The face that registered `prefix` last."""
        faces = self._faces.get(prefix)
        return faces[-1] if faces else None

    def longest_match(self, name: bytes) -> Face | None:
        return next(filter(None, map(self.exact, names.prefixes(name))), None)
