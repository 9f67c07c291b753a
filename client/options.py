"""The flags that all of the client's commands have."""

import functools
from collections.abc import Callable
from typing import Any

import click

from ndnweave.site import PUBLISHERS, SiteFolder
from ndnweave.trust import bearer

Command = Callable[..., None]


def client_options(command: Command) -> Command:
    """The command gets `router`, `trust` and `timeout`."""

    @click.option(
        "--router", metavar="URI", help="[default: the site's, or as for other NDN tools]"
    )
    @click.option(
        "--site",
        metavar="DIR",
        help="Use this site's router and publishers.  [default: NDNWEAVE_SITE, or here]",
    )
    @click.option(
        "--trust",
        metavar="CERT",
        multiple=True,
        help="Accept only what the key of an NDN certificate in this file signed. May be repeated.",
    )
    @click.option(
        "--timeout",
        metavar="S",
        default=10.0,
        show_default=True,
        help="Give up after this long without progress.",
    )
    @functools.wraps(command)
    def with_site(
        router: str | None, site: str | None, trust: tuple[str, ...], **rest: Any
    ) -> None:
        if (site or not router) and (folder := SiteFolder.chosen(site)):
            router, trust = router or folder.router, trust or (str(folder.path / PUBLISHERS),)
        command(router=router, trust=trust or None, **rest)

    return with_site


token_option = click.option(
    "--token-file",
    "token",
    metavar="FILE",
    callback=lambda _context, _option, file: bearer.chosen(None, file),
    help="For a private prefix. Or NDNWEAVE_TOKEN_FILE, or NDNWEAVE_TOKEN.",
)
