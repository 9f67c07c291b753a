"""What one reader may see, where there are private prefixes."""

from typing import NamedTuple

from ndnweave.wire.packets import Reason

REFUSALS: dict[int, str] = {
    Reason.NO_TOKEN: "it is private: give a token for it, at a router on this host",
    Reason.WRONG_TOKEN: "it is private, and the token is not one of this deployment's",
    Reason.EXPIRED_TOKEN: "it is private, and the token has expired",
    Reason.REVOKED_TOKEN: "it is private, and the token has been revoked",
    Reason.OTHER_TOKEN: "it is private, and the token is for another prefix",
}


class Clearance(NamedTuple):
    """Prefixes are whole components, so that /d does not cover /dd."""

    hidden: tuple[bytes, ...]
    granted: tuple[bytes, ...] = ()
    reason: Reason = Reason.NO_TOKEN
    """To give for a name that it does not allow."""

    def allows(self, name: bytes) -> bool:
        return not name.startswith(self.hidden) or name.startswith(self.granted)
